"""The boards, and whether a run fits each."""

from os import PathLike
from typing import Any

from muforge.device.boards import all_boards, load_board
from muforge.errors import refusals
from muforge.fit import estimate_needs
from muforge.run_folder import RunFolder


@refusals()
def boards(
    run: str | PathLike[str] | None = None, *, board: str | PathLike[str] | None = None
) -> list[dict[str, Any]]:
    """Describe each built-in board, or only `board`. `fits` is None without an exported `run`."""
    needs = None
    if run is not None:
        folder = RunFolder(run)
        folder.require("export")
        needs = estimate_needs(folder.read_json("program.json"))
    return [
        {
            "name": each.name,
            "description": each.description,
            "core": each.core,
            "kernels": each.isa,
            "clock_hz": None if each.emulated else each.clock_hz,
            "ram_bytes": each.ram_bytes,
            "flash_bytes": each.flash_bytes,
            "link": each.link,
            "tested": each.tested,
            "fits": needs.fits(each) if needs else None,
        }
        for each in (all_boards() if board is None else [load_board(str(board))])
    ]

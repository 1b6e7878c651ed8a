"""The board that a run is built for."""

from muforge.checkup import require_tools
from muforge.console import say
from muforge.device import Board, load_board
from muforge.fit import check_fit
from muforge.options import Target
from muforge.run_folder import RunFolder


def choose_board(run: RunFolder, options: Target) -> Board:
    """Return the board named, else the one exported for, if the run can be built for it."""
    source = run.export.board_source
    exported = run.path / source if source.endswith(".toml") else source
    board = load_board(str(options.board or exported))
    require_tools(emulator=board.emulated)
    check_fit(run.program, board, run.manifest)
    if board.isa != run.export.isa:
        say(
            f"The C has {run.export.isa} kernels, and {board.name} is fastest with {board.isa} "
            "ones. To get those, export again with this --board.",
            style="yellow",
        )
    return board

"""All the stages in one go."""

from dataclasses import fields
from os import PathLike
from typing import Any

from muforge.checkup import require_tools
from muforge.device import load_board
from muforge.errors import refusals
from muforge.stages.export import export
from muforge.stages.options import DEFAULT_BOARD, ExportOptions, VerifyOptions
from muforge.stages.train import train
from muforge.stages.verify import verify


@refusals()
def run(
    data: Any = (), *, board: str | PathLike[str] | None = None, **options: Any
) -> dict[str, Any]:
    """Train, export and verify, and return the report. Takes the options of all three."""
    exporting, verifying = (_take(options, kind) for kind in (ExportOptions, VerifyOptions))
    require_tools(emulator=load_board(str(board or DEFAULT_BOARD)).emulated)
    calibrate = options.pop("calibrate", None)
    folder = train(data, **options)
    export(folder, board=board, calibrate=calibrate, **exporting)
    return verify(folder, **verifying)


def _take(options: dict[str, Any], kind: type[ExportOptions | VerifyOptions]) -> dict[str, Any]:
    """Remove a later stage's options, and check them now rather than after training."""
    taken = {field.name: options.pop(field.name) for field in fields(kind) if field.name in options}
    kind(**taken)
    return taken

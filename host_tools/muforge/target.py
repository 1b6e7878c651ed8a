"""The board that a run is built for, and the way to it."""

from muforge.checkup import require_tools
from muforge.console import say
from muforge.device import Board, check_connection, load_board, on_renode
from muforge.device.serial_port import remember_device
from muforge.device.sketch import SKETCH, upload_sketch
from muforge.errors import InputError
from muforge.fit import check_fit
from muforge.options import Connection
from muforge.run_folder import RunFolder


def reachable(board: Board, options: Connection, flash: bool = True) -> Board:
    """Return the board, emulated if that is asked, or refuse what could not be run."""
    board = on_renode(board) if options.emulate else board
    if options.fqbn and not (board.sketch and flash):
        raise InputError("--fqbn uploads a sketch. Give --board arduino, and no --no-flash.")
    check_connection(board, options.port, options.probe, flash)
    require_tools(
        compiler=not board.sketch,
        emulator=bool(board.qemu) and not options.port,
        renode=board.renode,
        arduino_cli=bool(options.fqbn),
    )
    return board


def choose_board(run: RunFolder, options: Connection, flash: bool = True) -> Board:
    """Return the board named, else the one exported for, if the run can be built for it."""
    source = run.export.board_source
    exported = run.path / source if source.endswith(".toml") else source
    board = reachable(load_board(str(options.board or exported)), options, flash)
    check_fit(run.program, board, run.manifest)
    if board.sketch and not (run.path / "firmware" / SKETCH).is_dir():
        raise InputError(
            f"{run.path} has no sketch. Run `muforge export {run.path} --board {board.name}`."
        )
    if board.isa != run.export.isa:
        say(
            f"The C has {run.export.isa} kernels, and {board.name} is fastest with {board.isa} "
            "ones. To get those, export again with this --board.",
            style="yellow",
        )
    return board


def upload_if_asked(run: RunFolder, options: Connection) -> None:
    if options.fqbn and options.port:
        say(f"Compiling the sketch for {options.fqbn}, and uploading it.")
        remember_device(options.port)
        upload_sketch(run.path / "firmware" / SKETCH, options.fqbn, options.port)

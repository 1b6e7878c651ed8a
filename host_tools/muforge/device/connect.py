"""Get firmware running on a board, and open the byte stream to it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from muforge.device import emulator, renode
from muforge.device.boards import Board
from muforge.device.image import Image
from muforge.device.link import ByteStream
from muforge.device.serial_port import choose_port, port_of_probe, serial_stream
from muforge.device.sketch import Sketch
from muforge.errors import InputError

BOARD_PATIENCE_S = 5.0
SKETCH_PATIENCE_S = 10.0  # a boot loader may wait some seconds, and USB takes more to come back


def check_connection(board: Board, port: str | None, probe: str | None, flash: bool) -> None:
    """Refuse a way to reach a board that it does not have."""
    if board.renode and (port or probe or not flash):
        raise InputError("--emulate reaches no real board. Drop --port, --probe and --no-flash.")
    if board.sketch and probe:
        raise InputError(f"{board.name} is reached by its serial port alone. Drop --probe.")
    if board.sketch and not port:
        raise InputError(f"{board.name} is reached by its serial port. {choose_port()}")
    if port and board.link != "uart":
        raise InputError(f"{board.name} has no serial port. Drop --port, or name another --board.")
    if board.emulated and (port or probe or not flash) and not (port and not flash):
        raise InputError(
            f"{board.name} is an emulator that muforge starts itself. Drop --port, --probe and "
            "--no-flash, or name a real board with --board."
        )


def connect(
    board: Board, image: Image | Sketch, *, port: str | None, probe: str | None, flash: bool
) -> AbstractContextManager[ByteStream]:
    """Start or flash the board, and yield the stream to its harness."""
    check_connection(board, port, probe, flash)
    if isinstance(image, Sketch):
        return serial_stream(board, str(port), SKETCH_PATIENCE_S)
    if port and not flash:
        return serial_stream(board, port, BOARD_PATIENCE_S)
    if not board.emulated:
        return _chip_stream(board, image, port, probe, flash)
    return (_emulated_uart if board.uart else emulator.semihosting_stream)(board, image)


@contextmanager
def _emulated_uart(board: Board, image: Image) -> Iterator[ByteStream]:
    start, timing = emulator.uart_on_pty, [emulator.PATIENCE_S]
    if board.renode:
        start, timing = renode.uart_on_pty, [renode.PATIENCE_S, renode.RESEND_S]
    with start(board, image) as port, serial_stream(board, port, *timing) as stream:
        yield stream


@contextmanager
def _chip_stream(
    board: Board, image: Image, port: str | None, probe_id: str | None, flash: bool
) -> Iterator[ByteStream]:
    from muforge.device.mailbox import probe_stream
    from muforge.device.probe import choose_probe, flash_image, open_session

    probe = choose_probe(board, probe_id)
    if board.uart:
        # The port is opened first, so that a board is not flashed in vain.
        port = port or port_of_probe(probe.unique_id)
        with serial_stream(board, port, BOARD_PATIENCE_S) as stream:
            if flash:
                with open_session(probe, board, halt=True) as session:
                    flash_image(session, image.elf)
            yield stream
    else:
        with open_session(probe, board, halt=flash) as session:
            if flash:
                flash_image(session, image.elf)
            yield probe_stream(session.target, image, board.name, BOARD_PATIENCE_S)

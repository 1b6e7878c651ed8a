"""Get an image running on a board, and open the byte stream to it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from muforge.device import emulator
from muforge.device.boards import Board
from muforge.device.image import Image
from muforge.device.link import ByteStream
from muforge.device.serial_port import port_of_probe, serial_stream
from muforge.errors import InputError

BOARD_PATIENCE_S = 5.0


def check_connection(board: Board, port: str | None, probe: str | None, flash: bool) -> None:
    """Refuse a way to reach a board that it does not have."""
    if port and not board.uart:
        raise InputError(f"{board.name} has no serial port. Drop --port, or name another --board.")
    if board.emulated and (port or probe or not flash) and not (port and not flash):
        raise InputError(
            f"{board.name} is an emulator that muforge starts itself. Drop --port, --probe and "
            "--no-flash, or name a real board with --board."
        )


def connect(
    board: Board, image: Image, *, port: str | None, probe: str | None, flash: bool
) -> AbstractContextManager[ByteStream]:
    """Start or flash the board, and yield the stream to its harness."""
    check_connection(board, port, probe, flash)
    if port and not flash:
        return serial_stream(board, port, BOARD_PATIENCE_S)
    if not board.emulated:
        return _chip_stream(board, image, port, probe, flash)
    return (_emulated_uart if board.uart else emulator.semihosting_stream)(board, image)


@contextmanager
def _emulated_uart(board: Board, image: Image) -> Iterator[ByteStream]:
    with (
        emulator.uart_on_pty(board, image) as port,
        serial_stream(board, port, emulator.PATIENCE_S) as stream,
    ):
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

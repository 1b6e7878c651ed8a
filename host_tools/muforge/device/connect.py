"""Get an image running on a board, and open the byte stream to it."""

from contextlib import AbstractContextManager

from muforge.device.boards import Board
from muforge.device.emulator import semihosting_stream
from muforge.device.image import Image
from muforge.device.link import ByteStream


def connect(
    board: Board, image: Image, *, port: str | None, probe: str | None, flash: bool
) -> AbstractContextManager[ByteStream]:
    """Start or flash the board, and yield the stream to its harness."""
    return semihosting_stream(board, image)

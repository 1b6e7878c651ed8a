"""Call a model on a device one input at a time, as live data arrives."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from muforge.device.boards import Board
from muforge.device.build import build_image
from muforge.device.connect import connect
from muforge.device.harness import DEFAULT_LIMIT, Harness, Option, Restarted
from muforge.device.link import Link
from muforge.errors import VerificationError


class Session:
    """A model whose arena starts as zeros and is kept from call to call."""

    def __init__(self, harness: Harness) -> None:
        self._harness = harness
        self._options = Option.NONE
        harness.greet()

    def invoke(self, data: bytes) -> tuple[bytes, int]:
        """Return the output, and the call's instructions on an emulator or cycles on a chip."""
        try:
            call = self._harness.call(data, DEFAULT_LIMIT, 0, self._options)
        except Restarted:
            raise VerificationError(
                "The board was reset and has lost its state. Check its power and start again."
            ) from None
        self._options = Option.KEEP_ARENA
        return call.output, call.cost


@contextmanager
def open_device(
    c_dir: Path,
    prefix: str,
    board: Board,
    *,
    port: str | None = None,
    probe: str | None = None,
    flash: bool = True,
) -> Iterator[Session]:
    """Build the C in `c_dir`, start it on `board`, and yield a session with `<prefix>_invoke`."""
    with tempfile.TemporaryDirectory(prefix="muforge-") as folder:
        image = build_image(c_dir, prefix, board, Path(folder))
        with connect(board, image, port=port, probe=probe, flash=flash) as stream:
            yield Session(Harness(Link(stream), image, board))

"""Call a model on a device one input at a time, as live data arrives."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from muforge.device.boards import Board
from muforge.device.build import firmware_for
from muforge.device.connect import connect
from muforge.device.harness import DEFAULT_LIMIT, Harness, Option, Restarted
from muforge.device.link import Link
from muforge.device.program import Program
from muforge.errors import VerificationError


class Session:
    """A model whose arena starts as zeros and is kept from call to call."""

    def __init__(self, harness: Harness) -> None:
        self._harness = harness
        self._options = Option.NONE
        with _no_reset():
            harness.greet()

    def invoke(self, data: bytes) -> tuple[bytes, int]:
        """Return the output, and the call's cost: instructions on QEMU, cycles on a chip."""
        with _no_reset():
            call = self._harness.call(data, DEFAULT_LIMIT, 0, self._options)
        self._options = Option.KEEP_ARENA
        return call.output, call.cost


@contextmanager
def _no_reset() -> Iterator[None]:
    try:
        yield
    except Restarted:
        raise VerificationError(
            "The board was reset and has lost its state. Check its power and start again."
        ) from None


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
        image = firmware_for(Program(Path(c_dir), prefix), board, Path(folder))
        with connect(board, image, port=port, probe=probe, flash=flash) as stream:
            yield Session(Harness(Link(stream), image, board))

"""Run a stream's C on this computer, which is far faster than any device or emulator."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from muforge.streaming.feed import Feed
from muforge_export.firmware_files import firmware_dir

COMPILERS = ("cc", "gcc", "clang")


class HostError(RuntimeError):
    """The C cannot be built or run here. The message is a clause that says why."""


def run_on_host(
    feed: Feed, requests: Iterable[bytes], flags: Sequence[str] = ("-O1",)
) -> NDArray[np.void]:
    """Build the feed with the host's C compiler, and return its reply to each request."""
    compiler = next(filter(None, map(shutil.which, COMPILERS)), None)
    if compiler is None:
        raise HostError("this computer has no C compiler of its own (cc, gcc or clang)")
    with feed.sources() as sources, tempfile.TemporaryDirectory(prefix="muforge-") as name:
        program, asked, answered = (Path(name, file) for file in ("feed.exe", "in", "out"))
        files = [firmware_dir() / "signal" / "feed_main.c", *sources.glob("*.c")]
        state_bytes = f"-DSTATE_BYTES={feed.schedule.state_bytes}"
        _run([compiler, *flags, state_bytes, "-I", sources, *files, "-o", program], "built")
        with asked.open("wb") as file:
            file.writelines(requests)
        _run([program, asked, answered], "run")
        return feed.replies([answered.read_bytes()])


def _run(command: Sequence[str | Path], verb: str) -> None:
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        cause = " ".join(done.stderr.split())[:300] or f"status {done.returncode}"
        raise HostError(f"the C could not be {verb} on this computer ({cause})")

"""Running native code that may crash in a process of its own."""

import re
import subprocess
import sys
from collections.abc import Sequence

_REFUSED = 2


class ChildError(Exception):
    """The child refused its input, crashed or took too long. The message says which."""


def run_child(module: str, arguments: Sequence[str], given: bytes, timeout_s: float) -> bytes:
    """Run `python -m module` with `given` as its input, and return its output."""
    command = [sys.executable, "-P", "-m", module, *arguments]
    try:
        done = subprocess.run(
            command, input=given, capture_output=True, timeout=timeout_s, check=False
        )
    except subprocess.TimeoutExpired as error:
        raise ChildError(f"no result within {timeout_s:.0f} s") from error
    if done.returncode == _REFUSED:
        raise ChildError(done.stdout.decode(errors="replace").strip().rpartition("\n")[2])
    if done.returncode != 0:
        raise ChildError(f"it crashed with status {done.returncode}")
    return done.stdout


def gist_of(error: Exception) -> str:
    """Return the start of another library's message, on one line and without its colours."""
    return " ".join(re.sub(r"\x1b\[\d*m", "", str(error)).split())[:300] or type(error).__name__


def refuse_in_child(error: Exception) -> None:
    """End the child, so that `run_child` raises the gist of this error."""
    sys.stdout.flush()
    sys.stdout.buffer.write(f"\n{gist_of(error)}".encode(errors="replace"))
    sys.exit(_REFUSED)

"""Start an emulator so that it never outlives us. That, and its links, need a POSIX system."""

import os
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from muforge.errors import InputError
from muforge.system_tools import NEEDS_WSL, runs_emulators


@contextmanager
def run_emulator(
    command: Sequence[str],
    log: Path,
    stdin: int,
    stdout: int | None = None,
    environment: Mapping[str, str] | None = None,
) -> Iterator[subprocess.Popen[bytes]]:
    """Run a command in the folder of `log`, which gets its messages, until the block ends."""
    if not runs_emulators():
        raise InputError(NEEDS_WSL)
    with (
        log.open("wb") as messages,
        _doomed_process_group() as group,
        subprocess.Popen(
            command,
            cwd=log.parent,
            env=environment,
            stdin=stdin,
            stdout=messages if stdout is None else stdout,
            stderr=messages,
            process_group=group,
        ) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def _doomed_process_group() -> Iterator[int]:
    """Yield a process group that is killed when the block ends or this process dies.

    Its leader waits for the end of a pipe from us, which comes even if we get SIGKILL.
    """
    script = "read -r _; kill -s KILL -- -$$"
    with subprocess.Popen(["/bin/sh", "-c", script], stdin=subprocess.PIPE, process_group=0) as sh:
        yield sh.pid


@contextmanager
def raw_pty() -> Iterator[tuple[int, str]]:
    """Yield the far end of a new pseudo-terminal that changes no byte, and its port's name."""
    try:
        import termios
        import tty
    except ImportError:
        raise InputError(NEEDS_WSL) from None
    far_end, near_end = os.openpty()
    try:
        tty.setraw(near_end)
        # QEMU turns output processing on again, so leave it nothing to do.
        modes = termios.tcgetattr(near_end)
        modes[tty.OFLAG] = 0
        termios.tcsetattr(near_end, termios.TCSANOW, modes)
        yield far_end, os.ttyname(near_end)
    finally:
        os.close(far_end)
        os.close(near_end)

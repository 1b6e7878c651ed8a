"""Run an image on QEMU."""

import os
import select
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import IO

from muforge.device.boards import Board
from muforge.device.image import Image
from muforge.device.link import POLL_S, ByteStream
from muforge.device.processes import raw_pty, run_emulator
from muforge.errors import InputError
from muforge.system_tools import EMULATOR, runs_emulators

# Each instruction takes 2^shift ns of emulated time. At this shift even a 16 MHz SysTick ticks
# twice for each, so that counts are exact.
_ICOUNT_SHIFT = 7
INSTRUCTION_NS = 1 << _ICOUNT_SHIFT

PATIENCE_S = 60.0  # for a start on a busy machine

_SEMIHOSTING_OPTIONS = ["-semihosting-config", "enable=on,target=native"]
_UART_OPTIONS = [
    # The multiplexer's buffer doubles the speed. No byte is 256, so none is its escape key.
    *("-chardev", "stdio,id=host,signal=off,mux=on", "-echr", "256", "-serial", "chardev:host"),
    # QEMU does not notice that an nRF's receiver was switched on until something else wakes it.
    # An idle console on a terminal that nobody opens does so every second.
    *("-chardev", "pty,id=alarm", "-semihosting-config", "enable=off,chardev=alarm"),
]


def run_qemu(
    board: Board, image: Image, stdin: int, stdout: int
) -> AbstractContextManager[subprocess.Popen[bytes]]:
    """Run QEMU in the image's folder, with its messages in qemu.log there."""
    if runs_emulators() and shutil.which(EMULATOR) is None:
        raise InputError(f"{EMULATOR} is not installed. `muforge doctor` says how to get it.")
    folder = image.elf.parent
    (folder / "reset_vector.bin").write_bytes(image.reset_vector)
    command = [EMULATOR, "-nodefaults", "-display", "none", "-nic", "none", *board.qemu]
    command += ["-icount", f"shift={_ICOUNT_SHIFT}", "-kernel", image.elf.name]
    command += _UART_OPTIONS if board.uart else _SEMIHOSTING_OPTIONS
    return run_emulator(command, folder / "qemu.log", stdin, stdout)


@contextmanager
def uart_on_pty(board: Board, image: Image) -> Iterator[str]:
    """Start an emulated board, and yield the name of a serial port that leads to its UART."""
    with raw_pty() as (far_end, port), run_qemu(board, image, far_end, far_end):
        yield port


@contextmanager
def semihosting_stream(board: Board, image: Image) -> Iterator[ByteStream]:
    """Start an emulated core and reach it through QEMU's standard input and output."""
    with run_qemu(board, image, subprocess.PIPE, subprocess.PIPE) as process:
        assert process.stdin and process.stdout
        requests, replies = process.stdin, process.stdout
        yield ByteStream(
            name=board.name,
            read=lambda: _read(replies, image),
            write=lambda frame: _write(requests, frame, image),
            resend_s=float("inf"),  # a pipe loses nothing
            patience_s=PATIENCE_S,
            advice="If the C was edited, export it again; otherwise run `muforge doctor`.",
        )


def _read(pipe: IO[bytes], image: Image) -> bytes:
    if not select.select([pipe], [], [], POLL_S)[0]:
        return b""
    if data := os.read(pipe.fileno(), 1 << 16):
        return data
    raise _stopped(image)


def _write(pipe: IO[bytes], frame: bytes, image: Image) -> None:
    try:
        while frame:
            frame = frame[os.write(pipe.fileno(), frame) :]
    except BrokenPipeError:
        raise _stopped(image) from None


def _stopped(image: Image) -> OSError:
    lines = (image.elf.parent / "qemu.log").read_text(errors="replace").splitlines()
    causes = [line for line in lines if line.startswith("qemu") and "warning" not in line]
    return OSError(f"QEMU stopped: {causes[0]}" if causes else "QEMU stopped")

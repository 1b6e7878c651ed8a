"""Run a real board's own image on Renode, with its UART on a pseudo-terminal."""

import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from string import Template

from muforge.device.boards import Board
from muforge.device.chips import FAMILIES
from muforge.device.image import Image
from muforge.device.processes import run_emulator
from muforge.errors import InputError
from muforge.system_tools import RENODE, renode_environment
from muforge_export.firmware_files import firmware_dir

PATIENCE_S = 60.0
RESEND_S = 4.0

_PORT, _READY = "uart", "Starting emulation"
_COMMON = """\
nvic: IRQControllers.NVIC @ sysbus 0xE000E000
    systickFrequency: 1000000
    -> cpu@0

cpu: CPU.CortexM @ sysbus
    cpuType: "$cpu"
    nvic: nvic

flash: Memory.MappedMemory @ sysbus $flash_origin
    size: $flash_bytes

ram: Memory.MappedMemory @ sysbus $ram_origin
    size: $ram_bytes

"""
# Polling a UART is what costs Renode most, and a slow core polls less for each byte that arrives.
_SCRIPT = """\
logLevel 3
mach create
machine LoadPlatformDescription $$ORIGIN/board.repl
sysbus LoadELF $$ORIGIN/$elf
sysbus.cpu VectorTableOffset $vectors
sysbus.cpu PerformanceInMips 1
emulation SetGlobalQuantum "0.002"
emulation SetGlobalAdvanceImmediately true
emulation CreateUartPtyTerminal "cable" "$port"
connector Connect sysbus.uart cable
start
"""
_PAGE_BYTES = 4096  # Renode maps memory in whole ones


def on_renode(board: Board) -> Board:
    """Return the board as one that Renode runs, or refuse it. QEMU's boards stay as they are."""
    if board.emulated:
        return board
    if not board.uart:
        modelled = ", ".join(name for name, family in FAMILIES.items() if family.uart)
        raise InputError(
            f"--emulate cannot run {board.name}: it needs a board with a `uart`, of the family "
            f"{modelled}. To check the model with no board, use --board qemu-m4."
        )
    return replace(board, renode=True)


@contextmanager
def uart_on_pty(board: Board, image: Image) -> Iterator[str]:
    """Start the board, and yield the name of a serial port that leads to its UART."""
    program, folder = shutil.which(RENODE), image.elf.parent
    if program is None:
        raise InputError(f"{RENODE} is not installed. `muforge doctor` says how to get it.")
    port, log = folder / _PORT, folder / "renode.log"
    (folder / "board.repl").write_text(_platform(board))
    script = Template(_SCRIPT).substitute(
        port=_PORT, elf=image.elf.name, vectors=hex(board.flash_origin)
    )
    (folder / "board.resc").write_text(script)
    # With --console, its monitor listens on no port.
    command = [program, "--console", "--disable-gui", "--plain", "--config", "renode.conf"]
    environment = renode_environment(program) | {"TMPDIR": str(folder)}
    with run_emulator([*command, "board.resc"], log, subprocess.PIPE, None, environment) as process:
        _wait_until_started(process, log)
        yield os.path.realpath(port)


def _platform(board: Board) -> str:
    """Describe the board's own memory, and the peripherals that its family's port uses."""
    assert board.uart
    peripherals = (firmware_dir() / "boards" / board.family / "renode.repl").read_text()
    spans = {
        "flash": (board.flash_origin, board.flash_bytes),
        "ram": (board.ram_origin, board.ram_bytes),
    }
    memory = {}
    for name, (origin, size) in spans.items():
        below = origin % _PAGE_BYTES
        memory[f"{name}_origin"] = hex(origin - below)
        memory[f"{name}_bytes"] = hex(-(-(size + below) // _PAGE_BYTES) * _PAGE_BYTES)
    return Template(_COMMON + peripherals).substitute(
        memory,
        cpu=board.core.removesuffix("f").replace("plus", "+"),
        uart=hex(FAMILIES[board.family].uart_addresses[board.uart.number]),
    )


def _wait_until_started(process: subprocess.Popen[bytes], log: Path) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while _READY not in (said := log.read_text(errors="replace")):
        if "error" in said.lower() or process.poll() is not None or time.monotonic() > deadline:
            time.sleep(0.2)  # for the rest of its message
            excerpt = "\n".join(log.read_text(errors="replace").strip().splitlines()[-10:])
            raise InputError(f"Renode did not start. Version 1.16 is known to work.\n{excerpt}")
        time.sleep(0.05)

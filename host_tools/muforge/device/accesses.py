"""Count a model's reads of flash and its misaligned accesses, which QEMU's logs do not show."""

import struct
import subprocess
from typing import NamedTuple

from muforge.device.emulator import PATIENCE_S
from muforge.device.image import Image
from muforge.system_tools import EMULATOR
from muforge_export.firmware_files import firmware_dir

_PLUGIN, _COUNTS = "./accesses.so", "accesses.bin"
_LAYOUT = struct.Struct("=2Q")
_INTERFACE_VERSIONS = (1, 2)  # QEMU refuses those that it does not know; 9.0 went over to 2.


class Accesses(NamedTuple):
    flash_bytes: int
    misaligned_cycles: int


def plugin_options(image: Image) -> tuple[str, ...]:
    """Build the plugin beside the image, and return QEMU's options for it.

    There are none if this computer has no C compiler, or its QEMU does not take the plugin.
    """
    image.elf.with_name(_COUNTS).write_bytes(bytes(_LAYOUT.size))
    options = ("-plugin", _PLUGIN)
    build = ["cc", "-O1", "-shared", "-fPIC", str(firmware_dir() / "qemu" / "accesses.c")]
    build += [f"-DMODEL_START={image.code.address}u", f"-DMODEL_BYTES={image.code.size}u"]
    build += [f'-DCOUNTS="{_COUNTS}"', "-o", _PLUGIN]
    start = [
        EMULATOR,
        "-M",
        "none",
        "-nodefaults",
        "-display",
        "none",
        "-monitor",
        "stdio",
        *options,
    ]
    for version in _INTERFACE_VERSIONS:
        if _works([*build, f"-DINTERFACE_VERSION={version}"], image) and _works(start, image):
            return options
    return ()


def accesses_so_far(image: Image) -> Accesses:
    """Return what the plugin has counted: zeros if it does not run."""
    return Accesses(*_LAYOUT.unpack(image.elf.with_name(_COUNTS).read_bytes()))


def _works(command: list[str], image: Image) -> bool:
    try:
        done = subprocess.run(
            command, cwd=image.elf.parent, input=b"quit\n", capture_output=True, timeout=PATIENCE_S
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return done.returncode == 0

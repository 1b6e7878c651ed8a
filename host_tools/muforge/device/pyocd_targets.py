"""What pyOCD knows of a chip, and the options that every session with it gets."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pyocd.core import exceptions
from pyocd.core.memory_map import MemoryType
from pyocd.core.session import Session
from pyocd.tools.lists import StubProbe

from muforge.errors import InputError

_OPTIONS = {
    "auto_unlock": False,  # pyOCD's default is to unlock a chip by erasing all of it
    "chip_erase": "sector",
    "hide_programming_progress": True,
    # pyOCD would otherwise run settings and Python that it finds in the current folder.
    "no_config": True,
    "user_script": os.devnull,
}


def target_memory(target: str) -> dict[str, dict[str, int]]:
    """Return the `flash` and `ram` of a board's entry: the boot flash and the largest RAM."""
    with needing_pack(target):
        memory = Session(StubProbe(), options=session_options(target)).target.memory_map
    rams = [
        region
        for region in memory.iter_matching_regions(type=MemoryType.RAM)
        if region.start and region.is_powered_on_boot and not region.alias
    ]
    flash = memory.get_boot_memory()
    if flash is None or not flash.is_flash or not rams:
        raise InputError(
            f"pyOCD lacks {target}'s memory map. Give `flash` and `ram` in a TOML file."
        )
    last = flash
    while (following := memory.get_region_for_address(last.end + 1)) and following.is_flash:
        last = following
    ram = max(rams, key=lambda region: region.length)
    return {
        "flash": {"origin": flash.start, "kib": (last.end + 1 - flash.start) // 1024},
        "ram": {"origin": ram.start, "kib": ram.length // 1024},
    }


def session_options(target: str) -> dict[str, object]:
    # A session changes into its project folder.
    return {**_OPTIONS, "target_override": target, "project_dir": str(Path.cwd())}


@contextmanager
def needing_pack(target: str) -> Iterator[None]:
    try:
        yield
    except exceptions.TargetSupportError as error:
        raise InputError(
            f"pyOCD does not know the target {target}. If `pyocd pack find {target}` lists it, "
            f"download its pack once with `pyocd pack install {target}`."
        ) from error

"""What pyOCD knows of a chip, and the options that every session with it gets."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pyocd.core import exceptions
from pyocd.core.memory_map import MemoryType
from pyocd.core.session import Session
from pyocd.target.builtin import BUILTIN_TARGETS
from pyocd.tools.lists import StubProbe

from muforge.errors import InputError

_OPTIONS = {
    "auto_unlock": False,  # pyOCD's default is to unlock a chip by erasing all of it
    "chip_erase": "sector",
    "keep_unwritten": True,  # what shares the image's last sector
    "hide_programming_progress": True,
    # pyOCD would otherwise run settings and Python that it finds in the current folder.
    "no_config": True,
    "user_script": os.devnull,
}
_STM32_PART_LETTERS = 11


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


def same_part(first: str, second: str) -> bool:
    """Whether two of pyOCD's names can mean one chip, as stm32l432kc and stm32l432kcux do.

    A name may leave out the package at its end, and has an x for any letter that does not matter.
    """
    first, second = first.lower(), second.lower()
    if first in BUILTIN_TARGETS and second in BUILTIN_TARGETS:
        classes = BUILTIN_TARGETS[first], BUILTIN_TARGETS[second]
        if classes[0] is classes[1] or not first.startswith("stm32"):
            return classes[0] is classes[1]
    first, second = (re.sub("^mk", "k", name) for name in (first, second))  # NXP's Kinetis
    if first.startswith("stm32"):  # after the line, the pin count and the size of flash
        first, second = first[:_STM32_PART_LETTERS], second[:_STM32_PART_LETTERS]
    return all(a == b or "x" in (a, b) for a, b in zip(first, second, strict=False))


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

"""Boards: a core, its memory and a way to reach it, each read from a TOML entry."""

import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from muforge.errors import InputError
from muforge_export.sources import firmware_dir


class Core(NamedTuple):
    """The kernels that suit a core, and the compiler's flags for it."""

    isa: str
    flags: str


CORES = {
    "cortex-m0": Core("portable", "-mcpu=cortex-m0"),
    "cortex-m0plus": Core("portable", "-mcpu=cortex-m0plus"),
    "cortex-m3": Core("portable", "-mcpu=cortex-m3"),
    "cortex-m4": Core("dsp", "-mcpu=cortex-m4"),
    "cortex-m4f": Core("dsp", "-mcpu=cortex-m4 -mfloat-abi=hard"),
    "cortex-m7": Core("dsp", "-mcpu=cortex-m7"),
    "cortex-m7f": Core("dsp", "-mcpu=cortex-m7 -mfloat-abi=hard -mfpu=fpv5-sp-d16"),
    "cortex-m23": Core("portable", "-mcpu=cortex-m23"),
    "cortex-m33": Core("dsp", "-mcpu=cortex-m33"),
    "cortex-m33f": Core("dsp", "-mcpu=cortex-m33 -mfloat-abi=hard"),
    "cortex-m55": Core("helium", "-mcpu=cortex-m55 -mfloat-abi=hard"),
}

# The settings that each family's port needs. Its C sees `pll_n` as BOARD_PLL_N.
_STM32_UART = ("uart", "tx_pin", "rx_pin")
FAMILY_SETTINGS: dict[str, tuple[str, ...]] = {
    "generic": (),
    "stm32f4": _STM32_UART,
    "stm32l4": _STM32_UART,
    "stm32h7": _STM32_UART,
    "nrf5": ("tx_pin", "rx_pin"),
}

# The most data in one frame, by link. The firmware keeps a buffer of this size.
CHUNK_BYTES = {"uart": 256, "probe": 512, "semihosting": 16384}

_FIELD_TYPES: dict[str, type] = {
    "description": str,
    "core": str,
    "family": str,
    "link": str,
    "flash": dict,
    "ram": dict,
    "clock_hz": int,
    "baud": int,
    "pyocd_target": str,
    "settings": dict,
    "qemu": list,
}


@dataclass(frozen=True)
class Board:
    """Everything needed to build for a board and to talk to it."""

    name: str
    core: str
    flash_origin: int
    flash_bytes: int
    ram_origin: int
    ram_bytes: int
    description: str = ""
    family: str = "generic"
    link: str = "probe"
    clock_hz: int | None = None
    baud: int = 115200
    pyocd_target: str | None = None
    settings: dict[str, int] = field(default_factory=dict, hash=False)
    qemu: tuple[str, ...] = ()

    @property
    def isa(self) -> str:
        """The kernels to generate: "portable", "dsp" or "helium"."""
        return CORES[self.core].isa

    @property
    def cpu_flags(self) -> list[str]:
        return ["-mthumb", *CORES[self.core].flags.split()]

    @property
    def emulated(self) -> bool:
        return bool(self.qemu)

    @property
    def tested(self) -> str:
        """How far this board's firmware has been tested."""
        return "emulated" if self.emulated else "compiled only"


def all_boards() -> list[Board]:
    """Return the built-in boards."""
    return [_board(name, entry) for name, entry in _built_in().items()]


def load_board(name_or_toml: str | Path) -> Board:
    """Return a built-in board, or the one in a TOML file."""
    name = str(name_or_toml)
    entries = _built_in()
    if name.lower() in entries:
        return _board(name.lower(), entries[name.lower()])
    raise InputError(f"There is no board {name!r}. Choose from {', '.join(entries)}.")


def _built_in() -> dict[str, dict[str, Any]]:
    return tomllib.loads((firmware_dir() / "boards" / "boards.toml").read_text(encoding="utf-8"))


def _board(name: str, entry: dict[str, Any]) -> Board:
    fields = dict(entry, qemu=tuple(entry.get("qemu", ())))
    for memory in ("flash", "ram"):
        region = fields.pop(memory)
        fields |= {f"{memory}_origin": region["origin"], f"{memory}_bytes": region["kib"] * 1024}
    return Board(name, **fields)

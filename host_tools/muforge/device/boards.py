"""Boards: a core, its memory and a way to reach it, each read from a TOML entry."""

import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from muforge.device.chips import ARDUINO, CORES, FAMILIES, NEED_A_BOOT_HEADER, Family, UartDriver
from muforge.errors import InputError
from muforge_export.firmware_files import firmware_dir

# The most data in one frame, by link. The firmware keeps a buffer of this size.
_CHUNK_BYTES = {"uart": 256, "probe": 512, "semihosting": 16384}
_DEFAULT_BAUD = 115_200
_EMPTY_REQUEST_BYTES = 26  # on the wire
_LARGEST_FILE_BYTES = 1 << 16

_FIELDS = {
    "base": str,
    "description": str,
    "core": str,
    "family": str,
    "clock_mhz": int,
    "flash": dict,
    "ram": dict,
    "uart": dict,
    "pyocd_target": str,
    "chip_id": int,
}
_MEMORY_FIELDS = {"origin": int, "kib": int}
_UART_FIELDS = {"number": int, "tx": str, "rx": str, "baud": int, "frame_bytes": int}
_TYPE_NAMES = {str: "text in quotes", int: "a whole number", dict: "a table"}


class Uart(NamedTuple):
    """The UART that leads to the host. Port A of an STM32 is port 0."""

    number: int
    baud: int
    tx_port: int
    tx_pin: int
    rx_port: int
    rx_pin: int


@dataclass(frozen=True)
class Board:
    """Everything needed to build for a board and to talk to it."""

    name: str
    source: str  # what `load_board` takes to give this board again
    description: str
    core: str
    family: str
    flash_origin: int
    flash_bytes: int
    ram_origin: int
    ram_bytes: int
    clock_hz: int | None
    uart: Uart | None
    pyocd_target: str | None
    chip_id: int | None
    qemu: tuple[str, ...]
    frame_bytes: int | None = None  # the most that its serial bridge carries safely in one go
    renode: bool = False  # whether Renode stands in for the real board

    @property
    def isa(self) -> str:
        """The kernels to generate: "portable", "dsp" or "helium"."""
        return CORES[self.core].isa

    @property
    def cpu_flags(self) -> list[str]:
        return ["-mthumb", *CORES[self.core].flags.split()]

    @property
    def emulated(self) -> bool:
        return bool(self.qemu) or self.renode

    @property
    def sketch(self) -> bool:
        """Whether its firmware is an Arduino sketch. Its core and memory are then only a guess."""
        return self.family == ARDUINO

    @property
    def baud(self) -> int:
        return self.uart.baud if self.uart else _DEFAULT_BAUD

    @property
    def link(self) -> str:
        """How the host reaches the firmware: "uart", "semihosting" or "probe"."""
        if self.uart or self.sketch:
            return "uart"
        return "semihosting" if self.emulated else "probe"

    @property
    def chunk_bytes(self) -> int:
        most = _CHUNK_BYTES[self.link]
        return min(most, self.frame_bytes - _EMPTY_REQUEST_BYTES) if self.frame_bytes else most

    @property
    def tested(self) -> str:
        """How far muforge's own tests take this board's firmware."""
        if self.source != self.name:
            return "not tested"
        if self.sketch:
            return "stand-in core"
        return "emulated" if self.qemu else "emulated on Renode"


def all_boards(*, sketches: bool = False) -> list[Board]:
    """Return the built-in boards that get an image; with `sketches`, also those that do not."""
    boards = (_board(name, name, entry) for name, entry in _built_in().items())
    return [board for board in boards if sketches or not board.sketch]


def load_board(name_or_toml: str | Path) -> Board:
    """Return a built-in board, the one in a TOML file, or `pyocd:TARGET:CORE`."""
    text, entries = str(name_or_toml), _built_in()
    if (name := text.lower()) in entries:
        return _board(name, name, entries[name])
    try:
        if match := re.fullmatch(r"pyocd:([\w-]+):([\w-]+)", name):
            return _board(match[1], name, {"pyocd_target": match[1], "core": match[2]})
        if name.endswith(".toml"):
            path = Path(text).expanduser().resolve()
            return _board(path.stem, str(path), _read_entry(path, entries))
    except ValueError as error:
        raise InputError(f"Cannot use the board {text}: {error}") from error
    raise InputError(
        f"There is no board {text!r}. Choose from {', '.join(entries)}; or give your own as "
        "FILE.toml or pyocd:TARGET:CORE."
    )


def _built_in() -> dict[str, dict[str, Any]]:
    return tomllib.loads((firmware_dir() / "boards" / "boards.toml").read_text(encoding="utf-8"))


def _read_entry(path: Path, built_in: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Read a user's file, and lay it over its `base` if it names one."""
    if not path.is_file() or path.stat().st_size > _LARGEST_FILE_BYTES:
        raise ValueError(f"there is no such file of at most {_LARGEST_FILE_BYTES:,} bytes.")
    entry = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    _check_fields(entry, _FIELDS)
    if "base" not in entry:
        return entry
    base = built_in[_one_of("base", entry["base"], built_in)]
    if "pyocd_target" in entry:
        base.pop("chip_id", None)  # it was another chip's
    tables = {key: base[key] | entry[key] for key in base.keys() & entry if _FIELDS[key] is dict}
    return base | entry | tables


def _board(name: str, source: str, entry: dict[str, Any]) -> Board:
    entry = _suited_to_its_chip(entry)
    core = _one_of("core", entry.get("core"), CORES)
    family_name = _one_of("family", entry.get("family", "generic"), FAMILIES)
    family = FAMILIES[family_name]
    clock_mhz = entry.get("clock_mhz")
    if clock_mhz is not None or family.uart:
        _one_of("clock_mhz", clock_mhz, family.clocks_mhz)
    if "chip_id" in entry and not family.id_address:
        raise ValueError("`chip_id` needs a `family` other than generic.")
    if "pyocd_target" in entry and not {"flash", "ram"} <= entry.keys():
        from muforge.device.pyocd_targets import target_memory

        entry = target_memory(entry["pyocd_target"]) | entry
    flash, ram = _memory("flash", entry), _memory("ram", entry)
    if flash.start < ram.stop and ram.start < flash.stop:
        raise ValueError("`flash` and `ram` overlap.")
    return Board(
        name=name,
        source=source,
        description=entry.get("description", name),
        core=core,
        family=family_name,
        flash_origin=flash.start,
        flash_bytes=len(flash),
        ram_origin=ram.start,
        ram_bytes=len(ram),
        clock_hz=clock_mhz * 1_000_000 if clock_mhz else None,
        uart=_uart(entry["uart"], family) if "uart" in entry else None,
        pyocd_target=entry.get("pyocd_target"),
        chip_id=entry.get("chip_id"),
        qemu=tuple(entry.get("qemu", ())),
        frame_bytes=entry.get("uart", {}).get("frame_bytes"),
    )


def _suited_to_its_chip(entry: dict[str, Any]) -> dict[str, Any]:
    target = entry.get("pyocd_target", "").lower()
    if target.startswith(NEED_A_BOOT_HEADER):
        raise ValueError(
            f"{target} starts from a boot header, which muforge's image would overwrite. "
            "Use --board arduino, which leaves that to the chip's Arduino core."
        )
    # Only their own port keeps newer nRF52 parts from locking their debug port at the next reset.
    if target.startswith("nrf52") and entry.get("family", "generic") == "generic":
        return {"clock_mhz": 64} | entry | {"family": "nrf5"}
    return entry


def _memory(key: str, entry: dict[str, Any]) -> range:
    table = entry.get(key, {})
    _check_fields(table, _MEMORY_FIELDS, f"{key}.")
    start = table.get("origin", -1)
    stop = start + 1024 * table.get("kib", 0)
    if not 0 <= start < stop <= 1 << 32 or start % 256:
        raise ValueError(
            f"`{key}` must be like {{ origin = 0x20000000, kib = 128 }}, "
            "with an origin that is a multiple of 256."
        )
    return range(start, stop)


def _uart(table: dict[str, Any], family: Family) -> Uart:
    driver, numbers = family.uart, list(family.uart_addresses)
    if driver is None:
        raise ValueError("its family has no UART driver. Name another `family`, or drop `uart`.")
    _check_fields(table, _UART_FIELDS, "uart.")
    only_number = numbers[0] if len(numbers) == 1 else None
    number = _one_of("uart.number", table.get("number", only_number), numbers)
    baud = _one_of("uart.baud", table.get("baud", _DEFAULT_BAUD), range(9600, 1_000_001))
    if "frame_bytes" in table:
        _one_of("uart.frame_bytes", table["frame_bytes"], range(64, 1025))
    return Uart(number, baud, *_pin("tx", table, driver), *_pin("rx", table, driver))


def _pin(key: str, table: dict[str, Any], driver: UartDriver) -> tuple[int, int]:
    match = re.fullmatch(driver.pin_pattern, table.get(key, "").upper())
    if match is None:
        raise ValueError(f'`uart.{key}` must name a pin, such as "{driver.pin_example}".')
    port, pin = match.groups()
    return int(port) if port.isdigit() else ord(port) - ord("A"), int(pin)


def _check_fields(table: dict[str, Any], types: Mapping[str, type], prefix: str = "") -> None:
    for key, value in table.items():
        if key not in types:
            raise ValueError(f"`{prefix}{key}` is not a field. Use {', '.join(types)}.")
        if type(value) is not types[key]:
            raise ValueError(f"`{prefix}{key}` must be {_TYPE_NAMES[types[key]]}, not {value!r}.")


def _one_of(key: str, value: Any, allowed: Collection[Any]) -> Any:
    if value is not None and value in allowed:
        return value
    if isinstance(allowed, range) and allowed.step == 1:
        choices = f"from {allowed[0]} to {allowed[-1]}"
    else:
        choices = "one of " + ", ".join(map(str, allowed))
    found = "missing" if value is None else repr(value)
    raise ValueError(f"`{key}` is {found}; it must be {choices}.")

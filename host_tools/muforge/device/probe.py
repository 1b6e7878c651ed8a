"""Debug probes through pyOCD: choose one, check its board, and flash it without a mass erase."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

from pyocd.core import exceptions
from pyocd.core.helpers import ConnectHelper
from pyocd.core.session import Session
from pyocd.flash.file_programmer import FileProgrammer

from muforge.device.boards import Board
from muforge.device.chips import FAMILIES
from muforge.device.pyocd_targets import needing_pack, same_part, session_options
from muforge.errors import InputError

_LARGEST_SECTOR_BYTES = 256 << 10  # of an STM32F7


def choose_probe(board: Board, wanted_id: str | None) -> Any:
    """Return the one probe that has `wanted_id` in its ID, or else that may lead to `board`."""
    with _pyocd_warnings() as warnings, _refusing("Cannot list the debug probes"):
        connected = ConnectHelper.get_all_connected_probes(blocking=False)
        if not connected:
            raise InputError(_no_probe_message(board, warnings))
        probes = [p for p in connected if (wanted_id or "").lower() in p.unique_id.lower()]
        if not probes:
            raise InputError(f"No probe has the ID {wanted_id!r}. Connected: {_list(connected)}.")
        if wanted_id and len(probes) == 1:  # A board's probe may be wired to another chip.
            return probes[0]
        suitable = [probe for probe in probes if _may_lead_to(probe, board)]
        if not suitable:
            raise InputError(
                f"No probe belongs to a {board.name}, so nothing was flashed. "
                f"Connected: {_list(probes)}. Name that board with --board, or its probe with "
                "--probe if that is wired to your chip."
            )
        if len(suitable) > 1:
            raise InputError(f"Choose a probe with --probe ID: {_list(suitable)}.")
        return suitable[0]


@contextmanager
def open_session(probe: Any, board: Board, *, halt: bool) -> Iterator[Any]:
    """Connect to the chip, check that it is unlocked and the board's, and yield the session."""
    if board.pyocd_target is None:
        raise InputError(
            f"{board.name} has no `pyocd_target`. Add one to its file; or, if it has a `uart`, "
            "flash the exported image with another tool and use --no-flash --port."
        )
    options = session_options(board.pyocd_target) | {"connect_mode": "halt" if halt else "attach"}
    with _refusing(f"Cannot use the probe {probe.unique_id}"), needing_pack(board.pyocd_target):
        session = Session(probe, options=options)
    try:
        with _pyocd_warnings() as warnings, _refusing(f"Cannot connect to {board.name}"):
            try:
                session.open()
            except exceptions.Error:
                _refuse_locked(board, "not automatically unlocking" in " ".join(_texts(warnings)))
                raise
            _refuse_locked(board, session.target.is_locked())
            _check_chip(session.target, board)
            if halt:
                _check_origin(session.target, board)
        yield session
    finally:
        with _pyocd_warnings():
            session.close()


def flash_image(session: Any, elf: Path) -> None:
    """Erase and write only the sectors that the image covers, and start it."""
    with _pyocd_warnings() as warnings, _refusing("Flashing failed"):
        # The old firmware's interrupts, MPU and clock would break the flash algorithm.
        session.target.reset_and_halt()
        FileProgrammer(session, chip_erase="sector").program(str(elf))
        if any("Failed to add data" in text for text in _texts(warnings)):
            raise InputError("The image lies outside the chip's flash. Check the board's `flash`.")
        session.target.reset()
        session.target.resume()


def _may_lead_to(probe: Any, board: Board) -> bool:
    """Probes that are built into a board say which chip it has; separate ones do not."""
    info = probe.associated_board_info
    if not (info and info.target and board.pyocd_target):
        return True
    return same_part(info.target, board.pyocd_target)


def _check_chip(target: Any, board: Board) -> None:
    if board.chip_id is None:
        return
    family = FAMILIES[board.family]
    found = target.read32(family.id_address) & family.id_mask
    if found != board.chip_id:
        raise InputError(
            f"The chip's ID is {found:#x}, and a {board.name} has {board.chip_id:#x}, so nothing "
            "was flashed. Name the connected board with --board."
        )


def _check_origin(target: Any, board: Board) -> None:
    """Erasing takes whole sectors, so one that starts below the origin would go too."""
    origin = board.flash_origin
    if origin % _LARGEST_SECTOR_BYTES == 0:
        return
    region = target.memory_map.get_region_for_address(origin)
    sector = region.flash.get_sector_info(origin) if region and region.is_flash else None
    if sector and sector.base_addr < origin:
        raise InputError(
            f"{board.name}'s flash starts at {origin:#x}, inside a sector that would be erased "
            f"from {sector.base_addr:#x}, so nothing was flashed. Move `flash.origin` to "
            f"{sector.base_addr + sector.size:#x}, or flash the image through the boot loader and "
            "use --no-flash."
        )


def _refuse_locked(board: Board, locked: bool) -> None:
    if locked:
        raise InputError(
            "The chip is locked. Unlocking erases all of it, which muforge never does. If its "
            "contents can go, unlock it with the vendor's tool or "
            f"`pyocd erase --mass -t {board.pyocd_target}`."
        )


def _list(probes: list[Any]) -> str:
    return ", ".join(
        f"{probe.unique_id} ({getattr(probe.associated_board_info, 'name', probe.description)})"
        for probe in probes
    )


def _no_probe_message(board: Board, warnings: list[logging.LogRecord]) -> str:
    denied = [text for text in _texts(warnings) if "udev" in text]
    if not denied:
        return (
            f"No debug probe is connected. Plug in the {board.name} by its debug USB port, with a "
            "cable that carries data. A J-Link also needs SEGGER's software."
        )
    vendor = denied[0].partition("VID=")[2][:4]
    return (
        "A debug probe is connected, but this user may not open it. Put this udev rule in "
        "/etc/udev/rules.d/50-probe.rules, run `sudo udevadm control --reload`, and plug it in "
        f'again:\nSUBSYSTEM=="usb", ATTR{{idVendor}}=="{vendor}", TAG+="uaccess"'
    )


@contextmanager
def _refusing(what: str) -> Iterator[None]:
    try:
        yield
    except (exceptions.Error, OSError) as error:
        raise InputError(
            f"{what}: {str(error) or type(error).__name__}. Check the cable and the board's power, "
            "and close any other debugger."
        ) from error


@contextmanager
def _pyocd_warnings() -> Iterator[list[logging.LogRecord]]:
    """Collect pyOCD's log, the only place where it tells of some failures."""
    handler, logger = BufferingHandler(capacity=10_000), logging.getLogger("pyocd")
    logger.addHandler(handler)
    try:
        yield handler.buffer
    finally:
        logger.removeHandler(handler)


def _texts(records: list[logging.LogRecord]) -> list[str]:
    return [record.getMessage() for record in records]

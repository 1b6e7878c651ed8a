"""A byte stream through a serial port."""

import errno
import os
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

from muforge.device.boards import Board
from muforge.device.link import POLL_S, ByteStream
from muforge.errors import InputError

_TURNAROUND_S = 0.2
_BITS_PER_BYTE = 10
_BUSY = "it is busy", "Close the program that is using it, such as a serial monitor."
_DENIED = "Permission denied", "On Linux, run `sudo usermod -aG dialout $USER` and log in again."

# Which USB device each port's name stood for, so that it is found again under another name.
_devices: dict[str, tuple[object, ...]] = {}


def port_of_probe(probe_id: str) -> str:
    """Return the serial port that is part of the same USB device as a debug probe."""
    wanted = probe_id.lower().lstrip("0")  # a J-Link pads its number with zeros on USB only
    for port in _usb_ports():
        if port.serial_number and port.serial_number.lower().lstrip("0") == wanted:
            return str(port.device)
    raise InputError(f"The probe {probe_id} has no serial port. {choose_port()}")


def choose_port() -> str:
    ports = ", ".join(port.device for port in _usb_ports())
    return f"Name the board's with --port; USB ports now present: {ports or 'none'}."


def remember_device(name: str) -> None:
    """Note which USB device has this port now, before a reset or an upload takes it away."""
    for port in _usb_ports():
        if os.path.realpath(port.device) == os.path.realpath(name):
            _devices[name] = _identity(port)


@contextmanager
def serial_stream(
    board: Board, port: str, patience_s: float, resend_s: float | None = None
) -> Iterator[ByteStream]:
    """Open `port` at the board's baud rate.

    A sketch's port is often the chip's own USB, and may go for up to `patience_s` at each reset.
    """
    frame_s = board.chunk_bytes * _BITS_PER_BYTE / board.baud
    with closing(_Line(port, board.baud, patience_s if board.sketch else None)) as line:
        line.open()
        yield ByteStream(
            name=f"{board.name} on {port}",
            read=line.read,
            write=line.write,
            resend_s=resend_s or _TURNAROUND_S + 2 * frame_s,
            patience_s=patience_s,
            advice="Check the cable, the port, and that the board holds muforge's firmware.",
            frame_bytes=board.frame_bytes,
        )


class _Line:
    """A serial port that is opened again if it comes back within `longest_absence_s`."""

    def __init__(self, name: str, baud: int, longest_absence_s: float | None) -> None:
        self._name, self._baud, self._longest_absence_s = name, baud, longest_absence_s
        self._port: Any = None

    def open(self) -> None:
        try:
            # A name that was never seen is more likely mistyped than on its way back.
            self._open_within(self._longest_absence_s if self._name in _devices else None)
        except (OSError, ValueError) as error:
            cause, cure = _cause_and_cure(error)
            raise InputError(f"Cannot open {self._name}: {cause}. {cure}") from error
        if self._longest_absence_s and self._name not in _devices:
            remember_device(self._name)

    def close(self) -> None:
        if self._port is not None:
            with suppress(OSError):
                self._port.close()

    def read(self) -> bytes:
        try:
            return bytes(self._port.read(self._port.in_waiting or 1))
        except OSError as error:
            self._reopen(error)
            return b""

    def write(self, frame: bytes) -> None:
        """A frame that cannot be sent now is sent again, like any that is lost."""
        import serial

        try:
            self._port.write(frame)
        except serial.SerialTimeoutException:
            pass
        except OSError as error:
            self._reopen(error)

    def _reopen(self, error: OSError) -> None:
        if not self._longest_absence_s:
            raise error
        self.close()  # or the system could not give it the same name again
        time.sleep(POLL_S)
        try:
            self._open_within(self._longest_absence_s)
        except OSError:
            raise OSError(f"it was gone for over {self._longest_absence_s:.0f} s") from error

    def _open_within(self, patience_s: float | None) -> None:
        import serial

        deadline = time.monotonic() + (patience_s or 0)
        while True:
            name = _current_name(self._name) if patience_s else self._name
            try:
                self._port = serial.Serial(
                    name, self._baud, timeout=POLL_S, write_timeout=1, exclusive=True
                )
                return
            except OSError:
                if time.monotonic() >= deadline:
                    raise
                time.sleep(5 * POLL_S)


def _usb_ports() -> list[Any]:
    from serial.tools import list_ports

    return sorted((port for port in list_ports.comports() if port.vid), key=lambda p: p.device)


def _identity(port: Any) -> tuple[object, ...]:
    """The product's ID is left out, since a boot loader or another sketch may have its own."""
    return port.vid, port.serial_number or port.location


def _current_name(name: str) -> str:
    same = [port.device for port in _usb_ports() if _identity(port) == _devices.get(name)]
    return name if name in same or not same else str(same[0])


def _cause_and_cure(error: Exception) -> tuple[str, str]:
    """On Windows, pyserial gives the cause only in words, and a busy port denies access."""
    number = getattr(error, "errno", None)
    if number in (errno.EBUSY, errno.EAGAIN) or "PermissionError(" in str(error):
        return _BUSY
    if number == errno.EACCES:
        return _DENIED
    if "FileNotFoundError(" in str(error):
        number = errno.ENOENT
    return os.strerror(number) if number else "it is not a serial port", choose_port()

"""A byte stream through a serial port."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import serial
from serial.tools import list_ports

from muforge.device.boards import Board
from muforge.device.link import POLL_S, ByteStream
from muforge.errors import InputError

_TURNAROUND_S = 0.2
_BITS_PER_BYTE = 10
_CURES: dict[int | None, str] = {
    errno.EACCES: "On Linux, run `sudo usermod -aG dialout $USER` and log in again.",
    errno.EBUSY: "Close the program that is using it.",
    errno.EAGAIN: "Close the program that is using it.",
}


def port_of_probe(probe_id: str) -> str:
    """Return the serial port that is part of the same USB device as a debug probe."""
    wanted = probe_id.lower().lstrip("0")  # a J-Link pads its number with zeros on USB only
    for port in sorted(list_ports.comports(), key=lambda port: port.device):
        if port.serial_number and port.serial_number.lower().lstrip("0") == wanted:
            return str(port.device)
    raise InputError(f"The probe {probe_id} has no serial port. {_choose_port()}")


@contextmanager
def serial_stream(board: Board, port: str, patience_s: float) -> Iterator[ByteStream]:
    """Open `port` at the board's baud rate."""
    assert board.uart
    baud = board.uart.baud
    try:
        line = serial.Serial(port, baud, timeout=POLL_S, write_timeout=1, exclusive=True)
    except (OSError, ValueError) as error:
        number = getattr(error, "errno", None)
        cause = os.strerror(number) if number else "it is not a serial port"
        cure = _CURES.get(number) or _choose_port()
        raise InputError(f"Cannot open {port}: {cause}. {cure}") from error

    def write(frame: bytes) -> None:
        with suppress(serial.SerialTimeoutException):  # like any lost frame, it is sent again
            line.write(frame)

    with line:
        yield ByteStream(
            name=f"{board.name} on {port}",
            read=lambda: bytes(line.read(line.in_waiting or 1)),
            write=write,
            resend_s=_TURNAROUND_S + 2 * board.chunk_bytes * _BITS_PER_BYTE / baud,
            patience_s=patience_s,
            advice="Check the cable, the port, and that the board holds muforge's firmware.",
        )


def _choose_port() -> str:
    ports = ", ".join(sorted(port.device for port in list_ports.comports() if port.vid))
    return f"Name the board's with --port; USB ports now present: {ports or 'none'}."

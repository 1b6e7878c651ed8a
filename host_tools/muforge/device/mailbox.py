"""A byte stream through a debug probe: the host's side of firmware/harness/link_probe.c."""

import time
from typing import Any

from pyocd.core import exceptions

from muforge.device.image import Image
from muforge.device.link import ByteStream

_LENGTH_BYTES = 4
_IDLE_S = 0.001


def probe_stream(target: Any, image: Image, name: str, patience_s: float) -> ByteStream:
    """Reach the firmware by reading and writing its RAM through pyOCD's `target`."""
    mailboxes = _Mailboxes(target, image)
    return ByteStream(
        name=name,
        read=mailboxes.exchange,
        write=mailboxes.post,
        resend_s=0.5,
        patience_s=patience_s,
        advice="Check the probe's cable, and that the firmware was flashed and is running.",
    )


class _Mailboxes:
    def __init__(self, target: Any, image: Image) -> None:
        self._target = target
        self._to_device, size = image.symbols["probe_to_device"]
        self._to_host = image.symbols["probe_to_host"].address
        self._capacity = size - _LENGTH_BYTES
        self._unsent = b""

    def post(self, frame: bytes) -> None:
        """Queue a frame in place of any that the device has not taken."""
        self._unsent = frame

    def exchange(self) -> bytes:
        """Send what the device has room for, and return what it has sent."""
        try:
            self._send()
            received = self._receive()
        except exceptions.TransferError:
            received = b""  # the chip is in reset, or has no power: silence, either way
        except exceptions.Error as error:
            raise OSError(str(error) or type(error).__name__) from error
        if not received:
            time.sleep(_IDLE_S)
        return received

    def _send(self) -> None:
        if self._unsent and self._target.read32(self._to_device) == 0:
            part, self._unsent = self._unsent[: self._capacity], self._unsent[self._capacity :]
            self._target.write_memory_block8(self._to_device + _LENGTH_BYTES, list(part))
            self._target.write32(self._to_device, len(part))

    def _receive(self) -> bytes:
        # Until the firmware has started, the length is whatever the RAM held.
        length = min(self._target.read32(self._to_host), self._capacity)
        if length == 0:
            return b""
        data = bytes(self._target.read_memory_block8(self._to_host + _LENGTH_BYTES, length))
        self._target.write32(self._to_host, 0)
        return data

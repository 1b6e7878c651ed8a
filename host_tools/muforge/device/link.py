"""Requests and replies over a byte stream that may lose, double or change bytes."""

import secrets
import struct
import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

from muforge.device.frames import FrameParser, encode_frame
from muforge.errors import VerificationError

POLL_S = 0.02
_LONGEST_EMPTY_REPLY_BYTES = 22


class Request(IntEnum):
    HELLO = 1
    WRITE = 2
    RUN = 3
    READ = 4
    DESCRIBE = 5


class Reply(IntEnum):
    DONE = 0x81
    RESTARTED = 0x82
    REFUSED = 0x83
    FAULTED = 0x84


@dataclass(frozen=True)
class ByteStream:
    """A way to the device. `read` waits about POLL_S at most. Both raise OSError when cut off.

    A request is sent again after `resend_s` without a reply, and given up after `patience_s`.
    `advice` is what a user should check then. No frame may be longer than `frame_bytes`.
    """

    name: str
    read: Callable[[], bytes]
    write: Callable[[bytes], object]
    resend_s: float
    patience_s: float
    advice: str
    frame_bytes: int | None = None


class Link:
    """Sends one request at a time, again and again until its own reply arrives."""

    def __init__(self, stream: ByteStream) -> None:
        self.stream = stream
        self.resends = 0
        self._parser = FrameParser()
        # A random start keeps an earlier host's requests and replies from passing for ours.
        self._sequence = secrets.randbits(31)

    def ask(
        self,
        request: Request,
        arguments: tuple[int, int, int] = (0, 0, 0),
        data: bytes = b"",
        *,
        work_s: float = 0.0,
    ) -> tuple[Reply, bytes]:
        """Return the reply's kind and body. `work_s` is how long the device may be busy."""
        frame = self._next_frame(request, arguments, data)
        self._sequence += 1
        try:
            return self._exchange(frame, self.stream.patience_s + work_s)
        except OSError as error:
            raise VerificationError(
                f"The link to {self.stream.name} broke ({error}). {self.stream.advice}"
            ) from error

    def what_fits(self, request: Request, arguments: tuple[int, int, int], data: bytes) -> bytes:
        """Return as much of `data` as the next request can carry, once it is escaped."""
        most = self.stream.frame_bytes
        while most and (excess := len(self._next_frame(request, arguments, data)) - most) > 0:
            data = data[: -((excess + 1) // 2)]
        return data

    def longest_reply(self, wanted: int) -> int:
        """Return up to `wanted`: the bytes that a reply can carry, even if all need escaping."""
        most = self.stream.frame_bytes
        return min(wanted, (most - _LONGEST_EMPTY_REPLY_BYTES) // 2) if most else wanted

    def _next_frame(self, request: Request, arguments: tuple[int, int, int], data: bytes) -> bytes:
        return encode_frame(struct.pack("<5I", request, self._sequence + 1, *arguments) + data)

    def _exchange(self, frame: bytes, patience_s: float) -> tuple[Reply, bytes]:
        heard_bytes = 0
        waited_s = next_send_s = 0.0
        while waited_s < patience_s:
            if waited_s >= next_send_s:
                self.resends += waited_s > 0
                next_send_s = waited_s + self.stream.resend_s
                self.stream.write(frame)
            started = time.monotonic()
            received = self.stream.read()
            heard_bytes += len(received)
            for message in self._parser.feed(received):
                if reply := self._own_reply(message):
                    return reply
                # The device is still answering copies of earlier requests: add none to its queue.
                next_send_s = waited_s + self.stream.resend_s
            # Time that this process spent suspended is not the device's silence.
            waited_s += min(time.monotonic() - started, 1.0)
        heard = f"{heard_bytes} bytes but no intact reply" if heard_bytes else "nothing"
        raise VerificationError(
            f"{self.stream.name} sent {heard} in {patience_s:.0f} s. {self.stream.advice}"
        )

    def _own_reply(self, message: bytes) -> tuple[Reply, bytes] | None:
        for kind in Reply:
            if message.startswith(struct.pack("<2I", kind, self._sequence)):
                return kind, message[8:]
        return None

"""Frames on a byte stream: the host's twin of firmware/harness/frame.c."""

import re
import zlib

END, ESCAPE = b"\xc0", b"\xdb"
_ESCAPED_END, _ESCAPED_ESCAPE = b"\xdb\xdc", b"\xdb\xdd"
_BAD_ESCAPE = re.compile(rb"\xdb(?![\xdc\xdd])")
_LONGEST_FRAME_BYTES = 1 << 17


def encode_frame(message: bytes) -> bytes:
    """Add the CRC, escape as in SLIP, and put END on both sides."""
    body = message + _crc(message)
    return END + body.replace(ESCAPE, _ESCAPED_ESCAPE).replace(END, _ESCAPED_END) + END


class FrameParser:
    """Finds the intact messages in received bytes and drops everything else."""

    def __init__(self) -> None:
        self._unfinished = b""

    def feed(self, data: bytes) -> list[bytes]:
        """Return the messages that `data` completes."""
        *frames, rest = (self._unfinished + data).split(END)
        self._unfinished = rest[-_LONGEST_FRAME_BYTES:]
        bodies = (
            frame.replace(_ESCAPED_END, END).replace(_ESCAPED_ESCAPE, ESCAPE)
            for frame in frames
            if not _BAD_ESCAPE.search(frame)
        )
        return [body[:-4] for body in bodies if len(body) > 4 and body[-4:] == _crc(body[:-4])]


def _crc(message: bytes) -> bytes:
    return zlib.crc32(message).to_bytes(4, "little")

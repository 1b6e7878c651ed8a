"""The host's side of the protocol that firmware/harness/server.c speaks."""

import math
import struct
import zlib
from enum import IntEnum, IntFlag
from typing import NamedTuple

from muforge.device.boards import Board
from muforge.device.emulator import INSTRUCTION_NS
from muforge.device.faults import describe_fault, describe_overflow
from muforge.device.image import Image
from muforge.device.link import Link, Reply, Request
from muforge.errors import VerificationError

PROTOCOL_VERSION = 1

# A call that passes this many instructions or cycles has hung.
DEFAULT_LIMIT = 1_000_000_000

# Facts of firmware/harness/meter.c.
_PERIOD_TICKS = 1 << 24
_INTERRUPT_INSTRUCTIONS = 6
_CALIBRATION_INSTRUCTIONS = 100_001

# Speeds that are assumed, only to know how long to wait for a reply.
_SLOW_EMULATOR_HZ = 10_000_000
_SLOW_BOARD_HZ = 8_000_000


class Region(IntEnum):
    INPUT = 0
    OUTPUT = 1
    ARENA = 2
    TRACE = 3


class Option(IntFlag):
    NONE = 0
    TRACE = 1
    KEEP_ARENA = 2


class Call(NamedTuple):
    """One call of the model. `cost` is instructions on an emulator and cycles on a chip."""

    output: bytes
    cost: int
    stack_bytes: int
    interrupted: bool


class TracedLayer(NamedTuple):
    """A layer's cost, which still includes the tracing's own, and its output's CRC-32."""

    cost: int
    checksum: int


class Restarted(Exception):
    """The device was reset since it was greeted, and has lost its input and arena."""


class Harness:
    """The firmware on a device, which runs the model on request."""

    def __init__(self, link: Link, image: Image, board: Board) -> None:
        self.link, self.image, self.board = link, image, board
        self.clock_hz: int | None = None
        self._ticks_per_count = 1.0
        self._overhead = 0
        self._limit = DEFAULT_LIMIT

    def greet(self) -> None:
        """Check that the device runs this very image, and learn how it counts."""
        greeting = self._ask(Request.HELLO)
        version = int.from_bytes(greeting[:4], "little")
        cure = "Flash it again: leave out --no-flash, or copy a newly exported image to it."
        if version != PROTOCOL_VERSION:
            raise VerificationError(
                f"The board's firmware speaks protocol {version}, not {PROTOCOL_VERSION}. {cure}"
            )
        digest, clock_hz, short_ticks, long_ticks = struct.unpack("<4xQ3I", greeting)
        if digest != self.image.digest:
            raise VerificationError(
                "The board holds stale firmware, built from another model or for another board "
                f"(hash {digest:016x}, not {self.image.digest:016x}). {cure}"
            )
        if self.board.emulated:
            # QEMU's clocks are whole MHz, so rounding makes the measured scale exact.
            elapsed_us = _CALIBRATION_INSTRUCTIONS * INSTRUCTION_NS / 1000
            tick_mhz = round((long_ticks - short_ticks) / elapsed_us)
            self._ticks_per_count = tick_mhz * INSTRUCTION_NS / 1000
        else:
            self.clock_hz = clock_hz or None
        self._overhead = self._count(short_ticks) - 1

    def call(self, data: bytes, limit: int, fill: int, options: Option = Option.NONE) -> Call:
        """Run the model on `data`, as hung if its count passes `limit`.

        The arena is first filled with the word `fill`, unless it is kept.
        """
        chunk = self.board.chunk_bytes
        for offset in range(0, len(data), chunk):
            self._ask(Request.WRITE, (offset, 0, 0), data[offset : offset + chunk])
        self._limit = limit
        periods = math.ceil(limit * self._ticks_per_count / _PERIOD_TICKS)
        return self._run(data, (options, periods, fill))

    def call_again_untimed(self, data: bytes) -> Call:
        """Repeat the last call with the timer off, whose interrupt also uses the model's stack."""
        return self._run(data, (Option.NONE, 0, 0))

    def read_trace(self) -> list[TracedLayer]:
        """Return the layers of the last call that had `Option.TRACE`."""
        layers, started = [], 0
        records = self._read(Region.TRACE, self.image.trace_bytes)
        for paused, resumed, checksum, _ in struct.iter_unpack("<2Q2I", records):
            layers.append(TracedLayer(self._count(paused) - self._count(started), checksum))
            started = resumed
        return layers

    def _run(self, data: bytes, arguments: tuple[int, int, int]) -> Call:
        speed_hz = _SLOW_EMULATOR_HZ if self.board.emulated else self.clock_hz or _SLOW_BOARD_HZ
        work_s = (self._limit + _PERIOD_TICKS / self._ticks_per_count) / speed_hz
        result = self._ask(Request.RUN, arguments, work_s=work_s)
        ticks, stack_bytes, input_crc, overruns, overflowed = struct.unpack("<Q4I", result)
        if overflowed:
            raise VerificationError(describe_overflow(self.image))
        if overruns:
            names = " and ".join(region.name.lower() for region in Region if overruns >> region & 1)
            raise VerificationError(f"The model wrote outside its {names}.")
        if input_crc != zlib.crc32(data):
            raise VerificationError("The model changed its input, which it must only read.")
        output = self._read(Region.OUTPUT, self.image.output_bytes)
        count = self._count(ticks) - self._overhead
        return Call(output, count, stack_bytes, interrupted=ticks >= _PERIOD_TICKS)

    def _count(self, ticks: int) -> int:
        interrupts = ticks // _PERIOD_TICKS
        return round(ticks / self._ticks_per_count) - interrupts * _INTERRUPT_INSTRUCTIONS

    def _read(self, region: Region, size: int) -> bytes:
        chunk = self.board.chunk_bytes
        return b"".join(
            self._ask(Request.READ, (region, offset, min(chunk, size - offset)))
            for offset in range(0, size, chunk)
        )

    def _ask(
        self,
        request: Request,
        arguments: tuple[int, int, int] = (0, 0, 0),
        data: bytes = b"",
        *,
        work_s: float = 0.0,
    ) -> bytes:
        kind, body = self.link.ask(request, arguments, data, work_s=work_s)
        if kind is Reply.RESTARTED:
            raise Restarted
        if kind is Reply.FAULTED:
            unit = "instructions" if self.board.emulated else "cycles"
            raise VerificationError(describe_fault(body, self.image, f"{self._limit:,} {unit}"))
        if kind is Reply.REFUSED:
            raise VerificationError(f"The firmware refused a {request.name} request as invalid.")
        return body

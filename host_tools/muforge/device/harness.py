"""The host's side of the protocol that firmware/harness/server.c speaks."""

import math
import struct
import zlib
from enum import IntEnum, IntFlag
from typing import Literal, NamedTuple

from muforge.device.boards import Board
from muforge.device.emulator import INSTRUCTION_NS
from muforge.device.faults import describe_fault, describe_overflow
from muforge.device.image import Image
from muforge.device.link import Link, Reply, Request
from muforge.device.sketch import Sketch
from muforge.errors import VerificationError

PROTOCOL_VERSION = 1

Unit = Literal["instructions", "cycles", "microseconds"]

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
    """One call of the model. `cost` is in the harness's `unit`."""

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
    """The firmware on a device, which runs the model on request.

    Its greeting tells the `sizes` of the regions, and the `unit` of costs: None if they mean
    nothing, as on Renode or a chip with no timer.
    """

    def __init__(self, link: Link, image: Image | Sketch, board: Board) -> None:
        self.link, self.image, self.board = link, image, board
        self.clock_hz: int | None = None
        self.sizes: dict[Region, int] = {}
        self.unit: Unit | None = None
        self._ticks_per_count = 1.0
        self._overhead = 0
        self._limit = DEFAULT_LIMIT

    def greet(self) -> None:
        """Check that the device runs this very firmware, and learn how it counts."""
        greeting = self._ask(Request.HELLO, (self.image.digest & 0xFFFF_FFFF, 0, 0))
        version = int.from_bytes(greeting[:4], "little")
        cure = "Flash it again: leave out --no-flash, or copy a newly exported image to it."
        if self.board.sketch:
            cure = f"Export with --board {self.board.name}, and upload that sketch."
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
        *sizes, tick_hz = struct.unpack("<5I", self._ask(Request.DESCRIBE))
        self.sizes = dict(zip(Region, sizes, strict=True))
        self.clock_hz = None if self.board.emulated else clock_hz or None
        self.unit, self._ticks_per_count = self._scale(long_ticks - short_ticks, tick_hz)
        self._overhead = self._count(short_ticks) - 1 if self.unit and not tick_hz else 0

    def _scale(self, calibration_ticks: int, tick_hz: int) -> tuple[Unit | None, float]:
        if self.board.renode or calibration_ticks <= 0:
            return None, 1.0
        if self.board.qemu:
            # QEMU's clocks are whole MHz, so rounding makes the measured scale exact.
            elapsed_us = _CALIBRATION_INSTRUCTIONS * INSTRUCTION_NS / 1000
            return "instructions", round(calibration_ticks / elapsed_us) * INSTRUCTION_NS / 1000
        if not tick_hz:
            return "cycles", 1.0
        if self.clock_hz:
            return "cycles", tick_hz / self.clock_hz
        return "microseconds", tick_hz / 1e6

    def call(self, data: bytes, limit: int, fill: int, options: Option = Option.NONE) -> Call:
        """Run the model on `data`, as hung if its count passes `limit`.

        The arena is first filled with the word `fill`, unless it is kept.
        """
        offset = 0
        while chunk := data[offset : offset + self.board.chunk_bytes]:
            chunk = self.link.what_fits(Request.WRITE, (offset, 0, 0), chunk)
            self._ask(Request.WRITE, (offset, 0, 0), chunk)
            offset += len(chunk)
        self._limit = limit
        periods = math.ceil(limit * self._ticks_per_count / _PERIOD_TICKS)
        return self._run(data, (options, periods, fill))

    def call_again_untimed(self, data: bytes) -> Call:
        """Repeat the last call with the timer off, whose interrupt also uses the model's stack."""
        return self._run(data, (Option.NONE, 0, 0))

    def read_trace(self) -> list[TracedLayer]:
        """Return the layers of the last call that had `Option.TRACE`."""
        layers, started = [], 0
        records = self._read(Region.TRACE)
        for paused, resumed, checksum, _ in struct.iter_unpack("<2Q2I", records):
            layers.append(TracedLayer(self._count(paused) - self._count(started), checksum))
            started = resumed
        return layers

    def _run(self, data: bytes, arguments: tuple[int, int, int]) -> Call:
        speed_hz = _SLOW_EMULATOR_HZ if self.board.emulated else self.clock_hz or _SLOW_BOARD_HZ
        late = 0 if self.board.sketch else _PERIOD_TICKS / self._ticks_per_count  # the interrupt
        work_s = (self._limit + late) / speed_hz
        result = self._ask(Request.RUN, arguments, work_s=work_s)
        ticks, stack_bytes, input_crc, overruns, overflowed = struct.unpack("<Q4I", result)
        if overflowed and isinstance(self.image, Image):
            raise VerificationError(describe_overflow(self.image))
        if overruns:
            names = " and ".join(region.name.lower() for region in Region if overruns >> region & 1)
            raise VerificationError(f"The model wrote outside its {names}.")
        if input_crc != zlib.crc32(data):
            raise VerificationError("The model changed its input, which it must only read.")
        output = self._read(Region.OUTPUT)
        count = self._count(ticks) - self._overhead
        return Call(output, count, stack_bytes, interrupted=ticks >= _PERIOD_TICKS)

    def _count(self, ticks: int) -> int:
        interrupts = 0 if self.board.sketch else ticks // _PERIOD_TICKS
        return round(ticks / self._ticks_per_count) - interrupts * _INTERRUPT_INSTRUCTIONS

    def _read(self, region: Region) -> bytes:
        size, chunk = self.sizes[region], self.link.longest_reply(self.board.chunk_bytes)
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
        if kind is Reply.FAULTED and isinstance(self.image, Image):
            limit = f"{self._limit:,} {self.unit or 'ticks'}"
            has_layers = bool(self.sizes.get(Region.TRACE))
            raise VerificationError(describe_fault(body, self.image, limit, has_layers))
        if kind is not Reply.DONE:
            raise VerificationError(f"The firmware refused a {request.name} request as invalid.")
        return body

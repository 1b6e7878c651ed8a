"""Estimate a Cortex-M4's cycles: QEMU logs the blocks of code that it runs, and each is priced."""

import os
import re
import subprocess
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import IO, NamedTuple

from muforge.device.accesses import Accesses, accesses_so_far, plugin_options
from muforge.device.boards import Board, load_board
from muforge.device.emulator import semihosting_stream
from muforge.device.harness import DEFAULT_LIMIT, Harness, Option
from muforge.device.image import Image
from muforge.device.link import Link
from muforge.device.timing import Instruction, cycles_after, parse_listing, refill_cycles

# How often each block was followed by each other, by their addresses. A call ends in `RETURNED`.
Edges = Counter[tuple[int, int]]
RETURNED = -1

_OBJDUMP = "arm-none-eabi-objdump"
_PAGE_BYTES = 1024  # QEMU ends a block at the end of one, as well as at a jump.
_ENTERED = re.compile(rb"\[[0-9a-f]+/([0-9a-f]+)/")
# A block that QEMU logged and then did not start. It is logged again when it does.
_PUT_OFF = re.compile(rb"^Trace[^\n]*\nStopped execution[^\n]*\n", re.MULTILINE)
_CHUNK_BYTES = 1 << 22


class Estimate(NamedTuple):
    """One call's cycles at zero wait states, and the bytes that it loads from flash, if known."""

    cycles: int
    flash_bytes_read: int | None


def emulated_m4(board: Board) -> Board | None:
    """Return the emulator that runs code as this board would, if the board has a Cortex-M4."""
    if board.core not in ("cortex-m4", "cortex-m4f"):
        return None
    return emulated_twin(board)


def emulated_twin(board: Board) -> Board:
    """Return an emulated board that is built for with this board's core."""
    return replace(load_board("qemu-m4"), core=board.core)


class Listing:
    """The model's instructions in an image."""

    def __init__(self, image: Image) -> None:
        command = [_OBJDUMP, "-d", "-j", ".model", "-M", "reg-names-std", str(image.elf)]
        done = subprocess.run(command, capture_output=True, check=True, text=True, errors="replace")
        self.instructions = parse_listing(done.stdout)

    def block(self, start: int, following: int) -> list[Instruction]:
        """Return the instructions that ran from `start` before the block at `following` began."""
        block, address = [], start
        while instruction := self.instructions.get(address):
            block.append(instruction)
            address += instruction.size
            if instruction.jumps or (address == following and address % _PAGE_BYTES < 4):
                break
        # QEMU also cuts blocks short for reasons of its own. Then the next one starts inside.
        loops_back = bool(block) and block[-1].operands.endswith(f"{following:x}")
        if start < following < address and not loops_back:
            return [instruction for instruction in block if instruction.address < following]
        return block

    def cycles(self, edges: Edges) -> int:
        """Return the cycles of a call that took these edges."""
        return sum(count * self._edge_cycles(*edge) for edge, count in edges.items())

    def _edge_cycles(self, start: int, following: int) -> int:
        if not (block := self.block(start, following)):
            return 0
        last, target = block[-1], self.instructions.get(following)
        cycles = cycles_after(None, block[0]) + sum(cycles_after(*two) for two in pairwise(block))
        if target is None or following != last.address + last.size:
            return cycles + refill_cycles(last, target)
        return cycles + cycles_after(last, target) - cycles_after(None, target)


def estimate_calls(
    image: Image, board: Board, prefix: str, calls: Sequence[bytes]
) -> list[Estimate]:
    """Estimate each call, made in turn on an arena that starts as zeros.

    `board` is what `emulated_m4` gave, and the image is built for it.
    """
    listing, plugin = Listing(image), plugin_options(image)
    entry = image.symbols[f"{prefix}_invoke"].address & ~1
    with ThreadPoolExecutor(1) as reader, _named_pipe(image) as (name, log):
        traces = reader.submit(_count_edges, log, entry)
        span = f"{image.code.address:#x}+{image.code.size:#x}"
        options = ("-d", "exec,nochain", "-dfilter", span, "-D", name, *plugin)
        totals = _make_calls(image, replace(board, qemu=(*board.qemu, *options)), calls)
    return [
        Estimate(
            listing.cycles(edges) + after.misaligned_cycles - before.misaligned_cycles,
            after.flash_bytes - before.flash_bytes if plugin else None,
        )
        for edges, (before, after) in zip(traces.result(), pairwise(totals), strict=True)
    ]


def _make_calls(image: Image, board: Board, calls: Sequence[bytes]) -> list[Accesses]:
    """Return the accesses so far: before the first call, and after each."""
    with semihosting_stream(board, image) as stream:
        harness = Harness(Link(stream), image, board)
        harness.greet()
        totals = [accesses_so_far(image)]
        for index, data in enumerate(calls):
            harness.call(data, DEFAULT_LIMIT, 0, Option.KEEP_ARENA if index else Option.NONE)
            totals.append(accesses_so_far(image))
    return totals


@contextmanager
def _named_pipe(image: Image) -> Iterator[tuple[str, IO[bytes]]]:
    """Yield the name of a pipe beside the image, and its reading end, for the reader to close.

    The pipe ends when the block does, even if QEMU never opened it.
    """
    path = image.elf.with_name("blocks.pipe")
    os.mkfifo(path)
    try:
        reading = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        os.set_blocking(reading, True)
        with path.open("wb"):
            yield path.name, os.fdopen(reading, "rb")
    finally:
        path.unlink()


def _count_edges(log: IO[bytes], entry: int) -> list[Edges]:
    calls: list[Edges] = []
    last = RETURNED
    with log:
        while chunk := log.read(_CHUNK_BYTES) + log.readline():
            for text in _ENTERED.findall(_PUT_OFF.sub(b"", chunk) if b"Stop" in chunk else chunk):
                address = int(text, 16)
                if address == entry:
                    if calls:
                        calls[-1][last, RETURNED] += 1
                    calls.append(Counter())
                elif calls:
                    calls[-1][last, address] += 1
                last = address
    if calls:
        calls[-1][last, RETURNED] += 1
    return calls

"""Offsets for blocks of bytes, such that those needed at the same time do not collide."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import permutations, product
from random import Random

ALIGNMENT = 8
_MOST_TRIES, _MOST_PLACINGS = 200, 10_000  # in the search for a better order
_GOOD_ENOUGH = 1.02  # times what the fullest step needs


@dataclass(eq=False)
class Block:
    """Bytes that are needed from step `first` to step `last`."""

    size: int
    first: int
    last: int
    # Blocks that this one may overlap, if it starts at least so many bytes before them.
    leads: "dict[Block, int]" = field(default_factory=dict)
    period: int = ALIGNMENT  # Its distance from those must then be a multiple of this.


Offsets = dict[Block, int]
# Ranges of bytes that move as one, each with a bit for every time at which it is in use.
Shape = dict[tuple[int, int], int]
Rivals = dict[Block, set[Block]]


def pack(blocks: list[Block], live: list[list[Block]]) -> Offsets:
    """Pack greedily in a few orders, none of which always wins, and try to better the best."""
    pressure = [_least_bytes(blocks_now) for blocks_now in live]
    orders = (
        sorted(blocks, key=lambda block: (-block.size, -block.first)),
        sorted(
            blocks, key=lambda block: (-max(pressure[block.first : block.last + 1]), -block.size)
        ),
        sorted(blocks, key=lambda block: (-block.last, -block.size)),
        sorted(blocks, key=lambda block: block.first),
    )
    rivals: Rivals = {block: set() for block in blocks}
    for block in blocks:
        for other in live[block.first]:
            rivals[block].add(other)
            rivals[other].add(block)
    starts = [(_greedy(o, rivals, down), down) for down, o in product((False, True), orders)]
    starts.sort(key=lambda start: extent(start[0]))
    enough = _GOOD_ENOUGH * max(pressure, default=0) + 4 * ALIGNMENT
    best, random = starts[0][0], Random(0)
    for attempt in range(min(_MOST_TRIES, _MOST_PLACINGS // max(len(blocks), 1))):
        if extent(best) <= enough:
            break
        offsets, down = starts[attempt % len(starts)]
        other_way = _greedy(_hasten(offsets, rivals, down, random), rivals, down)
        if extent(other_way) <= extent(offsets):
            starts[attempt % len(starts)] = (other_way, down)
        best = min(best, other_way, key=extent)
    return best


def _least_bytes(blocks: Sequence[Block]) -> int:
    """Return what blocks need together, if one overlaps another as far as it may."""
    overlaps = (
        min(block.size - max(lead, 0), other.size)
        for block in blocks
        for other, lead in block.leads.items()
        if other in blocks
    )
    return sum(block.size for block in blocks) - max([0, *overlaps])


def _hasten(offsets: Offsets, rivals: Rivals, down: bool, random: Random) -> list[Block]:
    """Return the order of a packing, with the outermost block or a rival of it moved up."""
    order = list(offsets)
    outermost = max(
        order, key=lambda block: -offsets[block] if down else offsets[block] + block.size
    )
    index = random.choice([i for i, block in enumerate(order) if block in rivals[outermost]])
    order.insert(random.randint(0, index), order.pop(index))
    return order


def _greedy(order: list[Block], rivals: Rivals, down: bool) -> Offsets:
    """Give each block in turn the lowest offset that no placed block of its time forbids.

    Or go `down` from the top, which suits a row of blocks that each lead the one before.
    """
    offsets: Offsets = {}
    sign = -1 if down else 1
    for block in order:
        forbidden = (
            sorted(sign * (offsets[other] + distance) for distance in clash)
            for other in rivals[block]
            if other in offsets
            for clash in _clashes(block, other)
        )
        least = round_up(block.size, ALIGNMENT) if down else 0
        offsets[block] = sign * _lowest_free(forbidden, least)
    lowest = min(offsets.values(), default=0)
    return {block: offset - lowest for block, offset in offsets.items()}


def _clashes(block: Block, other: Block) -> Iterator[tuple[int, int]]:
    """Yield the open ranges of distances from `other` at which `block` may not start."""
    if block in other.leads:
        yield from ((-high, -low) for low, high in _clashes(other, block))
        return
    lead = min(block.size, block.leads.get(other, block.size))
    if block.period > ALIGNMENT:
        lead = min(block.size, round_up(lead, block.period))
        for allowed in range(lead, block.size, block.period):
            yield -min(allowed + block.period, block.size), -allowed
    yield -lead, other.size


def interlock(shapes: Sequence[Shape]) -> tuple[list[int], int]:
    """Return an offset for each shape, such that no byte has two uses at once; and their end."""
    sizes = [max(end for _, end in shape) for shape in shapes]
    clashes = {
        (index, other): {
            (other_start - end, other_end - start)
            for (start, end), times in shapes[index].items()
            for (other_start, other_end), other_times in shapes[other].items()
            if times & other_times and start < end and other_start < other_end
        }
        for index, other in permutations(range(len(shapes)), 2)
    }

    def place(order: list[int]) -> tuple[list[int], int]:
        offsets: dict[int, int] = {}
        for index in order:
            offsets[index] = _lowest_free(
                (offset + low, offset + high)
                for other, offset in offsets.items()
                for low, high in clashes[index, other]
            )
        return [offsets[i] for i in sorted(order)], max(offsets[i] + sizes[i] for i in order)

    # Greedily by size, but with each two of the largest side by side at the bottom.
    by_size = sorted(range(len(shapes)), key=lambda index: -sizes[index])
    orders = (
        [*two, *(i for i in by_size if i not in two)]
        for two in permutations(by_size[:4], min(len(shapes), 2))
    )
    return min(map(place, orders), key=lambda placed: placed[1])


def lowest_gap(shapes: Sequence[Shape], offsets: Sequence[int], time: int, size: int) -> int:
    """Return where `size` bytes are free at a time."""
    return _lowest_free(
        (offset + start - size, offset + end)
        for shape, offset in zip(shapes, offsets, strict=True)
        for (start, end), times in shape.items()
        if times >> time & 1 and start < end
    )


def _lowest_free(forbidden: Iterable[Sequence[int]], offset: int = 0) -> int:
    """Return the first aligned offset from this one on that lies in none of the open ranges."""
    for low, high in sorted(map(tuple, forbidden)):
        if low < offset < high:
            offset = round_up(high, ALIGNMENT)
    return offset


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def extent(offsets: Offsets) -> int:
    end = max((offset + block.size for block, offset in offsets.items()), default=0)
    return round_up(end, ALIGNMENT)

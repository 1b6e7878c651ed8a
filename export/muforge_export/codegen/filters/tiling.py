"""Running filters in a row tile by tile, so that the large tensors between them never exist.

A tensor is cut into lines across its rows or its columns. `mf_chain.h` follows the schedule that
is worked out here.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from muforge_export.codegen.filters.kernels import Kernel, choose_kernel
from muforge_export.codegen.filters.layer import Axis, Filter

MOST_STAGES = 8  # as in mf_tiling
_SMALL_BYTES = 1024  # A chain ends at a tensor this small, or at an eighth of its input.
_LEAST_SAVING_BYTES = 2048
_MOST_BUFFER_BYTES = 16384
_AMPLE_POSITIONS = 128  # A longer run in the first stage saves next to no time.
_MOST_LINES = 256  # of output in a tile; it bounds the search
# Tiles may add 1 % to the time for each kB of the largest tensor they replace, within these bounds.
_OVERHEAD_BOUNDS = (0.08, 0.15)
_TILE_SCRATCH_BYTES = 1024


class Cut(NamedTuple):
    """A tensor as `rows` x `lines` x `line_bytes`."""

    rows: int
    lines: int
    line_bytes: int


class Work(NamedTuple):
    """One stage's part of one tile: a row of the schedule in `mf_chain.h`."""

    size: int
    lines: int
    pad: int
    read_from: int
    write_to: int
    drop: int


@dataclass(frozen=True)
class Stage:
    """A filter, cut across its rows or its columns."""

    layer: Filter
    by_rows: bool

    @property
    def axis(self) -> Axis:
        return self.layer.rows if self.by_rows else self.layer.columns

    @property
    def source(self) -> Cut:
        layer = self.layer
        return self._cut(layer.rows.size, layer.columns.size, layer.in_channels * layer.width)

    @property
    def output(self) -> Cut:
        layer = self.layer
        position_bytes = layer.out_channels * layer.out_width
        return self._cut(layer.rows.count, layer.columns.count, position_bytes)

    def positions(self, lines: int) -> int:
        """Return how many of the positions in some lines of output lie side by side."""
        return lines * self.layer.columns.count if self.by_rows else lines

    def _cut(self, height: int, length: int, position_bytes: int) -> Cut:
        if self.by_rows:
            return Cut(1, height, length * position_bytes)
        return Cut(height, length, position_bytes)


@dataclass(frozen=True)
class Chain:
    """Stages with their kernels, the lines in each buffer between them, and each tile's work."""

    stages: Sequence[Stage]
    kernels: Sequence[Kernel]
    capacities: Sequence[int]
    schedule: Sequence[Sequence[Work]]

    @property
    def buffer_bytes(self) -> list[int]:
        cuts = (stage.output for stage in self.stages)
        return [
            cut.rows * n * cut.line_bytes for cut, n in zip(cuts, self.capacities, strict=False)
        ]

    @property
    def offsets(self) -> list[int]:
        """Where each buffer starts, after the kernels' own scratch memory; and where they end."""
        own = max(kernel.scratch_bytes for kernel in self.kernels)
        return list(accumulate(size + -size % 8 for size in (own, *self.buffer_bytes)))

    @property
    def scratch_bytes(self) -> int:
        return self.offsets[-1]


def plan_chain(layers: Iterator[Filter], isa: str, source_stays: bool) -> Chain | None:
    """Return the chain from the first of `layers` on that saves most memory, if one saves enough.

    Each of `layers` is the only reader of the one before. `source_stays` tells whether the first
    one's input takes up memory after it has been read.
    """
    run = [next(layers)]
    small = max(_SMALL_BYTES, run[0].source.nbytes // 8)
    while len(run) < MOST_STAGES and run[-1].output.nbytes > small:
        if (layer := next(layers, None)) is None:
            break
        run.append(layer)
    cuts = [_link(run, by_rows) for by_rows in (True, False)]
    options = [stages[:length] for stages in cuts for length in range(2, len(stages) + 1)]
    chains = [_size_tiles(stages, isa) for stages in options if source_stays or _shrinks(stages)]
    best = max(chains, key=lambda chain: _saving(chain, source_stays), default=None)
    return best if best and _saving(best, source_stays) >= _LEAST_SAVING_BYTES else None


def _shrinks(stages: Sequence[Stage]) -> bool:
    """Return whether the output is small; else the next layer needs all that a chain would save."""
    sizes = [stage.layer.output.nbytes for stage in stages]
    return max(sizes) >= max(2 * sizes[-1], _LEAST_SAVING_BYTES)


def _link(run: Sequence[Filter], by_rows: bool) -> list[Stage]:
    """Return the stages for as long as each can be cut as the one before it is."""
    stages = [Stage(run[0], by_rows)]
    for layer in run[1:]:
        options = (Stage(layer, False), Stage(layer, True))
        fitting = [stage for stage in options if stage.source == stages[-1].output]
        if not fitting or layer.batches > 1 or run[0].batches > 1 or fitting[0].axis.count == 1:
            break
        stages.append(fitting[0])
    return stages


def _saving(chain: Chain, source_stays: bool) -> int:
    """Return how many bytes fewer the chain needs at its peak than its layers one by one."""
    sizes = [stage.layer.output.nbytes for stage in chain.stages]
    source = chain.stages[0].layer.source.nbytes
    inner = max(a + b for a, b in pairwise(sizes)) + source * source_stays
    return max(source + sizes[0], inner) - (source + sizes[-1] + chain.scratch_bytes)


def _size_tiles(stages: Sequence[Stage], isa: str) -> Chain:
    """Take the longest tiles that are cheap in memory, or else the shortest that are in time."""
    largest = max(stage.layer.output.nbytes for stage in stages[:-1])
    budget = min(largest // 4, _MOST_BUFFER_BYTES)
    chain = None
    for lines in range(1, min(stages[-1].axis.count, _MOST_LINES) + 1):
        longer = _chain(stages, isa, lines)
        first_lines = max(tile[0].lines for tile in longer.schedule)
        ample = longer.scratch_bytes > budget or stages[0].positions(first_lines) > _AMPLE_POSITIONS
        if (chain and ample) or sum(longer.buffer_bytes) > 2 * largest:
            break
        if _overhead(longer) <= np.clip(largest / 100_000, *_OVERHEAD_BOUNDS):
            chain = longer
    return chain or longer


def _overhead(chain: Chain) -> float:
    """Estimate the share by which a middle tile takes longer than that part of whole tensors."""
    tile = chain.schedule[len(chain.schedule) // 2]
    extra = useful = 0
    for stage, kernel, work in zip(chain.stages, chain.kernels, tile, strict=True):
        positions, rows = stage.positions(work.lines), stage.output.rows
        extra += rows * kernel.overhead(stage.layer, positions)
        useful += rows * positions * stage.layer.position_cost
    return extra / max(useful, 1)


def _chain(stages: Sequence[Stage], isa: str, lines: int) -> Chain:
    schedule = _schedule([stage.axis for stage in stages], lines)
    by_stage = list(zip(*schedule, strict=True))
    kernels = [
        choose_kernel(
            stage.layer, isa, stage.positions(max(w.lines for w in work)), _TILE_SCRATCH_BYTES
        )
        for stage, work in zip(stages, by_stage, strict=True)
    ]
    capacities = [max(w.write_to + w.lines for w in work) for work in by_stage[:-1]]
    return Chain(stages, kernels, capacities, schedule)


def _schedule(axes: Sequence[Axis], lines: int) -> list[list[Work]]:
    """Return each tile's work, when the last stage gives `lines` lines for each."""
    totals = _ends(axes, axes[-1].count, clip=True)
    # Early tiles only fill the first buffers, so that these need no more room than later.
    target = 0
    while _ends(axes, target, clip=False)[0] > 0:
        target -= lines
    done, starts = [0] * len(axes), [0] * len(axes)
    schedule = []
    while done[-1] < totals[-1]:
        target += lines
        tile, size, read_start = [], axes[0].size, 0
        for index, (axis, end) in enumerate(zip(axes, _ends(axes, target, False), strict=True)):
            first, start = done[index], 0
            if index + 1 < len(axes):
                start = min(max(axes[index + 1].origin(done[index + 1]), 0), first)
            done[index] = min(max(end, 0), totals[index])
            pad, drop = read_start - axis.origin(first), start - starts[index]
            tile.append(Work(size, done[index] - first, pad, 0, first - start, drop))
            starts[index], size, read_start = start, done[index] - start, start
        schedule.append(tile)
    return schedule


def _ends(axes: Sequence[Axis], end: int, clip: bool) -> list[int]:
    """Return how many lines each stage must have given before the last can give `end`."""
    ends = [end]
    for axis in axes[:0:-1]:
        needed = axis.origin(ends[0] - 1) + axis.extent
        ends.insert(0, min(max(needed, 1), axis.size) if clip else needed)
    return ends

"""Depth-first fusion: layers in a row run tile by tile, so the tensors between them never exist.

A tensor is cut into lines across its rows or its columns. `mf_fusion.h` follows the schedule that
is worked out here.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from muforge_export.codegen.conv.kernels import Kernel, choose_kernel
from muforge_export.codegen.conv.layer import Axis, ConvLayer

MOST_LAYERS = 8  # as in mf_fusion_params
_SMALL_BYTES = 1024  # A fusion ends at a tensor this small, or at an eighth of its input.
_LEAST_SAVING_BYTES = 2048
_MOST_BUFFER_BYTES = 16384
_AMPLE_POSITIONS = 128  # A longer run in the first layer saves next to no time.
_MOST_LINES = 256  # of output in a tile; it bounds the search
# Tiles may add 1 % to the time for each kB of the largest tensor they replace, within these bounds.
_OVERHEAD_BOUNDS = (0.08, 0.15)
_TILE_SCRATCH_BYTES = 1024


class LineLayout(NamedTuple):
    """A tensor as `rows` x `lines` x `line_bytes`."""

    rows: int
    lines: int
    line_bytes: int


class Work(NamedTuple):
    """One layer's part of one tile: a row of the schedule in `mf_fusion.h`."""

    size: int
    lines: int
    pad: int
    read_from: int
    write_to: int
    drop: int


@dataclass(frozen=True)
class TiledLayer:
    """A layer, cut across its rows or its columns."""

    conv: ConvLayer
    by_rows: bool

    @property
    def axis(self) -> Axis:
        return self.conv.rows if self.by_rows else self.conv.columns

    @property
    def source(self) -> LineLayout:
        conv = self.conv
        return self._layout(conv.rows.size, conv.columns.size, conv.in_channels * conv.element_size)

    @property
    def output(self) -> LineLayout:
        conv = self.conv
        position_bytes = conv.out_channels * conv.out_element_size
        return self._layout(conv.rows.count, conv.columns.count, position_bytes)

    def positions(self, lines: int) -> int:
        """Return how many of the positions in some lines of output lie side by side."""
        return lines * self.conv.columns.count if self.by_rows else lines

    def _layout(self, height: int, length: int, position_bytes: int) -> LineLayout:
        if self.by_rows:
            return LineLayout(1, height, length * position_bytes)
        return LineLayout(height, length, position_bytes)


@dataclass(frozen=True)
class Fusion:
    """Layers with their kernels, the lines in each buffer between them, and each tile's work."""

    layers: Sequence[TiledLayer]
    kernels: Sequence[Kernel]
    capacities: Sequence[int]
    schedule: Sequence[Sequence[Work]]

    @property
    def buffer_bytes(self) -> list[int]:
        buffers = zip(self.layers[:-1], self.capacities, strict=True)
        return [layer.output.rows * lines * layer.output.line_bytes for layer, lines in buffers]

    @property
    def offsets(self) -> list[int]:
        """Where each buffer starts, after the kernels' own scratch memory; and where they end."""
        own = max(kernel.scratch_bytes for kernel in self.kernels)
        return list(accumulate(size + -size % 8 for size in (own, *self.buffer_bytes)))

    @property
    def scratch_bytes(self) -> int:
        return self.offsets[-1]


def plan_fusion(convs: Iterator[ConvLayer], isa: str, source_stays: bool) -> Fusion | None:
    """Return the fusion that starts `convs` and saves most memory, if one saves enough.

    Each of `convs` is the only reader of the one before. `source_stays` tells whether the first
    one's input takes up memory after it has been read.
    """
    run = [next(convs)]
    small = max(_SMALL_BYTES, run[0].source.nbytes // 8)
    while len(run) < MOST_LAYERS and run[-1].output.nbytes > small:
        if (conv := next(convs, None)) is None:
            break
        run.append(conv)
    cuts = [_link(run, by_rows) for by_rows in (True, False)]
    options = [layers[:length] for layers in cuts for length in range(2, len(layers) + 1)]
    fusions = [_size_tiles(layers, isa) for layers in options if source_stays or _shrinks(layers)]
    best = max(fusions, key=lambda fusion: _saving(fusion, source_stays), default=None)
    return best if best and _saving(best, source_stays) >= _LEAST_SAVING_BYTES else None


def _shrinks(layers: Sequence[TiledLayer]) -> bool:
    """Return whether the output is small; else the next layer needs all that fusing would save."""
    sizes = [layer.conv.output.nbytes for layer in layers]
    return max(sizes) >= max(2 * sizes[-1], _LEAST_SAVING_BYTES)


def _link(run: Sequence[ConvLayer], by_rows: bool) -> list[TiledLayer]:
    """Return the layers for as long as each can be cut as the one before it is."""
    layers = [TiledLayer(run[0], by_rows)]
    for conv in run[1:]:
        options = (TiledLayer(conv, False), TiledLayer(conv, True))
        fitting = [layer for layer in options if layer.source == layers[-1].output]
        if not fitting or conv.batches > 1 or run[0].batches > 1 or fitting[0].axis.count == 1:
            break
        layers.append(fitting[0])
    return layers


def _saving(fusion: Fusion, source_stays: bool) -> int:
    """Return how many bytes fewer the fusion needs at its peak than its layers one by one."""
    sizes = [layer.conv.output.nbytes for layer in fusion.layers]
    source = fusion.layers[0].conv.source.nbytes
    inner = max(a + b for a, b in pairwise(sizes)) + source * source_stays
    return max(source + sizes[0], inner) - (source + sizes[-1] + fusion.scratch_bytes)


def _size_tiles(layers: Sequence[TiledLayer], isa: str) -> Fusion:
    """Take the longest tiles that are cheap in memory, or else the shortest that are in time."""
    largest = max(layer.conv.output.nbytes for layer in layers[:-1])
    budget = min(largest // 4, _MOST_BUFFER_BYTES)
    fusion = None
    for lines in range(1, min(layers[-1].axis.count, _MOST_LINES) + 1):
        longer = _fuse(layers, isa, lines)
        first_lines = max(tile[0].lines for tile in longer.schedule)
        ample = longer.scratch_bytes > budget or layers[0].positions(first_lines) > _AMPLE_POSITIONS
        if (fusion and ample) or sum(longer.buffer_bytes) > 2 * largest:
            break
        if _overhead(longer) <= np.clip(largest / 100_000, *_OVERHEAD_BOUNDS):
            fusion = longer
    return fusion or longer


def _overhead(fusion: Fusion) -> float:
    """Estimate the share by which a middle tile takes longer than that part of whole tensors."""
    tile = fusion.schedule[len(fusion.schedule) // 2]
    extra = useful = 0
    for layer, kernel, work in zip(fusion.layers, fusion.kernels, tile, strict=True):
        positions, rows = layer.positions(work.lines), layer.output.rows
        extra += rows * kernel.overhead(layer.conv, positions)
        useful += rows * positions * layer.conv.position_cost
    return extra / max(useful, 1)


def _fuse(layers: Sequence[TiledLayer], isa: str, lines: int) -> Fusion:
    schedule = _schedule([layer.axis for layer in layers], lines)
    by_layer = list(zip(*schedule, strict=True))
    kernels = [
        choose_kernel(
            layer.conv, isa, layer.positions(max(w.lines for w in work)), _TILE_SCRATCH_BYTES
        )
        for layer, work in zip(layers, by_layer, strict=True)
    ]
    capacities = [max(w.write_to + w.lines for w in work) for work in by_layer[:-1]]
    return Fusion(layers, kernels, capacities, schedule)


def _schedule(axes: Sequence[Axis], lines: int) -> list[list[Work]]:
    """Return each tile's work, when the last layer gives `lines` lines for each."""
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
    """Return how many lines each layer must have given before the last can give `end`."""
    ends = [end]
    for axis in axes[:0:-1]:
        needed = axis.origin(ends[0] - 1) + axis.extent
        ends.insert(0, min(max(needed, 1), axis.size) if clip else needed)
    return ends

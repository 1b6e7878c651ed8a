"""The schedule of a fusion: which lines each layer computes when, and where they lie meanwhile.

A tensor is cut into lines across its rows or its columns. `mf_fusion.h` follows the schedule.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from muforge_export.codegen.conv.kernel import Kernel
from muforge_export.codegen.conv.layer import Axis, ConvLayer
from muforge_export.codegen.packing import Shape, interlock, lowest_gap


class LineLayout(NamedTuple):
    """A tensor as `rows` x `lines` x `line_bytes`."""

    rows: int
    lines: int
    line_bytes: int


class Work(NamedTuple):
    """One tile of one layer: a row of the schedule in `mf_fusion.h`, less its scratch."""

    layer: int
    size: int
    lines: int
    pad: int
    read_from: int
    write_to: int
    drop: int


class Layout(NamedTuple):
    """Offsets in scratch memory: of the buffers, of each tile's own part, and of its end."""

    buffers: list[int]
    scratch: list[int]
    end: int


@dataclass(frozen=True)
class TiledLayer:
    """A layer, cut across its rows or its columns."""

    conv: ConvLayer
    by_rows: bool

    @property
    def axis(self) -> Axis:
        return self.conv.rows if self.by_rows else self.conv.columns

    @cached_property
    def source(self) -> LineLayout:
        conv = self.conv
        return self._layout(conv.rows.size, conv.columns.size, conv.in_channels * conv.element_size)

    @cached_property
    def output(self) -> LineLayout:
        conv = self.conv
        position_bytes = conv.out_channels * conv.out_element_size
        return self._layout(conv.rows.count, conv.columns.count, position_bytes)

    def positions(self, lines: int) -> int:
        """Return how many of the positions in some lines of output lie side by side."""
        return lines * self.conv.columns.count if self.by_rows else lines

    def can_overwrite(self, kernel: Kernel) -> bool:
        """Return whether each line of output can go over the first line of its window."""
        fits = self.output.line_bytes <= self.source.line_bytes
        slides = kernel.by_channel and self.axis.taps > 1
        return (slides or self.gathers_points(kernel)) and self.source.rows == 1 and fits

    def gathers_points(self, kernel: Kernel) -> bool:
        """Return whether the kernel copies each position's channels before it computes any."""
        conv = self.conv
        pointwise = conv.rows.pointwise and conv.columns.pointwise and conv.groups == 1
        return pointwise and kernel.batch > 1

    def _layout(self, height: int, length: int, position_bytes: int) -> LineLayout:
        if self.by_rows:
            return LineLayout(1, height, length * position_bytes)
        return LineLayout(height, length, position_bytes)


@dataclass(frozen=True)
class Fusion:
    """Layers with their kernels, and the most lines in a tile of each.

    If they are `joined`, their input is then combined into their output, line by line.
    """

    layers: Sequence[TiledLayer]
    kernels: Sequence[Kernel]
    tile_lines: Sequence[int]
    joined: bool = False

    @cached_property
    def schedule(self) -> list[Work]:
        """The tiles in order. Each is computed only when the next layer needs it."""
        axes, last = [layer.axis for layer in self.layers], len(self.layers) - 1
        totals, anchors = _ends(axes, axes[-1].count, clip=True), _ends(axes, 0, clip=False)
        # A layer that may overwrite its input needs room for the lines of its padding too.
        floors = [-axes[i + 1].pad * self._may_overwrite(i + 1) for i in range(last)] + [0]
        done, starts, schedule = [0] * len(axes), list(floors), []

        def produce(index: int, needed: int) -> None:
            axis, lines = axes[index], self.tile_lines[index]
            while (first := done[index]) < min(needed, totals[index]):
                # The first tile is cut short, so that later ones end where the next layer's do.
                end = min(first + (anchors[index] - first - 1) % lines + 1, totals[index])
                size, read_start, read_from, start = axis.size, 0, 0, 0
                if index > 0:
                    produce(index - 1, axis.origin(end - 1) + axis.extent)
                    read_start, read_from = max(starts[index - 1], 0), max(-starts[index - 1], 0)
                    size = done[index - 1] - read_start
                if index < last:
                    start = min(max(axes[index + 1].origin(done[index + 1]), floors[index]), first)
                pad, drop = read_start - axis.origin(first), start - starts[index]
                schedule.append(Work(index, size, end - first, pad, read_from, first - start, drop))
                done[index], starts[index] = end, start
                if index == last and end < totals[last]:
                    drop_now(last - 1, axis.origin(end))

        def drop_now(index: int, needed: int) -> None:
            """Free the end of the last buffer, for the front of another to lie over it."""
            start = max(needed, floors[index])
            if starts[index] < start < done[index]:
                schedule.append(Work(index, 0, 0, 0, 0, done[index] - start, start - starts[index]))
                starts[index] = start

        produce(last, totals[last])
        return schedule

    @cached_property
    def capacities(self) -> list[int]:
        """The lines in the buffer after each layer but the last."""
        capacities = [0] * len(self.layers)
        for work in self.schedule:
            capacities[work.layer] = max(capacities[work.layer], work.write_to + work.lines)
        return capacities[:-1]

    @cached_property
    def layout(self) -> Layout:
        """Places for the buffers which overlap where they can, and for scratch in their gaps."""
        keeps_lines = {work.layer for work in self.schedule if work.write_to}
        shapes: list[Shape] = []
        owners: list[int] = []
        for index in range(len(self.capacities)):
            shares = self._may_overwrite(index) and index not in keeps_lines
            # A buffer that lies over another has no lines of padding to offer.
            if index >= 2 and owners[-1] == owners[-2]:
                shares = shares and self.layers[index].gathers_points(self.kernels[index])
            shapes += [] if shares else [defaultdict(int)]
            owners.append(len(shapes) - 1)
            for time, span in enumerate(self._used_bytes(index)):
                shapes[-1][span] |= 1 << time
        offsets, end = interlock(shapes)
        scratch = []
        for time, work in enumerate(self.schedule):
            size = self.kernels[work.layer].scratch_bytes
            scratch.append(lowest_gap(shapes, offsets, time, size))
            end = max(end, scratch[-1] + size)
        return Layout([offsets[owner] for owner in owners], scratch, end)

    def _used_bytes(self, index: int) -> Iterator[tuple[int, int]]:
        """Yield, for each row of the schedule, the part of a buffer that is in use meanwhile."""
        rows, _, line_bytes = self.layers[index].output
        reader, first, end = self.layers[index + 1].axis, 0, 0
        for work in self.schedule:
            used = first, end
            if work.layer == index:
                first, end = 0, work.write_to + work.lines
                used = 0, max(end, work.drop + work.write_to if work.write_to else 0)
            elif work.layer == index + 1 and work.lines:
                next_window = work.read_from - work.pad + work.lines * reader.stride
                first = min(max(next_window, 0), end)
            if rows > 1:
                yield 0, rows * self.capacities[index] * line_bytes
            else:
                yield used[0] * line_bytes, used[1] * line_bytes

    @property
    def scratch_bytes(self) -> int:
        return self.layout.end

    @cached_property
    def lead(self) -> int | None:
        """How far before the input the output must start, to overwrite only spent bytes."""
        source, output = self.layers[0].source, self.layers[-1].output
        if source.rows > 1 or output.rows > 1:
            return None
        lead, needed = 0, source.lines
        for work in reversed(self.schedule):
            if work.layer == 0 and work.lines:
                needed = min(needed, max(-work.pad, 0))
            elif work.layer == len(self.layers) - 1:
                spent = min(needed, work.write_to) if self.joined else needed
                written = (work.write_to + work.lines) * output.line_bytes
                lead = max(lead, written - spent * source.line_bytes)
        return lead

    def _may_overwrite(self, index: int) -> bool:
        if not 0 < index < len(self.layers) - 1:
            return False
        return is_drained(
            self.tile_lines[index], self.layers[index + 1].axis, self.tile_lines[index + 1]
        ) and self.layers[index].can_overwrite(self.kernels[index])


def is_drained(lines: int, reader: Axis, reader_lines: int) -> bool:
    """Return whether a reader is done with each tile of `lines` before the next one comes."""
    return reader.extent <= reader.stride and lines == reader_lines * reader.stride


def _ends(axes: Sequence[Axis], end: int, clip: bool) -> list[int]:
    """Return how many lines each layer must have given before the last can give `end`."""
    ends = [end]
    for axis in axes[:0:-1]:
        needed = axis.origin(ends[0] - 1) + axis.extent
        ends.insert(0, min(max(needed, 1), axis.size) if clip else needed)
    return ends

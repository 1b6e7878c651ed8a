"""Depth-first fusion: which layers in a row run tile by tile, and how long their tiles are.

Shorter tiles need less RAM and more time. The two are weighed at a price in cycles for each byte,
such that a share of the layers' time is worth about the same share of the model's RAM.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import gcd

from muforge_export.codegen.conv.kernel import Kernel
from muforge_export.codegen.conv.kernels import choose_kernel
from muforge_export.codegen.conv.layer import ConvLayer
from muforge_export.codegen.conv.tiles import Fusion, TiledLayer, is_drained
from muforge_export.codegen.step import Target

MOST_LAYERS = 8  # as in mf_fusion_params
_LEAST_SAVING_BYTES = 2048
_LEAST_RAM_BYTES = 16384  # A smaller model gains little from being smaller still.
_USUAL_LINES = (*range(1, 17), *range(24, 129, 8), 192, 256)
_TILE_CYCLES = 90  # for the step of the schedule, and its flash
_COPY_CYCLES_PER_BYTE = 0.7
# Helium does the same work in a third of the time, so the overhead of tiles weighs more.
_PRICES = {"dsp": 1.3, "portable": 1.0, "helium": 0.3}
_SIZE_PRICE = 4  # times as high


@dataclass(frozen=True)
class Memory:
    """The RAM around a run of layers, in bytes.

    `source` is what their input takes in the arena, and `others` what other tensors do meanwhile.
    `peak` is the most that the arena has held at any earlier layer, so up to there it is free.
    """

    model_input: int
    source: int
    source_stays: bool
    others: int
    peak: int

    def needs(self, output: int, lead: int | None, scratch: int, frees: bool = False) -> int:
        """Return the arena's bytes while a step reads the source, which it `frees` if it may."""
        overlaps = lead is not None and (frees or not self.source_stays)
        tensors = max(output, self.source + (lead or 0)) if overlaps else self.source + output
        return self.others + min(tensors, self.source + output) + scratch

    def needs_alone(self, layer: ConvLayer, kernel: Kernel) -> int:
        return self.needs(layer.output.nbytes, kernel.lead(layer), kernel.scratch_bytes)

    def needs_fused(self, fusion: Fusion) -> int:
        output = fusion.layers[-1].conv.output.nbytes
        return self.needs(output, fusion.lead, fusion.scratch_bytes, fusion.joined)

    def after(self, layer: ConvLayer) -> "Memory":
        """Return the RAM around the layer that reads this one's output."""
        others = self.others + self.source * self.source_stays
        return Memory(self.model_input, layer.output.nbytes, False, others, self.peak)


def plan_fusion(
    run: Sequence[ConvLayer], target: Target, memory: Memory, joinable: bool = False
) -> Fusion | None:
    """Return the best fusion of the first layers of `run`, if one saves enough memory.

    Each layer is the only reader of the one before. They are `joinable` if all that reads the last
    one's output, and the first one's input besides, is an elementwise operator of the two.
    """
    alone, around = [], memory
    for layer in run:
        alone.append(around.needs_alone(layer, choose_kernel(layer, target)))
        around = around.after(layer)
    enough = max(alone) - _LEAST_SAVING_BYTES
    if enough < memory.peak:
        return None
    arena_bytes = max(memory.peak, _LEAST_RAM_BYTES // 2)
    ram_bytes = max(memory.model_input + arena_bytes, _LEAST_RAM_BYTES, max(alone))
    price = sum(layer.positions * layer.position_cost for layer in run) / ram_bytes
    price *= _SIZE_PRICE if target.small else _PRICES[target.isa]
    best, least = None, price * max(alone)
    for by_rows in (True, False):
        layers = _link(run[:MOST_LAYERS], by_rows)
        # At the lower price, tiles grow into RAM that costs nothing.
        for cycles, fusion in (
            *_tilings(layers, target, price),
            *_tilings(layers, target, price / 4),
        ):
            length = len(fusion.layers)
            if joinable and _can_join(fusion.layers, run):
                fusion = Fusion(fusion.layers, fusion.kernels, fusion.tile_lines, joined=True)
            needs = max(memory.needs_fused(fusion), *alone[length:], memory.peak)
            if needs <= enough and cycles + price * needs < least:
                best, least = fusion, cycles + price * needs
    return best


def _can_join(layers: Sequence[TiledLayer], run: Sequence[ConvLayer]) -> bool:
    """Return whether these are all of a run's layers, and its input and output have like lines."""
    source = layers[0].source
    return len(layers) == len(run) and source == layers[-1].output and source.rows == 1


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


@dataclass(frozen=True)
class _Tiling:
    """Tiles for the first layers of a run, the cycles that they add, and their buffers' bytes."""

    kernels: tuple[Kernel, ...]
    lines: tuple[int, ...]
    cycles: float = 0
    buffer_bytes: int = 0


def _tilings(
    layers: Sequence[TiledLayer], target: Target, price: float
) -> Iterator[tuple[float, Fusion]]:
    """Yield the best fusion of the first two layers, of three and so on, and the cycles it adds.

    A buffer depends only on the tiles on either side, so the best is found layer by layer.
    """

    def cost(tiling: _Tiling) -> float:
        return tiling.cycles + price * tiling.buffer_bytes

    tilings: list[_Tiling] = []
    for index, (layer, choices) in enumerate(zip(layers, _line_choices(layers), strict=True)):
        earlier, tilings = tilings, []
        for lines in choices:
            positions = layer.positions(lines)
            kernel = choose_kernel(layer.conv, target, positions, layer.by_rows)
            tile_cycles = _TILE_CYCLES + layer.output.rows * kernel.overhead(layer.conv, positions)
            own = _Tiling((kernel,), (lines,), tile_cycles * layer.axis.count / lines)
            extended = (_extend(tiling, layers[index - 1], layer, own) for tiling in earlier)
            tilings.append(min(extended, key=cost, default=own))
        if index > 0:
            best = min(tilings, key=cost)
            yield best.cycles, Fusion(layers[: index + 1], best.kernels, best.lines)


def _extend(tiling: _Tiling, writer: TiledLayer, reader: TiledLayer, own: _Tiling) -> _Tiling:
    """Return a tiling with one more layer, and the buffer before that."""
    axis, written = reader.axis, tiling.lines[-1]
    read, line_bytes = own.lines[0] * axis.stride, writer.output.rows * writer.output.line_bytes
    kept = max(axis.extent - axis.stride, 0) + min(written, read) - gcd(written, read)
    lines = min(kept + max(written, read), axis.size)
    copying = _COPY_CYCLES_PER_BYTE * kept * line_bytes * (axis.size / max(written, read) - 1)
    in_place = (
        len(tiling.lines) > 1
        and is_drained(written, axis, own.lines[0])
        and writer.can_overwrite(tiling.kernels[-1])
    )
    return _Tiling(
        tiling.kernels + own.kernels,
        tiling.lines + own.lines,
        tiling.cycles + own.cycles + copying,
        tiling.buffer_bytes + (0 if in_place else lines * line_bytes),
    )


def _line_choices(layers: Sequence[TiledLayer]) -> list[list[int]]:
    """Return the lengths of tile to try for each layer: usual ones, and what the next one reads."""
    choices: list[list[int]] = []
    wanted: set[int] = set()
    for layer in reversed(layers):
        most = min(layer.axis.count, _USUAL_LINES[-1])
        choices.insert(0, sorted(n for n in {*_USUAL_LINES, *wanted} if n <= most))
        wanted = {lines * layer.axis.stride for lines in choices[0]}
    return choices

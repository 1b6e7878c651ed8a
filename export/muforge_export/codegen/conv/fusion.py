"""Depth-first fusion: which layers in a row run tile by tile, and how long their tiles are.

Shorter tiles need less RAM and more time. The two are weighed at a price in cycles for each byte,
such that a share of the layers' time is worth about the same share of the model's RAM.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import gcd, inf

from muforge_export.codegen.conv.kernel import Kernel
from muforge_export.codegen.conv.kernels import choose_kernel
from muforge_export.codegen.conv.layer import ConvLayer
from muforge_export.codegen.conv.tiles import Fusion, TiledLayer, is_drained
from muforge_export.codegen.step import Target

MOST_LAYERS = 8  # as in mf_fusion_params
_LEAST_SAVING_BYTES = 2048
# A smaller model gains little from being smaller still. Chips with Helium have more RAM.
_LEAST_RAM_BYTES = {"dsp": 16384, "portable": 16384, "helium": 32768}
_LEAST_ARENA_BYTES = 8192
_USUAL_LINES = (*range(1, 17), *range(24, 129, 8), 192, 256)
_LAYER_BYTES = 256  # What a layer must save to be worth the longer code that runs it in tiles.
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
    arena_bytes = max(memory.peak, _LEAST_ARENA_BYTES)
    ram_bytes = max(memory.model_input + arena_bytes, _LEAST_RAM_BYTES[target.isa], max(alone))
    price = sum(layer.positions * layer.position_cost for layer in run) / ram_bytes
    price *= _SIZE_PRICE if target.small else _PRICES[target.isa]

    def needs(fusion: Fusion) -> int:
        return max(memory.needs_fused(fusion), *alone[len(fusion.layers) :], memory.peak)

    def cost(fusion: Fusion) -> float:
        if (arena := needs(fusion)) > enough:
            return inf
        return _added_cycles(fusion) + price * (arena + _LAYER_BYTES * len(fusion.layers))

    pairs = []
    for by_rows in (True, False):
        layers = _link(run[:MOST_LAYERS], by_rows)
        # At the lower price, tiles grow into RAM that costs nothing.
        for pair in zip(*(_tilings(layers, target, p) for p in (price, price / 4)), strict=True):
            joined = joinable and _can_join(pair[0].layers, run)
            pairs.append([replace(fusion, joined=joined) for fusion in pair])
    if not pairs:
        return None
    best = min(_blends(*min(pairs, key=lambda pair: min(map(cost, pair)))), key=cost)
    return best if cost(best) < price * max(alone) else None


def _blends(short: Fusion, long: Fusion) -> Iterator[Fusion]:
    """Yield fusions whose first tiles are one's and whose others are the other's.

    Buffers that overlap can make one of these the best, which `_tilings` cannot see.
    """
    blends = {
        (*first.tile_lines[:cut], *rest.tile_lines[cut:]): (
            *first.kernels[:cut],
            *rest.kernels[cut:],
        )
        for first, rest in ((short, long), (long, short))
        for cut in range(len(short.layers))
    }
    return (replace(short, kernels=kernels, tile_lines=lines) for lines, kernels in blends.items())


def _added_cycles(fusion: Fusion) -> float:
    """Estimate the cycles that tiles add to the layers' own."""
    cycles = 0.0
    for work in fusion.schedule:
        layer, kernel = fusion.layers[work.layer], fusion.kernels[work.layer]
        kept_bytes = bool(work.drop) * work.write_to * layer.output.rows * layer.output.line_bytes
        cycles += _tile_cycles(layer, kernel, work.lines) + _COPY_CYCLES_PER_BYTE * kept_bytes
    return cycles


def _tile_cycles(layer: TiledLayer, kernel: Kernel, lines: int) -> int:
    overhead = kernel.overhead(layer.conv, layer.positions(lines)) if lines else 0
    return _TILE_CYCLES + layer.output.rows * overhead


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


def _tilings(layers: Sequence[TiledLayer], target: Target, price: float) -> Iterator[Fusion]:
    """Yield the best fusion of the first two layers, of three and so on.

    A buffer depends only on the tiles on either side, so the best is found layer by layer.
    """

    def cost(tiling: _Tiling) -> float:
        return tiling.cycles + price * tiling.buffer_bytes

    tilings: list[_Tiling] = []
    for index, (layer, choices) in enumerate(zip(layers, _line_choices(layers), strict=True)):
        earlier, tilings = tilings, []
        for lines in choices:
            kernel = choose_kernel(layer.conv, target, layer.positions(lines), layer.by_rows)
            cycles = _tile_cycles(layer, kernel, lines) * layer.axis.count / lines
            own = _Tiling((kernel,), (lines,), cycles)
            extended = (_extend(tiling, layers[index - 1], layer, own) for tiling in earlier)
            tilings.append(min(extended, key=cost, default=own))
        if index > 0:
            best = min(tilings, key=cost)
            yield Fusion(layers[: index + 1], best.kernels, best.lines)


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

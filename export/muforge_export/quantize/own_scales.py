"""Keeping the scales that a model came with, which training may have relied on.

An activation's own scale is a ROUND_TO layer. Weights have been made real numbers, and their scales
are found again as the steps of which they are whole multiples.
"""

from dataclasses import replace

import numpy as np

from muforge_export.arrays import Array, Interval
from muforge_export.network.layers import FloatGraph, Layer
from muforge_export.operators import Trait
from muforge_export.quantize.ranges import Ranges
from muforge_export.quantize.ties import tied

_WHOLE = 1e-3
_WEIGHTS_TRIED_FIRST = 48


def has_own_scales(network: FloatGraph) -> bool:
    return any(layer.op == "ROUND_TO" for layer in network.layers.values())


def settles_inputs(network: FloatGraph) -> bool:
    """Tell whether the model's own scales leave nothing to choose for any of its inputs."""
    return own_intervals(network).keys() >= set(network.inputs)


def own_intervals(network: FloatGraph) -> dict[str, Interval]:
    """Return the range of each tensor whose values are only ever used as the model rounds them."""
    intervals: dict[str, Interval] = {}
    for group in tied(network, Trait.SAME_SCALE) if has_own_scales(network) else ():
        names = [layer.name for layer in group]
        readers = (x for name in names for x in network.readers[name] if x.name not in names)
        wanted = {_interval(x) if x.op == "ROUND_TO" else None for x in readers}
        if len(wanted) == 1 and (interval := wanted.pop()) and not set(names) & set(network.kept):
            intervals |= dict.fromkeys(names, interval)
        elif rounded := [layer for layer in group if layer.op == "ROUND_TO"]:
            lows, highs = zip(*map(_interval, rounded), strict=True)
            if all(x.has(Trait.SAME_SCALE) or x.op in ("ROUND_TO", "CONSTANT") for x in group):
                intervals |= dict.fromkeys(names, (min(lows), max(highs)))
    return intervals


def with_own_scales(ranges: Ranges, network: FloatGraph) -> tuple[Ranges, set[str]]:
    """Return the ranges with those that the model has set, and the tensors that these settle."""
    own = own_intervals(network)
    sensitivity = ranges.sensitivity | dict.fromkeys(own.keys() & ranges.sensitivity.keys(), 0.0)
    return replace(ranges, int8=ranges.int8 | own, sensitivity=sensitivity), set(own)


def _interval(layer: Layer) -> Interval:
    scale, zero_point = layer.options["scale"], layer.options["zero_point"]
    return (-128 - zero_point) * scale, (127 - zero_point) * scale


def scales_of_weights(weights: Array) -> Array:
    """Return the scale at which each row of (outputs, weights) is int8, or 0 if there is none."""
    shared = _finest_steps(weights.reshape(1, -1))
    if shared[0] and weights.shape[1] > 1:
        return np.repeat(shared, len(weights))
    return _finest_steps(weights)


def _finest_steps(rows: Array) -> Array:
    rows = rows.astype(np.float64)
    peaks = np.maximum(np.abs(rows).max(axis=1), 1e-30)
    steps = np.zeros(len(rows))
    for count in range(128, 0, -1):
        open_rows = np.flatnonzero(steps == 0)
        for weights in (rows[:, :_WEIGHTS_TRIED_FIRST], rows):
            levels = weights[open_rows] / (peaks[open_rows, None] / count)
            fits = (np.abs(levels - np.rint(levels)) < _WHOLE) & (levels < 127.5)
            open_rows = open_rows[fits.all(axis=1)]
        steps[open_rows] = peaks[open_rows] / count
    return steps

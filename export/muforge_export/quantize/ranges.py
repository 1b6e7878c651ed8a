"""Choosing each tensor's range by the error that it causes at the network's output.

An error e in a tensor moves the output, along a random direction, by about gradient . e. So one
backward pass prices the rounding and the clipping of every tensor, whatever their number.
"""

from dataclasses import dataclass, replace

import numpy as np

from muforge_export.arrays import Array, Interval, flattened
from muforge_export.graph import Tensor
from muforge_export.network.evaluate import Trace
from muforge_export.network.layers import FloatGraph, Layer
from muforge_export.operators import Trait
from muforge_export.quantize.clipping import Sample, least_error, stretched
from muforge_export.quantize.scales import covering, fixed_scale
from muforge_export.quantize.ties import (
    possible_interval,
    tied,
    useful_intervals,
)

# Clipped scores would tie, and state may grow in a longer sequence. So these keep all that was seen
# and more.
_OUTPUT_HEADROOM = 1.25, 4.0
_CALLS_FOLLOWED = 8


@dataclass(frozen=True)
class Ranges:
    """By tensor: its range in int8 and in int16, the values seen, and its sensitivity.

    Sensitivity is the power of the error that int8 causes at the output, over that of its signal.
    """

    int8: dict[str, Interval]
    int16: dict[str, Interval]
    seen: dict[str, Interval]
    sensitivity: dict[str, float]


def signal_power(outputs: Array) -> float:
    """Return the power of the outputs' variation between windows, summed over the outputs."""
    variation = float(outputs.var(axis=0, dtype=np.float64).sum())
    return variation or float(np.square(outputs).sum() / len(outputs)) or 1.0


def min_max_ranges(trace: Trace) -> Ranges:
    """Return the ranges that a plain converter takes: all that was seen."""
    seen = {name: (float(x.min()), float(x.max())) for name, x in trace.values.items()}
    ranges = {}
    for group in tied(trace.network, Trait.SAME_SCALE):
        counted = [t.name for t in group if not trace.network.clamp_after(t)]
        ranges.update(dict.fromkeys((t.name for t in group), _hull([seen[n] for n in counted])))
    return Ranges(ranges, ranges, seen, {})


def measure_ranges(trace: Trace, importance: Array | None = None) -> Ranges:
    """Return the ranges of least error, and what each tensor still costs in int8.

    `importance` weighs the errors of each window's outputs. By default all are weighed alike.
    """
    network = trace.network
    direction = np.random.default_rng(0).choice([-1.0, 1.0], trace.outputs.shape)
    if importance is None:
        direction /= np.sqrt(signal_power(trace.outputs))
    else:
        direction *= importance
    with np.errstate(all="ignore"):
        gradients = trace.gradients(direction, _later_calls(trace, direction))
    useful = useful_intervals(network)
    ranges = Ranges({}, {}, {}, {})
    for group in tied(network, Trait.SAME_SCALE):
        values = {t.name: flattened(np.clip(trace.values[t.name], *useful[t.name])) for t in group}
        ranges.seen.update({name: (float(x.min()), float(x.max())) for name, x in values.items()})
        samples = {
            t.name: Sample(values[t.name], flattened(np.nan_to_num(gradients[t.name])))
            for t in group
            if not t.has(Trait.COPIES)
        }
        seen = _hull([ranges.seen[name] for name in values])
        sources = (t for t in group if not t.has(Trait.SAME_SCALE))
        possible = _hull([possible_interval(t, useful) for t in sources])
        if group[-1].op == "CONSTANT":
            int8 = int16 = seen
        elif any(name in network.kept for name in values):
            int8, int16 = (stretched(seen, factor, possible) for factor in _OUTPUT_HEADROOM)
        else:
            int8, int16 = least_error(list(samples.values()), possible)
        ranges.int8.update(dict.fromkeys(values, int8))
        ranges.int16.update(dict.fromkeys(values, int16))
        for name, sample in samples.items():
            ranges.sensitivity[name] = _sensitivity(network.layers[name], int8, sample)
    return ranges


def _later_calls(trace: Trace, direction: Array) -> list[Array]:
    """Estimate the gradient of later calls' outputs for the state, as if each were this one."""
    of_state: list[Array] = []
    for _ in range(_CALLS_FOLLOWED if trace.network.state else 0):
        found = trace.gradients(direction, of_state)
        of_state = [np.nan_to_num(found[read]) for read, _ in trace.network.state]
    return of_state


def without_clipping(ranges: Ranges, network: FloatGraph) -> Ranges:
    """Return the ranges with those of int16 widened to all that was seen."""
    int16: dict[str, Interval] = {}
    for group in tied(network, Trait.SAME_SCALE):
        names = [layer.name for layer in group]
        whole = _hull([ranges.int16[names[0]], *(ranges.seen[name] for name in names)])
        int16 |= dict.fromkeys(names, whole)
    return replace(ranges, int16=int16)


def _hull(intervals: list[Interval]) -> Interval:
    return min(low for low, _ in intervals), max(high for _, high in intervals)


def _sensitivity(layer: Layer, interval: Interval, sample: Sample) -> float:
    x, fixed = sample.values, fixed_scale(layer.record, "int8")
    tensor = Tensor(layer.name, (), "int8", fixed or covering(interval, "int8"))
    shifts = np.einsum("ij,ij->i", sample.gradient, tensor.dequantize(tensor.quantize(x)) - x)
    return float(np.minimum(np.square(shifts, dtype=np.float64), 1).mean())

"""One quantization of a network: its weights, its ranges and its types."""

from collections.abc import Callable, Set
from dataclasses import dataclass

import numpy as np

from muforge_export.arrays import Array
from muforge_export.errors import ModelError
from muforge_export.network.evaluate import Trace, evaluate_packed
from muforge_export.network.layers import FloatGraph
from muforge_export.operators import Trait
from muforge_export.quantize.equalise import equalise
from muforge_export.quantize.integer import Emitter
from muforge_export.quantize.measure import Measured, measure
from muforge_export.quantize.mixed_precision import GOAL_DB, Promotion, choose_int16, floor_for
from muforge_export.quantize.own_scales import with_own_scales
from muforge_export.quantize.ranges import measure_ranges, min_max_ranges, without_clipping
from muforge_export.quantize.weights import (
    Rounded,
    centre_output,
    round_convolutions,
    round_to_nearest,
    split_poor_convolutions,
)

# Weights add noise too, so the measured ratio may fall this far short of the floor.
MARGIN_DB = 2.0
_LARGEST = 1e37  # A range that holds more would overflow float32.


@dataclass(frozen=True)
class Attempt:
    """`promoted` says why tensors are int16, and is None if all were given one type."""

    measured: Measured
    sensitivity: dict[str, float]
    promoted: dict[str, Promotion] | None


@dataclass(frozen=True)
class Care:
    """For a network that the usual way fails: every window and every output counts alike.

    `importance` weighs the outputs' errors, as (windows, outputs). Weights are rounded on the
    `ordinary` windows. With `utmost`, all is int16 and every convolution is split.
    With `unclipped`, ranges hold all that was seen: a saturated activation has no gradient, and so
    hides what clipping before it costs.
    """

    importance: Array
    ordinary: Array
    utmost: bool = False
    unclipped: bool = False


def traced(network: FloatGraph, windows: Array) -> Trace:
    """Evaluate the network, and refuse one whose tensors are not all finite."""
    trace = evaluate_packed(network, windows)
    for name, values in trace.values.items():
        if not np.abs(values).max() < _LARGEST:
            layer = network.layers[name]
            cure = (
                "In integers, a logarithm, root or divisor needs positive values: clamp them."
                if layer.has(Trait.REFUSES_NEGATIVE | Trait.STEEP_AT_ZERO)
                else "Check that the windows are scaled as in training."
            )
            raise ModelError(
                f"Node {layer.origin} is not finite on the calibration windows. {cure}"
            )
    return trace


def quantize_plainly(trace: Trace, raw: Array) -> Measured:
    """Return what a plain converter makes of the `raw` windows."""
    network = trace.network
    same = np.array_equal(trace.windows, raw)
    ranges = min_max_ranges(trace if same else traced(network, raw))
    convolutions = (layer for layer in network.layers.values() if layer.op == "CONV")
    rounded = {layer.name: round_to_nearest(layer.conv) for layer in convolutions}
    return measure(Emitter(network, ranges, set(), rounded), trace)


def quantize_traced(trace: Trace, activations: str, care: Care | None = None) -> Attempt:
    """Quantize a network on the windows of its trace."""
    windows, importance = trace.windows, care.importance if care else None
    utmost = bool(care and care.utmost)
    trace = traced(equalise(trace, spare_windows=not care), windows)
    rounded = _rounded(trace, care)
    if activations != "int8":
        split = split_poor_convolutions(trace.network, rounded, every=utmost)
        if split is not trace.network:
            trace = traced(split, windows)
            rounded = _rounded(trace, care)
    network, ranges = trace.network, measure_ranges(trace, importance)
    if care and care.unclipped:
        ranges = without_clipping(ranges, network)
    ranges, settled = with_own_scales(ranges, network)

    def build(promoted: Set[str]) -> Measured:
        int16 = promoted - settled
        first = measure(Emitter(network, ranges, int16, rounded), trace, importance)
        centred = rounded if settled else centre_output(network, rounded, first.errors)
        if centred is rounded:
            return first
        return measure(Emitter(network, ranges, int16, centred), trace, importance)

    if activations == "auto" and not utmost:
        chosen, promoted = _promote_as_needed(network, ranges.sensitivity, build)
        return Attempt(chosen, ranges.sensitivity, promoted)
    all_or_none = set(() if activations == "int8" else network.layers)
    return Attempt(build(all_or_none), ranges.sensitivity, None)


def _rounded(trace: Trace, care: Care | None) -> dict[str, Rounded]:
    return round_convolutions(evaluate_packed(trace.network, care.ordinary) if care else trace)


def _promote_as_needed(
    network: FloatGraph, sensitivity: dict[str, float], build: Callable[[Set[str]], Measured]
) -> tuple[Measured, dict[str, Promotion]]:
    """Sensitivity is an estimate, so check in LiteRT and promote more while that falls short."""
    floor_db = floor_for(network)
    promoted = choose_int16(network, sensitivity, floor_db)
    best = build(promoted.keys())
    for higher_db in ((floor_db + GOAL_DB) / 2, GOAL_DB, np.inf):
        if best.snr_db >= floor_db - MARGIN_DB:
            break
        more = choose_int16(network, sensitivity, higher_db)
        if (
            more.keys() != promoted.keys()
            and (tried := build(more.keys())).snr_db > best.snr_db + 1
        ):
            best, promoted = tried, more
    return best, promoted

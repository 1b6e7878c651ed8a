"""The steps of quantization, in order."""

from collections.abc import Callable, Set

import numpy as np
import onnx

from muforge_export.arrays import Array
from muforge_export.errors import ModelError
from muforge_export.network.evaluate import Trace, evaluate
from muforge_export.network.layers import FloatGraph
from muforge_export.onnx_import import fit_windows, lower_onnx, run_float
from muforge_export.operators import Trait
from muforge_export.quantize.calibration import affordable, without_artefacts
from muforge_export.quantize.equalise import equalise
from muforge_export.quantize.integer import Emitter
from muforge_export.quantize.measure import Measured, measure
from muforge_export.quantize.ranges import measure_ranges, min_max_ranges
from muforge_export.quantize.result import Quantized
from muforge_export.quantize.weights import (
    Rounded,
    centre_output,
    round_filters,
    round_to_nearest,
    split_poor_filters,
)
from muforge_export.quantize.widths import GOAL_DB, Widening, choose_widths, floor_for
from muforge_export.rewrites import simplify

ACTIVATIONS = ("auto", "int8", "int16")
_CHECKED_WINDOWS = 4
_TOLERANCE = 0.01
# Weights add noise too, so the measured ratio may fall this far short of the floor.
_MARGIN_DB = 2.0


def quantize_onnx(model: onnx.ModelProto, windows: Array, activations: str = "auto") -> Quantized:
    """Quantize a model on calibration windows, shaped (windows, *input shape less its batch)."""
    if activations not in ACTIVATIONS:
        raise ModelError(f"activations is {activations!r}. Choose from {', '.join(ACTIVATIONS)}.")
    given = fit_windows(model, windows)
    imported = lower_onnx(model, given.shape[1:])
    network = simplify(imported)
    clean = without_artefacts(given)
    sample = affordable(clean, network)
    plain, equalised = _plain_and_equalised(network, sample, affordable(given, network))
    trace, filters = _with_rounded_filters(equalised, sample, may_split=activations != "int8")
    _check_against_runtime(model, sample, trace)
    ranges = measure_ranges(trace)

    def build(wide: Set[str]) -> Measured:
        first = measure(Emitter(trace.network, ranges, wide, filters), trace)
        centred = centre_output(trace.network, filters, first.errors)
        if centred is filters:
            return first
        return measure(Emitter(trace.network, ranges, wide, centred), trace)

    if activations == "auto":
        chosen, widened = _widen_as_needed(trace.network, ranges.damage, build)
    else:
        chosen, widened = build(set(trace.network.layers if activations == "int16" else ())), None
    summary = {
        "activations": activations,
        "windows": {"given": len(given), "artefacts": len(given) - len(clean), "used": len(sample)},
        "macs": {"onnx": imported.macs, "rewritten": trace.network.macs},
    }
    return Quantized(chosen, plain, ranges.damage, widened, summary)


def _plain_and_equalised(
    network: FloatGraph, sample: Array, raw: Array
) -> tuple[Measured, FloatGraph]:
    """Return what a plain converter makes of the `raw` windows, and the equalised network."""
    trace = _run(network, sample)
    ranges = min_max_ranges(trace if np.array_equal(sample, raw) else _run(network, raw))
    convolutions = (layer for layer in network.layers.values() if layer.op == "CONV")
    filters = {layer.name: round_to_nearest(layer.filter) for layer in convolutions}
    return measure(Emitter(network, ranges, set(), filters), trace), equalise(trace)


def _with_rounded_filters(
    network: FloatGraph, sample: Array, may_split: bool
) -> tuple[Trace, dict[str, Rounded]]:
    trace = _run(network, sample)
    filters = round_filters(trace)
    split = split_poor_filters(network, filters) if may_split else network
    return (trace, filters) if split is network else _with_rounded_filters(split, sample, False)


def _widen_as_needed(
    network: FloatGraph, damage: dict[str, float], build: Callable[[Set[str]], Measured]
) -> tuple[Measured, dict[str, Widening] | None]:
    """The damage is an estimate, so check it in LiteRT and widen more while that falls short."""
    floor_db = floor_for(network)
    widened = choose_widths(network, damage, floor_db)
    best = build(widened.keys())
    for higher_db in ((floor_db + GOAL_DB) / 2, GOAL_DB, np.inf):
        if best.snr_db >= floor_db - _MARGIN_DB:
            break
        wider = choose_widths(network, damage, higher_db)
        if (
            wider.keys() != widened.keys()
            and (tried := build(wider.keys())).snr_db > best.snr_db + 1
        ):
            best, widened = tried, wider
    return best, widened


def _run(network: FloatGraph, windows: Array) -> Trace:
    """Evaluate the network, and refuse one whose tensors are not all finite."""
    trace = evaluate(network, windows)
    for name, values in trace.values.items():
        if not np.isfinite(values).all():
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


def _check_against_runtime(model: onnx.ModelProto, windows: Array, trace: Trace) -> None:
    expected = run_float(model, windows[:_CHECKED_WINDOWS]).ravel()
    found = trace.output[:_CHECKED_WINDOWS].ravel()
    tolerance = _TOLERANCE * np.abs(trace.output).max()
    if found.shape != expected.shape or not np.abs(found - expected).max() <= tolerance:
        raise ModelError(
            "The imported network does not give ONNX Runtime's outputs. Export the model in eval "
            "mode with a batch of 1; if it is so already, please report this with the model."
        )

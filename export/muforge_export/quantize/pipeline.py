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
from muforge_export.quantization_record import MacCounts, QuantizationRecord, WindowCounts
from muforge_export.quantize.calibration import affordable, without_artefacts
from muforge_export.quantize.equalise import equalise
from muforge_export.quantize.integer import Emitter
from muforge_export.quantize.measure import Measured, measure
from muforge_export.quantize.mixed_precision import GOAL_DB, Promotion, choose_int16, floor_for
from muforge_export.quantize.ranges import measure_ranges, min_max_ranges
from muforge_export.quantize.result import Quantized, tensor_records
from muforge_export.quantize.weights import (
    Rounded,
    centre_output,
    round_convolutions,
    round_to_nearest,
    split_poor_convolutions,
)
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
    trace, rounded = _with_rounded_weights(equalised, sample, may_split=activations != "int8")
    _check_against_runtime(model, sample, trace)
    ranges = measure_ranges(trace)

    def build(int16: Set[str]) -> Measured:
        first = measure(Emitter(trace.network, ranges, int16, rounded), trace)
        centred = centre_output(trace.network, rounded, first.errors)
        if centred is rounded:
            return first
        return measure(Emitter(trace.network, ranges, int16, centred), trace)

    if activations == "auto":
        chosen, promoted = _promote_as_needed(trace.network, ranges.sensitivity, build)
    else:
        chosen, promoted = build(set(trace.network.layers if activations == "int16" else ())), None
    record = QuantizationRecord(
        activations,
        WindowCounts(given=len(given), artefacts=len(given) - len(clean), used=len(sample)),
        MacCounts(onnx=imported.macs, rewritten=trace.network.macs),
        chosen.snr_db,
        plain.snr_db,
        tensor_records(chosen, plain, ranges.sensitivity, promoted),
    )
    return Quantized(chosen.graph, plain.graph, record)


def _plain_and_equalised(
    network: FloatGraph, sample: Array, raw: Array
) -> tuple[Measured, FloatGraph]:
    """Return what a plain converter makes of the `raw` windows, and the equalised network."""
    trace = _run(network, sample)
    ranges = min_max_ranges(trace if np.array_equal(sample, raw) else _run(network, raw))
    convolutions = (layer for layer in network.layers.values() if layer.op == "CONV")
    rounded = {layer.name: round_to_nearest(layer.conv) for layer in convolutions}
    return measure(Emitter(network, ranges, set(), rounded), trace), equalise(trace)


def _with_rounded_weights(
    network: FloatGraph, sample: Array, may_split: bool
) -> tuple[Trace, dict[str, Rounded]]:
    trace = _run(network, sample)
    rounded = round_convolutions(trace)
    split = split_poor_convolutions(network, rounded) if may_split else network
    return (trace, rounded) if split is network else _with_rounded_weights(split, sample, False)


def _promote_as_needed(
    network: FloatGraph, sensitivity: dict[str, float], build: Callable[[Set[str]], Measured]
) -> tuple[Measured, dict[str, Promotion] | None]:
    """Sensitivity is an estimate, so check in LiteRT and promote more while that falls short."""
    floor_db = floor_for(network)
    promoted = choose_int16(network, sensitivity, floor_db)
    best = build(promoted.keys())
    for higher_db in ((floor_db + GOAL_DB) / 2, GOAL_DB, np.inf):
        if best.snr_db >= floor_db - _MARGIN_DB:
            break
        more = choose_int16(network, sensitivity, higher_db)
        if (
            more.keys() != promoted.keys()
            and (tried := build(more.keys())).snr_db > best.snr_db + 1
        ):
            best, promoted = tried, more
    return best, promoted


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
    found = trace.outputs[:_CHECKED_WINDOWS].ravel()
    tolerance = _TOLERANCE * np.abs(trace.outputs).max()
    if found.shape != expected.shape or not np.abs(found - expected).max() <= tolerance:
        raise ModelError(
            "The imported network does not give ONNX Runtime's outputs. Export the model in eval "
            "mode with a batch of 1; if it is so already, please report this with the model."
        )

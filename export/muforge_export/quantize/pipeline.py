"""The steps of quantization, in order."""

import numpy as np
import onnx

from muforge_export.arrays import Array, flattened
from muforge_export.errors import ModelError
from muforge_export.fidelity import Task, meaning_of
from muforge_export.onnx_import import (
    fit_windows,
    is_quantized,
    lower_onnx,
    output_names,
    run_float,
    with_state,
)
from muforge_export.quantization_record import MacCounts, QuantizationRecord, WindowCounts
from muforge_export.quantize.attempt import quantize_plainly, traced
from muforge_export.quantize.calibration import affordable
from muforge_export.quantize.feature_scales import with_named_outputs, with_scaled_ends
from muforge_export.quantize.own_scales import settles_inputs
from muforge_export.quantize.result import Quantized, tensor_records
from muforge_export.quantize.search import Search, ordinary_sample
from muforge_export.rewrites import simplify

ACTIVATIONS = ("auto", "int8", "int16")
_CHECKED_WINDOWS = 4
_TOLERANCE = 0.01
# One value that is rounded the other way moves all that follow it.
_TOLERANCE_IF_QUANTIZED = 0.3


def quantize_onnx(
    model: onnx.ModelProto,
    windows: Array,
    activations: str = "auto",
    task: Task = "unknown",
    frugal: bool = False,
    *,
    sequence: int = 0,
    labelled: int = 0,
) -> Quantized:
    """Quantize a model on calibration windows, shaped (windows, *input shape less its batch).

    If `frugal`, either end keeps one scale, and only a changed artefact starts a further try.
    Several inputs lie side by side, and `task` is that of output number `labelled`. For a model
    with state the windows are calls, in sequences of `sequence` or else in one.
    """
    if activations not in ACTIVATIONS:
        raise ModelError(f"activations is {activations!r}. Choose from {', '.join(ACTIVATIONS)}.")
    inputs = fit_windows(model, windows)
    imported = lower_onnx(model, inputs.shape[1:])
    network = simplify(imported)
    given = with_state(model, inputs, sequence)
    sample = ordinary_sample(given, network)
    trace = traced(network, given[sample])
    plain = quantize_plainly(trace, affordable(given, network))
    outputs = flattened(run_float(model, inputs, sequence))
    _check_against_runtime(outputs, sample, trace.outputs, is_quantized(model))

    meaning = meaning_of(plain.graph, outputs, task, labelled)
    search = Search(network, given, outputs, meaning, activations, sequence)
    best = search.best(trace, frugal or settles_inputs(network))
    chosen = best.attempt.measured
    ends = {"input": best.form.of_inputs, "output": best.form.of_outputs}
    record = QuantizationRecord(
        activations,
        WindowCounts(len(given), best.left_out, best.used, best.changed),
        MacCounts(onnx=imported.macs, rewritten=chosen.emitter.network.macs),
        chosen.snr_db,
        plain.snr_db,
        tensor_records(best.attempt, plain, activations),
        feature_scales=tuple(end for end, scales in ends.items() if scales),
        own_scales=sum(layer.op == "ROUND_TO" for layer in network.layers.values()),
    )
    named = with_named_outputs(chosen.graph, output_names(model))
    return Quantized(with_scaled_ends(named, *ends.values()), plain.graph, record, best)


def check_quantizable(model: onnx.ModelProto, windows: Array) -> None:
    """Refuse a model that cannot be imported, or is then not finite on the windows."""
    given = fit_windows(model, windows)
    network = simplify(lower_onnx(model, given.shape[1:]))
    traced(network, affordable(with_state(model, given), network))


def _check_against_runtime(outputs: Array, sample: Array, found: Array, rounds: bool) -> None:
    if broken := np.flatnonzero(~np.isfinite(outputs).all(axis=1)).tolist():
        raise ModelError(
            f"The model's output is not finite on {len(broken)} calibration windows. Check that "
            "they are scaled as in training."
        )
    expected = outputs[sample[:_CHECKED_WINDOWS]]
    tolerance = (_TOLERANCE_IF_QUANTIZED if rounds else _TOLERANCE) * np.abs(found).max()
    found = found[:_CHECKED_WINDOWS]
    if found.shape != expected.shape or not np.abs(found - expected).max() <= tolerance:
        raise ModelError(
            "The imported network does not give ONNX Runtime's outputs. Export the model in eval "
            "mode with a batch of 1; if it is so already, please report this with the model."
        )

"""The steps of quantization, in order."""

import numpy as np
import onnx

from muforge_export.arrays import Array, flattened
from muforge_export.errors import ModelError
from muforge_export.fidelity import Meaning, Task, gives_probabilities
from muforge_export.onnx_import import fit_windows, lower_onnx, run_float
from muforge_export.quantization_record import MacCounts, QuantizationRecord, WindowCounts
from muforge_export.quantize.attempt import quantize_plainly, traced
from muforge_export.quantize.calibration import affordable
from muforge_export.quantize.result import Quantized, tensor_records
from muforge_export.quantize.search import Search, ordinary_sample
from muforge_export.rewrites import simplify

ACTIVATIONS = ("auto", "int8", "int16")
_CHECKED_WINDOWS = 4
_TOLERANCE = 0.01


def quantize_onnx(
    model: onnx.ModelProto,
    windows: Array,
    activations: str = "auto",
    task: Task = "unknown",
    frugal: bool = False,
) -> Quantized:
    """Quantize a model on calibration windows, shaped (windows, *input shape less its batch).

    If `frugal`, either end keeps one scale, and only a changed artefact starts a further try.
    """
    if activations not in ACTIVATIONS:
        raise ModelError(f"activations is {activations!r}. Choose from {', '.join(ACTIVATIONS)}.")
    given = fit_windows(model, windows)
    imported = lower_onnx(model, given.shape[1:])
    network = simplify(imported)
    sample = ordinary_sample(given, network)
    trace = traced(network, given[sample])
    plain = quantize_plainly(trace, affordable(given, network))
    outputs = flattened(run_float(model, given))
    _check_against_runtime(outputs, sample, trace.outputs)

    meaning = Meaning(task, gives_probabilities(plain.graph, outputs))
    best = Search(network, given, outputs, meaning, activations).best(trace, frugal)
    chosen, ends = (
        best.attempt.measured,
        {"input": best.form.of_input, "output": best.form.of_output},
    )
    record = QuantizationRecord(
        activations,
        WindowCounts(len(given), best.left_out, best.used, best.changed),
        MacCounts(onnx=imported.macs, rewritten=chosen.emitter.network.macs),
        chosen.snr_db,
        plain.snr_db,
        tensor_records(best.attempt, plain, activations),
        feature_scales=tuple(end for end, scales in ends.items() if scales),
    )
    return Quantized(best.graph, plain.graph, record, best)


def check_quantizable(model: onnx.ModelProto, windows: Array) -> None:
    """Refuse a model that cannot be imported, or is then not finite on the windows."""
    given = fit_windows(model, windows)
    network = simplify(lower_onnx(model, given.shape[1:]))
    traced(network, affordable(given, network))


def _check_against_runtime(outputs: Array, sample: Array, found: Array) -> None:
    if broken := np.flatnonzero(~np.isfinite(outputs).all(axis=1)).tolist():
        raise ModelError(
            f"The model's output is not finite on {len(broken)} calibration windows. Check that "
            "they are scaled as in training."
        )
    expected, tolerance = outputs[sample[:_CHECKED_WINDOWS]], _TOLERANCE * np.abs(found).max()
    found = found[:_CHECKED_WINDOWS]
    if found.shape != expected.shape or not np.abs(found - expected).max() <= tolerance:
        raise ModelError(
            "The imported network does not give ONNX Runtime's outputs. Export the model in eval "
            "mode with a batch of 1; if it is so already, please report this with the model."
        )

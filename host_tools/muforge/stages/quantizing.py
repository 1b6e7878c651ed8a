"""Export's first half: the .tflite, and what it and its float form give on the test windows."""

from typing import Any

import numpy as np

from muforge.console import say
from muforge.errors import InputError
from muforge.manifest import ImportedManifest
from muforge.reporting.outputs import Outputs
from muforge.reporting.verdict import advice, caveats, clear_losses
from muforge.run_folder import Draft
from muforge.stages.source import Source
from muforge_export.arrays import flattened
from muforge_export.graph import TfliteGraph
from muforge_export.quantization_record import Culprit, QuantizationRecord
from muforge_export.tflite.read import read_tflite
from muforge_export.tflite.reference import run_on_reals


def write_tflite(draft: Draft, model: Source, activations: str, prefix: str) -> TfliteGraph:
    """Write the .tflite and the host's outputs, and warn of whatever `verify` will fail."""
    windows, tflite, quantized = model.windows, model.tflite, None
    test = windows.test, windows.sequence
    by_model: dict[str, Any] = {}
    if model.float_outputs is not None:
        by_model["float"] = model.float_outputs
    if tflite is None:
        from muforge_export.onnx_import import run_float
        from muforge_export.quantize import quantize_onnx

        say(f"Quantizing on {len(windows.calibration)} calibration windows.")
        # A decoder is sized for its chip, and its stream takes one scale at either end.
        frugal = not isinstance(model.manifest, ImportedManifest)
        quantized = quantize_onnx(
            model.onnx,
            windows.calibration,
            activations,
            windows.kind,
            frugal,
            sequence=windows.calibration_sequence,
            labelled=windows.labelled,
        )
        draft.write_json("quantization.json", quantized.record)
        _tell_choices(quantized.record, prefix)
        tflite = quantized.tflite
        by_model["float"] = flattened(run_float(model.onnx, *test))
        by_model["plain"] = run_on_reals(quantized.plain_tflite, *test)
    elif activations != "auto" and (activations != "int8" or model.float_outputs is None):
        raise InputError("This model is quantized already, so leave --activations out.")
    _refuse_broken(by_model.get("float"))
    by_model["quantized"] = run_on_reals(tflite, *test)
    (draft.path / "model.tflite").write_bytes(tflite)
    np.savez(draft.path / "outputs.npz", **by_model)

    graph = read_tflite(tflite)
    outputs = Outputs.of(by_model, windows, graph)
    if losses := clear_losses(outputs, model.manifest.classes):
        culprit = _culprit(model, quantized, outputs)
        if culprit:
            draft.write_json("culprit.json", culprit)
        cure = advice(culprit, activations, ours=quantized is not None)
        say(f"warning: `muforge verify` will fail. {' '.join(losses)} {cure}", style="yellow")
    for caveat in caveats(outputs):
        say(f"The verdict will say: {caveat}.", style="yellow")
    return graph


def _tell_choices(record: QuantizationRecord, prefix: str) -> None:
    if record.own_scales:
        say(f"The model's own scales are kept, for {record.own_scales} tensors and their weights.")
    for end in record.feature_scales:
        function = "quantize" if end == "input" else "dequantize"
        say(f"The {end} is scaled feature by feature: in firmware, call {prefix}_{function}.")
    if lost := record.windows.lost:
        say(
            f"warning: {lost} of the calibration windows are too large to hold together with the "
            "others, and such windows will not give float's output. Unless they are artefacts, "
            "scale or clip them inside the model, or try --activations int16.",
            style="yellow",
        )


def _refuse_broken(outputs: Any) -> None:
    if outputs is not None and (broken := np.flatnonzero(~np.isfinite(outputs).all(1)).tolist()):
        raise InputError(
            f"The float model's output is not finite on {len(broken)} of the test windows, the "
            f"first being number {broken[0]}. Remove those windows."
        )


def _culprit(model: Source, quantized: Any, outputs: Outputs) -> Culprit | None:
    from muforge_export.onnx_import import fit_windows, with_state
    from muforge_export.quantize.culprit import find_culprit, first_noisy_tensor

    test, exact, found = model.windows.test, *map(outputs.by_model.get, ("float", "quantized"))
    if quantized is not None:
        assert exact is not None and found is not None
        test = with_state(model.onnx, fit_windows(model.onnx, test), model.windows.sequence)
        return find_culprit(quantized.candidate, test, exact, found, outputs.meaning)
    if model.float_tflite and model.tflite:
        return first_noisy_tensor(model.float_tflite, model.tflite, test)
    if model.run and "culprit.json" in model.run.manifest.files["export"]:
        return model.run.read("culprit.json", Culprit)
    return None

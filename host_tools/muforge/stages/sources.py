"""What `export` starts from: a run folder, a model file, or a model that is loaded in Python.

Each kind is imported when it is met, so that a quantized .tflite needs neither ONNX nor torch.
"""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from muforge.errors import InputError
from muforge.manifest import ImportedManifest
from muforge.run_folder import RunFolder
from muforge.stages.source import Source, UserData, refuse_calibration, thinned
from muforge.windows import Windows


def open_source(model: Any, given: UserData) -> Source:
    """Read a model and its windows, refusing whatever is wrong with either."""
    if not isinstance(model, str | PathLike):
        return _from_object(model, given)
    path = Path(model)
    if path.is_dir():
        run = RunFolder(path)
        return replace(_from_run(run, given), run=run)
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a run folder or a model file.")
    match path.suffix.lower():
        case ".onnx":
            from muforge.stages.onnx_source import from_onnx
            from muforge_export.onnx_import import load_onnx

            return from_onnx(path, load_onnx(path), given)
        case ".tflite" | ".lite":
            from muforge.stages.tflite_source import from_tflite

            return from_tflite(path, given)
        case ".keras" | ".h5" | ".hdf5":
            from muforge.stages.keras_source import from_keras

            return from_keras(path, given)
    raise InputError(
        f"{path} is not a run folder, nor a .onnx, .tflite, .keras or .h5 file. For a PyTorch "
        "model, use torch.onnx.export, or pass the module to muforge.export in Python."
    )


def _from_object(model: Any, given: UserData) -> Source:
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(model).__mro__}
    if ("keras", "Model") in kinds:
        from muforge.stages.keras_source import from_keras

        return from_keras(model, given)
    if ("torch", "Module") in kinds:
        from muforge.stages.torch_source import from_module

        return from_module(model, given)
    raise InputError(
        f"Cannot export a {type(model).__name__}. Give a path, a torch.nn.Module or a keras.Model."
    )


def _from_run(run: RunFolder, given: UserData) -> Source:
    run.require("export" if isinstance(run.manifest, ImportedManifest) else "train")
    if given.test is not None or given.labels is not None or given.classes or given.state:
        raise InputError(
            f"{run.path} keeps its own test windows, classes and state. To measure its model on "
            "others, export its model.onnx or model.tflite with --test into a new --out folder."
        )
    windows = Windows.load(run.path)
    if not (run.path / "model.onnx").exists():
        refuse_calibration(run.path, given)
        tflite = (run.path / "model.tflite").read_bytes()
        with np.load(run.path / "outputs.npz") as outputs:
            exact = outputs.get("float")
        return Source(run.manifest, windows, tflite=tflite, float_outputs=exact)
    from muforge.stages.onnx_source import read_for
    from muforge_export.onnx_import import load_onnx, run_float

    model = load_onnx(run.path / "model.onnx")
    if given.calibrate is not None:
        calls = read_for(model, given.calibrate, "--calibrate", windows.test.shape[1:])
        calibration, sequence = thinned(calls, run_float(model, *calls))
        windows = replace(windows, calibration=calibration, calibration_sequence=sequence)
    return Source(run.manifest, windows, onnx=model)

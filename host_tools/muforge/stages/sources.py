"""What `export` starts from: a run folder, a model file or a PyTorch module."""

from dataclasses import dataclass, replace
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge.console import say
from muforge.errors import InputError
from muforge.manifest import FORMAT, ImportedManifest
from muforge.run_folder import AnyManifest, RunFolder
from muforge.versions import versions
from muforge.windows import (
    MOST_CALIBRATION_WINDOWS,
    ArraySource,
    Windows,
    any_shape,
    read_labels,
    read_targets,
    read_windows,
    spread,
)
from muforge_export.errors import ModelError
from muforge_export.fidelity import Task, differing_windows, guess_task
from muforge_export.graph import Tensor
from muforge_export.tflite.checks import load_tflite
from muforge_export.tflite.read import read_tflite

_SEEDED_INPUTS = 32
_MOST_SATURATED = 0.25


@dataclass(frozen=True)
class UserData:
    """The arrays and names that come with a user's model."""

    calibrate: ArraySource | None = None
    test: ArraySource | None = None
    labels: ArraySource | None = None
    classes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Source:
    """A float ONNX model or a .tflite, its windows, and what `run.json` says about them."""

    manifest: AnyManifest
    windows: Windows
    onnx: Any = None
    tflite: bytes | None = None
    # Of a .tflite that TensorFlow made for muforge: its float form, and that on the test windows.
    float_tflite: bytes | None = None
    float_outputs: NDArray[np.float32] | None = None
    run: RunFolder | None = None  # if it comes from one


def open_source(model: Any, given: UserData) -> Source:
    """Read a model and its windows, refusing whatever is wrong with either."""
    if not isinstance(model, str | PathLike):
        return _from_module(model, given)
    path = Path(model)
    if path.is_dir():
        run = RunFolder(path)
        return replace(_from_run(run, given), run=run)
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a run folder or a model file.")
    readers = {".onnx": _from_onnx, ".tflite": _from_tflite, ".keras": _from_keras}
    if path.suffix.lower() not in readers:
        raise InputError(
            f"{path} is not a run folder, nor a .onnx, .tflite or .keras file. For a PyTorch "
            "model, use torch.onnx.export, or pass the module to muforge.export in Python."
        )
    return readers[path.suffix.lower()](path, given)


def _from_run(run: RunFolder, given: UserData) -> Source:
    run.require("export" if isinstance(run.manifest, ImportedManifest) else "train")
    if given.test is not None or given.labels is not None or given.classes:
        raise InputError(
            f"{run.path} keeps its own test windows and classes. To measure its model on others, "
            "export its model.onnx or model.tflite with --test into a new --out folder."
        )
    windows = Windows.load(run.path)
    if not (run.path / "model.onnx").exists():
        _refuse_calibration(run.path, given)
        tflite = (run.path / "model.tflite").read_bytes()
        with np.load(run.path / "outputs.npz") as outputs:
            exact = outputs.get("float")
        return Source(run.manifest, windows, tflite=tflite, float_outputs=exact)
    from muforge_export.onnx_import import load_onnx, run_float

    model = load_onnx(run.path / "model.onnx")
    if given.calibrate is not None:
        shape = (1, *windows.test.shape[1:])
        calibration = read_windows(given.calibrate, shape, "--calibrate")
        windows = replace(windows, calibration=_thinned(calibration, run_float(model, calibration)))
    return Source(run.manifest, windows, onnx=model)


def _from_onnx(path: Path, given: UserData) -> Source:
    from muforge_export.onnx_import import load_onnx

    return _with_onnx(path, load_onnx(path), given)


def _with_onnx(path: Path, model: Any, given: UserData) -> Source:
    from muforge_export.onnx_import import input_shape, run_float

    calibrate = _needed_calibration(path.name, given)
    calibration = read_windows(calibrate, lambda one: (1, *input_shape(model, one)), "--calibrate")
    outputs = run_float(model, calibration).reshape(len(calibration), -1)
    windows = Windows(_thinned(calibration, outputs), _test_windows(calibration, given))
    source = _described(path, windows, outputs.shape[1], guess_task(outputs), given)
    return replace(source, onnx=model)


def _from_module(module: Any, given: UserData) -> Source:
    import torch

    from muforge.stages.torch_source import module_as_onnx

    name = type(module).__name__
    if not isinstance(module, torch.nn.Module):
        raise InputError(f"Cannot export a {name}. Give a path or a torch.nn.Module.")
    windows = _thinned(read_windows(_needed_calibration(name, given), any_shape, "--calibrate"))
    if given.test is not None:
        test = read_windows(given.test, (1, *windows.shape[1:]), "--test")
        windows = np.concatenate([windows, _thinned(test)])
    return _with_onnx(Path(f"{name}.onnx"), module_as_onnx(module, windows), given)


def _from_keras(path: Path, given: UserData) -> Source:
    """Go by way of float TFLite and ONNX to our quantizer, or else let TensorFlow quantize."""
    from muforge_export.keras import convert_keras, keras_in_float
    from muforge_export.onnx_import import run_float
    from muforge_export.quantize import check_quantizable
    from muforge_export.tflite.to_onnx import tflite_to_onnx

    windows = read_windows(_needed_calibration(path.name, given), any_shape, "--calibrate")
    calibration, test = _thinned(windows), _test_windows(windows, given)
    both = np.concatenate([calibration, test])
    float_tflite, expected = keras_in_float(path, both)
    try:
        model = tflite_to_onnx(read_tflite(float_tflite))
        if differing_windows(expected, run_float(model, both)):
            raise ModelError("Its ONNX form does not give Keras's outputs.")
        check_quantizable(model, calibration)
    except ModelError as error:
        say(f"TensorFlow quantizes {path.name}, to plain int8. {' '.join(str(error).split())}")
    else:
        return _with_onnx(path, model, given)
    tflite = convert_keras(path, calibration)
    graph = read_tflite(tflite)
    shape = (-1, *graph.tensors[graph.input].shape[1:])
    held = Windows(calibration.reshape(shape), test.reshape(shape))
    task = guess_task(expected[: len(calibration)])
    source = _described(path, held, expected.shape[1], task, given)
    exact = expected[len(calibration) :]
    return replace(source, tflite=tflite, float_tflite=float_tflite, float_outputs=exact)


def _from_tflite(path: Path, given: UserData) -> Source:
    tflite, graph = load_tflite(path)
    _refuse_calibration(path, given)
    tensor = graph.tensors[graph.input]
    if given.test is not None:
        test = read_windows(given.test, tensor.shape, "--test")
        _refuse_other_scale(test, tensor)
    elif given.labels is None:
        first = next(node for node in graph.nodes if graph.input in node.inputs)
        integer = tensor if tensor.quantization else graph.tensors[first.output]
        test = _seeded_inputs(integer, tensor.shape)
    else:
        raise InputError("--labels needs the windows that they belong to. Add --test WINDOWS.npy.")
    windows, outputs = Windows(test[:0], test), graph.tensors[graph.output].size
    source = _described(path, windows, outputs, "unknown", given)
    return replace(source, tflite=tflite)


def _refuse_other_scale(windows: NDArray[np.float32], tensor: Tensor) -> None:
    """Windows that are already quantized, or in another unit, would saturate unnoticed."""
    if tensor.quantization is None:
        return
    error = np.abs(tensor.dequantize(tensor.quantize(windows)) - windows)
    limits = np.iinfo(tensor.dtype)
    lows, highs = (
        tensor.dequantize(np.full(windows.shape[1:], n)) for n in (limits.min, limits.max)
    )
    if np.mean(error > (highs - lows) / (limits.max - limits.min)) > _MOST_SATURATED:
        low, high = lows.min(), highs.max()
        raise InputError(
            f"The --test windows span {windows.min():g} to {windows.max():g}, but the model's "
            f"input spans {low:g} to {high:g}. Give real values, scaled as they were in training."
        )


def _seeded_inputs(integer: Tensor, shape: tuple[int, ...]) -> NDArray[np.float32]:
    """Noise of growing strength about the middle of the range, from faint to saturating."""
    limits = np.iinfo(integer.dtype if integer.quantization else "int8")
    strengths = np.geomspace(0.02, 0.6, _SEEDED_INPUTS)[:, None] * (limits.max - limits.min)
    noise = np.random.default_rng(0).standard_normal((_SEEDED_INPUTS, prod(shape)))
    steps = np.clip(
        np.rint((limits.max + limits.min) / 2 + strengths * noise), limits.min, limits.max
    )
    return integer.dequantize(steps).reshape(-1, *shape)


def _test_windows(calibration: NDArray[np.float32], given: UserData) -> NDArray[np.float32]:
    if given.test is None:
        return calibration
    return read_windows(given.test, (1, *calibration.shape[1:]), "--test")


def _described(path: Path, windows: Windows, outputs: int, guess: Task, given: UserData) -> Source:
    """`guess` is the task as far as the outputs tell it. Labels and class names say more."""
    count = max(outputs, 2)  # one output is a score for the second of two classes
    classes = given.classes or tuple(map(str, range(count)))
    if len(set(classes)) != len(classes) or len(classes) != count:
        raise InputError(
            f"--classes needs {count} different names, one for each class of {path.name} in the "
            f"order of its outputs, not {','.join(classes)}."
        )
    if given.labels is None:
        windows = replace(windows, task="classification" if given.classes else guess)
    else:
        targets = None if given.classes else read_targets(given.labels, len(windows.test), outputs)
        if targets is None:
            windows = replace(windows, labels=read_labels(given.labels, len(windows.test), classes))
        windows = replace(windows, targets=targets)
    measured = given.calibrate if given.test is None else given.test
    named = Path(measured).name if isinstance(measured, str | PathLike) else "the given array"
    manifest = ImportedManifest(
        format=FORMAT,
        model=path.stem,
        origin=path.suffix.lower().lstrip("."),
        simulated=False,
        classes=() if windows.kind == "regression" else classes,
        measured_on="seeded random inputs" if measured is None else f"windows of {named}",
        versions=versions(),
    )
    return Source(manifest, windows)


def _thinned(windows: NDArray[np.float32], outputs: Any = None) -> NDArray[np.float32]:
    """Keep a sample, and the windows that go beyond it in a feature or in their float `outputs`."""
    from muforge_export.quantize.calibration import beyond

    sample = spread(len(windows), MOST_CALIBRATION_WINDOWS)
    if rare := beyond(windows, outputs, sample):
        kept = sample[spread(len(sample), MOST_CALIBRATION_WINDOWS - len(rare))]
        sample = np.sort([*kept, *rare])
    return windows[sample]


def _needed_calibration(name: str, given: UserData) -> ArraySource:
    if given.calibrate is None:
        raise InputError(
            f"{name} is a float model, and choosing its integer ranges takes typical inputs. Add "
            "--calibrate WINDOWS.npy, with about a hundred training windows as the model gets them."
        )
    return given.calibrate


def _refuse_calibration(path: Path, given: UserData) -> None:
    if given.calibrate is not None:
        raise InputError(
            f"{path} is already quantized, so --calibrate has no use. Leave it out, or give the "
            "windows as --test to verify on them."
        )

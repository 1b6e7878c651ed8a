"""A user's PyTorch module as ONNX, which is held against the module itself."""

import tempfile
from contextlib import suppress
from inspect import signature
from pathlib import Path

import numpy as np
import onnx
from numpy.typing import NDArray
from torch import nn

from muforge.errors import InputError
from muforge.stages.onnx_source import from_onnx
from muforge.stages.source import Source, UserData, thinned
from muforge.windows import any_shape, read_arrays, read_calls
from muforge_export.arrays import packed, unpacked
from muforge_export.errors import ModelError
from muforge_export.fidelity import differing_windows
from muforge_export.onnx_import import declared_shapes, load_onnx, lower_onnx, run_float
from muforge_train.errors import DataError
from muforge_train.to_onnx import OnnxForm, onnx_forms, run_module

# The windows of each argument of `forward`, in its order.
Windows = dict[str, NDArray[np.float32]]

_GAINS = (-1, 0.01, 0.1, 10, 100)
_PROBED_WINDOWS = 4


def from_module(module: nn.Module, given: UserData) -> Source:
    name = type(module).__name__
    arrays = read_arrays(given.needed_calibration(name), "--calibrate")
    arguments = ["input"] if len(arrays) == 1 else list(signature(module.forward).parameters)
    if len(arrays) > 1 and arrays.keys() != set(arguments[: len(arrays)]):
        raise InputError(
            f"--calibrate has the arrays {', '.join(arrays)}, but {name}'s `forward` takes "
            f"{', '.join(arguments)}. Give an array for each of its first arguments, by name."
        )
    by_name = arrays if len(arrays) > 1 else dict(zip(arguments, arrays.values(), strict=True))
    shapes = {each: any_shape(by_name[each].shape[1:]) for each in arguments[: len(arrays)]}
    sources = {"--calibrate": given.calibrate, "--test": None if given.state else given.test}
    calls = (read_calls(x, shapes, flag) for flag, x in sources.items() if x is not None)
    windows = np.concatenate([thinned(each).windows for each in calls])
    parts = unpacked(windows, [shape[1:] for shape in shapes.values()])
    model = module_as_onnx(module, dict(zip(shapes, parts, strict=True)))
    return from_onnx(Path(f"{name}.onnx"), model, given)


def module_as_onnx(module: nn.Module, windows: Windows) -> onnx.ModelProto:
    """Return the first export that can be deployed and is the module's function on the windows."""
    expected = run_module(module, windows)
    refusals: list[Exception] = []
    for form in onnx_forms(module, windows):
        try:
            return _checked(form, module, windows, expected)
        except (InputError, ModelError) as refusal:
            refusals.append(refusal)
    raise refusals[0]


def _checked(
    form: OnnxForm, module: nn.Module, windows: Windows, expected: NDArray[np.float32]
) -> onnx.ModelProto:
    with tempfile.TemporaryDirectory(prefix="muforge-") as folder:
        path = Path(folder, f"{type(module).__name__}.onnx")
        path.write_bytes(form.content)
        model = load_onnx(path)
    used = declared_shapes(model)  # An exporter drops an argument that has no effect.

    def found(given: Windows) -> NDArray[np.float32]:
        return run_float(model, packed([given[name] for name in used]))

    if wrong := differing_windows(expected, found(windows)):
        raise _another_function(form, f"on {wrong} of {len(expected)} windows")
    if form.frozen:
        # A branch that none of the windows takes is lost too.
        for gain in _GAINS:
            with suppress(DataError):  # the module itself may refuse such a window
                probes = {name: gain * x[:_PROBED_WINDOWS] for name, x in windows.items()}
                both = run_module(module, probes), found(probes)
                if differing_windows(*both, usual=expected):
                    raise _another_function(form, f"on windows multiplied by {gain:g}")
    lower_onnx(model, (1, *windows[next(iter(used))].shape[1:]))
    return model


def _another_function(form: OnnxForm, where: str) -> InputError:
    if form.frozen:
        cause = (
            f"At {', '.join(form.frozen[:4])} a tensor becomes a Python value, by `if`, `.item()` "
            "or the like, and tracing keeps the first window's value for all."
        )
    else:
        cause = "Tracing does not follow `.data`, NumPy, state, or other work outside tensors."
    return InputError(
        f"The module's ONNX is another function than the module: their outputs differ {where}. "
        f"{cause} Write that step with tensor operations, or move it out of the model."
    )

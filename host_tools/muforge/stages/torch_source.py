"""A user's PyTorch module as ONNX, which is held against the module itself."""

import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import onnx
from numpy.typing import NDArray
from torch import nn

from muforge.errors import InputError
from muforge_export.errors import ModelError
from muforge_export.fidelity import differing_windows
from muforge_export.onnx_import import load_onnx, lower_onnx, run_float
from muforge_train.errors import DataError
from muforge_train.to_onnx import OnnxForm, onnx_forms, run_module

Windows = NDArray[np.float32]

_GAINS = (-1, 0.01, 0.1, 10, 100)
_PROBED_WINDOWS = 4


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
    form: OnnxForm, module: nn.Module, windows: Windows, expected: Windows
) -> onnx.ModelProto:
    with tempfile.TemporaryDirectory(prefix="muforge-") as folder:
        path = Path(folder, f"{type(module).__name__}.onnx")
        path.write_bytes(form.content)
        model = load_onnx(path)
    if wrong := differing_windows(expected, run_float(model, windows)):
        raise _another_function(form, f"on {wrong} of {len(windows)} windows")
    if form.frozen:
        # A branch that none of the windows takes is lost too.
        for gain in _GAINS:
            with suppress(DataError):  # the module itself may refuse such a window
                probes = gain * windows[:_PROBED_WINDOWS]
                both = run_module(module, probes), run_float(model, probes)
                if differing_windows(*both, usual=expected):
                    raise _another_function(form, f"on windows multiplied by {gain:g}")
    lower_onnx(model, (1, *windows.shape[1:]))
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

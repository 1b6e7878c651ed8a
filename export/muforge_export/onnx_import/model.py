"""Opening an ONNX model, matching windows to its input, and running it in ONNX Runtime."""

from pathlib import Path

import numpy as np
import onnx
import onnx.inliner

from muforge_export.arrays import Array, Shape, without_ones
from muforge_export.errors import ModelError
from muforge_export.onnx_runtime import run_onnx

MAX_MODEL_BYTES = 256 << 20
_OLDEST_OPSET = 9
_FLOATS = (onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE, onnx.TensorProto.FLOAT16)


def load_onnx(path: Path | str) -> onnx.ModelProto:
    """Read a model and any weights stored beside it. A dynamic batch axis becomes 1."""
    path = Path(path)
    if not path.is_file():
        raise ModelError(f"{path} is not a file. Give the path of an .onnx model.")
    if path.stat().st_size > MAX_MODEL_BYTES:
        raise ModelError(
            f"{path.name} is over {MAX_MODEL_BYTES >> 20} MB, far more than a microcontroller "
            "holds. Export a smaller model."
        )
    try:
        model = onnx.load(path, format="protobuf", load_external_data=False)
    except Exception as error:  # protobuf has no common base for its errors
        raise ModelError(
            f"{path.name} is damaged or is not an ONNX file. Write it with torch.onnx.export."
        ) from error
    try:
        onnx.load_external_data_for_model(model, str(path.parent))
    except (OSError, ValueError, onnx.checker.ValidationError) as error:
        raise ModelError(
            f"{path.name} keeps its weights in another file, which cannot be read ({error}). "
            "Put that file beside it, or export with external_data=False."
        ) from error
    if not model.graph.node:
        raise ModelError(f"{path.name} holds no operators. Write it with torch.onnx.export.")
    axes = model_input(model).type.tensor_type.shape.dim
    if axes and axes[0].dim_value < 1:
        axes[0].dim_value = 1
    return onnx.inliner.inline_local_functions(model) if model.functions else model


def model_input(model: onnx.ModelProto) -> onnx.ValueInfoProto:
    """Return the input of a model that has one float input and one output; refuse any other."""
    weights = {tensor.name for tensor in model.graph.initializer}
    inputs = [value for value in model.graph.input if value.name not in weights]
    for kind, values in (("inputs", inputs), ("outputs", list(model.graph.output))):
        if len(values) != 1:
            names = ", ".join(value.name for value in values)
            raise ModelError(
                f"The model has {len(values)} {kind} ({names}). Export it with one input, the "
                "window, and one output, the scores."
            )
    if inputs[0].type.tensor_type.elem_type not in _FLOATS:
        raise ModelError("The model's input is not floating point. Export the float model.")
    found: onnx.ValueInfoProto = inputs[0]
    return found


def opset_version(model: onnx.ModelProto) -> int:
    """Return the version of the standard operators that the model uses."""
    version = max((o.version for o in model.opset_import if o.domain in ("", "ai.onnx")), default=0)
    if version < _OLDEST_OPSET:
        raise ModelError(f"The model uses opset {version}. Export it with opset 17 or later.")
    return int(version)


def declared_shape(model: onnx.ModelProto) -> Shape:
    """Return the shape of the model's input, with 0 for an axis of any length."""
    return tuple(max(axis.dim_value, 0) for axis in model_input(model).type.tensor_type.shape.dim)


def input_shape(model: onnx.ModelProto, window: Shape) -> Shape:
    """Return the input's shape for one window, whose own shape sets the free axes.

    Axes of length 1 may come or go. If the window does not fit, free axes stay 0.
    """
    declared, lengths = declared_shape(model), without_ones(window)
    if not declared:
        return (1, *window)
    for shape in ((1, *declared[1:]), declared):  # the second: a model with no batch axis
        wanted = without_ones(shape)
        if len(wanted) == len(lengths) and all(
            size in (0, length) for size, length in zip(wanted, lengths, strict=True)
        ):
            remaining = iter(lengths)
            return tuple(1 if size == 1 else next(remaining) for size in shape)
    return (1, *declared[1:])


def fit_windows(model: onnx.ModelProto, windows: Array) -> Array:
    """Return the windows as float32 (windows, *input shape), the input's batch axis being 1."""
    shape = input_shape(model, windows.shape[1:])
    assert without_ones(shape) == without_ones(windows.shape[1:]), "windows of another shape"
    return windows.astype(np.float32, copy=False).reshape(len(windows), *shape)


def run_float(model: onnx.ModelProto, windows: Array) -> Array:
    """Return ONNX Runtime's output for each window, without the batch axis."""
    fitted = fit_windows(model, windows)
    source = model_input(model)
    dtype = onnx.helper.tensor_dtype_to_np_dtype(source.type.tensor_type.elem_type)
    batch = max(declared_shape(model)[:1] or (1,)) // fitted.shape[1] or 1
    filled = np.resize(fitted, (-(-len(fitted) // batch) * batch, *fitted.shape[1:]))
    batches = filled.astype(dtype, copy=False).reshape(
        -1, batch * fitted.shape[1], *fitted.shape[2:]
    )
    outputs = run_onnx(model.SerializeToString(), source.name, batches)
    if outputs.ndim > 2 and outputs.shape[1] == batch:
        outputs = outputs.reshape(-1, *outputs.shape[2:])
    else:
        outputs = outputs.reshape(len(filled), -1)
    return outputs[: len(fitted)].astype(np.float32)

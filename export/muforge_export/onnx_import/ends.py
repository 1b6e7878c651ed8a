"""An ONNX model's inputs, outputs and state: matching windows to them, and running the model.

As in a .tflite, state is the last inputs and outputs, in pairs, which the model's metadata counts.
A model with one input may leave axes free and have any batch. One with more has fixed shapes.
"""

from collections.abc import Mapping, Sequence
from copy import deepcopy

import numpy as np
import onnx

from muforge_export.arrays import Array, Shape, flattened, packed, unpacked, without_ones
from muforge_export.errors import ModelError
from muforge_export.graph import STATE_KEY, State
from muforge_export.onnx_runtime import run_onnx
from muforge_export.pairing import other_outputs


def given_values(model: onnx.ModelProto) -> list[onnx.ValueInfoProto]:
    """Return a model's inputs, and then the state that it reads."""
    weights = {tensor.name for tensor in model.graph.initializer}
    return [value for value in model.graph.input if value.name not in weights]


def state_of(model: onnx.ModelProto) -> list[State]:
    stated = {entry.key: entry.value for entry in model.metadata_props}.get(STATE_KEY, "0")
    reads, writes = given_values(model), model.graph.output
    if stated not in map(str, range(min(len(reads), len(writes)))):
        raise ModelError(f"The model's {STATE_KEY} does not fit it. Export it again.")
    return [State(reads[i].name, writes[i].name) for i in range(-int(stated), 0)]


def output_names(model: onnx.ModelProto) -> list[str]:
    """Name the outputs that are not state."""
    return [value.name for value in model.graph.output][: -len(state_of(model)) or None]


def dtype_of(value: onnx.ValueInfoProto) -> np.dtype:
    """Return the type of an input, or refuse one that holds no real numbers."""
    code = value.type.tensor_type.elem_type
    if code not in onnx.helper.get_all_tensor_dtypes():
        raise ModelError(f"The input {value.name} is no tensor. Export it as one of floats.")
    if (dtype := onnx.helper.tensor_dtype_to_np_dtype(code)).kind not in "fiub":
        name = onnx.TensorProto.DataType.Name(code).lower()
        raise ModelError(f"The input {value.name} has the type {name}. Export it as float32.")
    return dtype


def declared_shapes(model: onnx.ModelProto) -> dict[str, Shape]:
    """Return the shape of each input and state, with 0 for an axis of any length."""
    return {
        value.name: tuple(max(axis.dim_value, 0) for axis in value.type.tensor_type.shape.dim)
        for value in given_values(model)
    }


def batch_of(model: onnx.ModelProto, shape: Shape) -> int:
    """Return how many windows of a shape the model takes at once."""
    declared, *others = declared_shapes(model).values()
    return 1 if others else max(declared[:1] or (1,)) // max((*shape[:1], 1)) or 1


def input_shape(model: onnx.ModelProto, window: Shape) -> Shape:
    """Return the shape of a model's first input for one window."""
    return fit_shape(next(iter(declared_shapes(model).values())), window)


def fit_shape(declared: Shape, window: Shape) -> Shape:
    """Return an input's shape for one window, whose own shape sets the free axes.

    Axes of length 1 may come or go. If the window does not fit, free axes stay 0.
    """
    if not declared:
        return (1, *window)
    lengths = without_ones(window)
    # The second is of a model with no batch axis, and the last of one with the batch further on.
    for shape in ((1, *declared[1:]), declared, tuple(size or 1 for size in declared)):
        wanted = without_ones(shape)
        if len(wanted) == len(lengths) and all(
            size in (0, length) for size, length in zip(wanted, lengths, strict=True)
        ):
            remaining = iter(lengths)
            return tuple(1 if size == 1 else next(remaining) for size in shape)
    return (1, *declared[1:])


def with_shapes(model: onnx.ModelProto, shapes: Mapping[str, Shape]) -> onnx.ModelProto:
    """Return a model with several inputs with a fixed shape for each."""
    model = deepcopy(model)
    for value in given_values(model):
        if shapes[value.name] != declared_shapes(model)[value.name]:
            kind = value.type.tensor_type.elem_type
            value.type.CopyFrom(onnx.helper.make_tensor_type_proto(kind, shapes[value.name]))
            model.graph.ClearField("value_info")
            for output in model.graph.output:
                output.type.tensor_type.ClearField("shape")
    return model


def with_pairs(model: onnx.ModelProto, pairs: Sequence[State]) -> onnx.ModelProto:
    """Return the model with these inputs and outputs as state too."""
    state, others = [*pairs, *state_of(model)], other_outputs(output_names(model), pairs)
    model, reads = deepcopy(model), [read for read, _ in state]
    graph, outputs = model.graph, {value.name: deepcopy(value) for value in model.graph.output}
    graph.input.sort(key=lambda value: reads.index(value.name) if value.name in reads else -1)
    graph.ClearField("output")
    for name in (*others, *(written for _, written in state)):
        is_twice = any(value.name == name for value in graph.output)
        graph.output.append(outputs[name])
        if is_twice:
            graph.output[-1].name = f"{name}#{len(graph.output)}"
            graph.node.append(onnx.helper.make_node("Identity", [name], [graph.output[-1].name]))
    notes = {entry.key: entry.value for entry in model.metadata_props}
    onnx.helper.set_model_props(model, notes | {STATE_KEY: str(len(state))})
    return model


def fit_windows(model: onnx.ModelProto, windows: Array) -> Array:
    """Return the windows as float32 (windows, *input shape), the input's batch axis being 1.

    Those of several inputs stay side by side, as (windows, values).
    """
    windows = windows.astype(np.float32, copy=False)
    if len(given_values(model)) - len(state_of(model)) > 1:
        return windows
    shape = input_shape(model, windows.shape[1:])
    assert without_ones(shape) == without_ones(windows.shape[1:]), "windows of another shape"
    return windows.reshape(len(windows), *shape)


def run_float(model: onnx.ModelProto, windows: Array, sequence: int = 0) -> Array:
    """Return ONNX Runtime's output for each window, without the batch axis; several side by side.

    State is reset before the first window and, with a `sequence`, again after every so many.
    """
    return packed(run_outputs(model, windows, sequence)[: len(output_names(model))])


def with_state(model: onnx.ModelProto, windows: Array, sequence: int = 0) -> Array:
    """Return fitted windows, each followed by the state that the model has when it gets them."""
    if not (count := len(state_of(model))):
        return windows
    written = np.hstack([flattened(x) for x in run_outputs(model, windows, sequence)[-count:]])
    read = np.roll(written, 1, axis=0)
    read[:: sequence or len(windows)] = 0
    return np.hstack([flattened(windows), read])


def run_outputs(model: onnx.ModelProto, windows: Array, sequence: int = 0) -> list[Array]:
    """Return each output, and then each state that is written, as (windows, ...)."""
    fitted, values, shapes = (
        fit_windows(model, windows),
        given_values(model),
        declared_shapes(model),
    )
    inputs, batch = values[: -len(state_of(model)) or None], batch_of(model, fitted.shape[1:])
    filled = np.resize(fitted, (-(-len(fitted) // batch) * batch, *fitted.shape[1:]))
    batches = filled.reshape(-1, batch * fitted.shape[1], *fitted.shape[2:])
    parts = unpacked(batches, [shapes[value.name] for value in inputs])
    feed = {value.name: _as(x, dtype_of(value)) for value, x in zip(inputs, parts, strict=True)}
    initial = {v.name: np.zeros(shapes[v.name], dtype_of(v)) for v in values[len(inputs) :]}
    outputs = []
    for output in run_onnx(model.SerializeToString(), feed, initial, sequence or len(fitted)):
        if output.dtype.kind not in "fiub" or output.size % len(filled):
            raise ModelError("An output of the model is no tensor of numbers for each window.")
        has_batch = output.ndim > 2 and output.shape[1] == batch
        output = output.reshape(len(filled), *(output.shape[2:] if has_batch else [-1]))
        outputs.append(output[: len(fitted)].astype(np.float32))
    return outputs


def _as(values: Array, dtype: np.dtype) -> Array:
    if dtype.kind in "iu":
        values = np.clip(np.rint(values), np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype, copy=False)

"""Running TensorFlow's converter on a loaded Keras model."""

import io
import warnings
from collections.abc import Mapping
from contextlib import redirect_stdout
from typing import Any, NamedTuple

import numpy as np

from muforge_export.arrays import Array, Shape, flattened, without_ones
from muforge_export.tflite.read import items, tensor_names, unpack_model
from muforge_export.tflite.write import pack_model

_CHECKED_WINDOWS = 8


class Converted(NamedTuple):
    """A .tflite with its ends in Keras's order, and some calls of the Keras model, side by side."""

    tflite: bytes
    inputs: Array
    outputs: Array


def convert(model: Any, arrays: Mapping[str, Array], dtype: str) -> Converted:
    """Convert a model for a batch of one. An input that `arrays` lacks is given zeros."""
    import keras
    import tensorflow as tf

    windows = _windows(model, arrays)
    if dtype == "int8":
        _unroll(model)
    single = _for_one_window(model, {name: x.shape[1:] for name, x in windows.items()})
    converter = tf.lite.TFLiteConverter.from_keras_model(single)
    count = min(map(len, windows.values()))
    calls = [[x[i : i + 1] for x in windows.values()] for i in range(count)]
    if dtype == "int8":
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
        converter.representative_dataset = lambda: calls
        converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS_INT8]
        converter.inference_input_type = converter.inference_output_type = tf.int8
    with redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        tflite = converter.convert()
    # A stateful layer moves on with each call, and the model is to be left as it was.
    before = [keras.ops.convert_to_numpy(variable) for variable in single.non_trainable_variables]
    results = [single(call if call[1:] else call[0]) for call in calls[:_CHECKED_WINDOWS]]
    for variable, value in zip(single.non_trainable_variables, before, strict=True):
        variable.assign(value)
    names = list(single.output)
    return Converted(
        _in_order(tflite, list(windows), names),
        np.hstack([flattened(x[: len(results)]) for x in windows.values()]),
        np.array([np.hstack([np.ravel(each[n]) for n in names]) for each in results], np.float32),
    )


def _windows(model: Any, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Return (windows, *shape) for each input."""
    if not getattr(model, "inputs", None):  # a subclass, which does not say what it takes
        return {"input": next(iter(arrays.values())).astype(np.float32)}
    windows = {}
    for position, tensor in enumerate(model.inputs):
        is_it = position == 0 and ("" in arrays or len(arrays) == len(model.inputs) == 1)
        array = next(iter(arrays.values())) if is_it else arrays.get(tensor.name)
        wanted = tuple(tensor.shape[1:])
        if array is None:
            array = np.zeros((_CHECKED_WINDOWS, *(size or 1 for size in wanted)))
        shape = _fitted(wanted, array.shape[1:]) or _fitted(wanted, array.shape[2:])
        if shape is None:
            raise ValueError(
                f"its input {tensor.name} has the shape {wanted}, and a calibration window has "
                f"{array.shape[1:]}"
            )
        windows[tensor.name] = array.astype(np.float32).reshape(-1, *shape[1:])
    return windows


def _fitted(wanted: tuple[int | None, ...], given: Shape) -> Shape | None:
    """Return an input's shape for a window, which may lack axes of length 1 and sets open ones."""
    sizes = iter(without_ones(given))
    shape = tuple(1 if size == 1 else next(sizes, 1) for size in wanted)
    fits = all(a in (None, b) for a, b in zip(wanted, shape, strict=True))
    return (1, *shape) if fits and not next(sizes, None) else None


def _for_one_window(model: Any, shapes: dict[str, Shape]) -> Any:
    """Return a model of fixed shapes, whose inputs and outputs have names."""
    import keras

    given = [keras.Input(shape, batch_size=1, name=name) for name, shape in shapes.items()]
    nested = keras.tree.pack_sequence_as(model.input, given) if given[1:] else given[0]
    results = model(nested, training=False)  # Else layers that augment images would do so.
    if not isinstance(results, dict):
        results, names = keras.tree.flatten(results), getattr(model, "output_names", ())
        if len(set(names)) != len(results):
            names = [f"output{index}" for index in range(len(results))]
        results = dict(zip(names, results, strict=True))
    return keras.Model(given if given[1:] else given[0], results)


def _in_order(tflite: bytes, inputs: list[str], outputs: list[str]) -> bytes:
    """The converter shuffles several inputs or outputs."""
    model = unpack_model(tflite)
    subgraph, names = model.subgraphs[0], tensor_names(model)
    for side, wanted in (("inputs", inputs), ("outputs", outputs)):
        found = {names[index]: index for index in items(getattr(subgraph, side))}
        if found.keys() == set(wanted):
            setattr(subgraph, side, [found[name] for name in wanted])
    return pack_model(model)


def _unroll(layer: Any) -> None:
    """TensorFlow cannot quantize a loop, so have recurrent layers spell out their steps."""
    if hasattr(layer, "unroll"):
        layer.unroll = True
    wrapped = [getattr(layer, name, None) for name in ("layer", "forward_layer", "backward_layer")]
    for inner in (*getattr(layer, "layers", ()), *wrapped):
        if inner is not None:
            _unroll(inner)

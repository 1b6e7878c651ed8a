"""From a Keras file to a float or an int8 .tflite, through TensorFlow in a child process."""

import importlib.util
import io
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_export.child import ChildError, refuse_in_child, run_child
from muforge_export.errors import ModelError
from muforge_export.tflite.checks import check_tflite

_TIMEOUT_S = 1800


def keras_in_float(path: Path, windows: NDArray[Any]) -> tuple[bytes, NDArray[np.float32]]:
    """Return the model in `path` as a float .tflite, and Keras's own outputs for the windows."""
    return _in_child(path, windows, "float")


def convert_keras(path: Path, windows: NDArray[Any]) -> bytes:
    """Have TensorFlow quantize the model to int8, on `windows` (windows, *input shape)."""
    return check_tflite(_in_child(path, windows, "int8")[0])


def _in_child(path: Path, windows: NDArray[Any], dtype: str) -> tuple[bytes, NDArray[np.float32]]:
    if importlib.util.find_spec("tensorflow") is None:
        raise ModelError(
            f"Converting {path.name} needs TensorFlow. Run: pip install 'muforge[tensorflow]'"
        )
    if windows.ndim < 2 or windows.size == 0 or not np.isfinite(windows).all():
        raise ModelError(
            f"The calibration windows, of shape {windows.shape}, must be finite numbers with the "
            "windows along the first axis. Save them again."
        )
    stream = io.BytesIO()
    np.save(stream, windows.astype(np.float32))
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "result.npz")
        try:
            arguments = [str(path.resolve()), str(result), dtype]
            run_child("muforge_export.keras", arguments, stream.getvalue(), _TIMEOUT_S)
        except ChildError as error:
            raise ModelError(
                f"TensorFlow cannot convert {path.name}: {error}\nIt must be a Keras 3 model of "
                "built-in layers other than Lambda. Or convert it yourself, and export the .tflite."
            ) from error
        with np.load(result) as arrays:
            return arrays["tflite"].tobytes(), arrays["outputs"]


def _convert(path: str, windows: NDArray[np.float32], dtype: str) -> dict[str, Any]:
    import keras
    import tensorflow as tf

    # Safe mode refuses Lambda layers, which are stored as Python bytecode.
    model = keras.saving.load_model(path, compile=False, safe_mode=True)
    if (len(model.inputs), len(model.outputs)) != (1, 1):
        raise ValueError("the model must have one input and one output")
    shape = _window_shape(tuple(model.inputs[0].shape[1:]), windows.shape[1:])
    _unroll(model)
    source = keras.Input(shape, batch_size=1)
    single, windows = keras.Model(source, model(source)), windows.reshape(-1, *shape)
    converter = tf.lite.TFLiteConverter.from_keras_model(single)
    outputs = np.zeros(0, np.float32)
    if dtype == "int8":
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
        converter.representative_dataset = lambda: ([window[None]] for window in windows)
        converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS_INT8]
        converter.inference_input_type = converter.inference_output_type = tf.int8
    else:
        outputs = single.predict(windows, batch_size=1, verbose=0).reshape(len(windows), -1)
    tflite = np.frombuffer(converter.convert(), np.uint8)
    return {"tflite": tflite, "outputs": outputs.astype(np.float32)}


def _window_shape(wanted: tuple[int | None, ...], given: tuple[int, ...]) -> tuple[int, ...]:
    """Return the input's shape. Windows may lack axes of length 1, and set those left open."""
    sizes = iter(size for size in given if size != 1)
    shape = tuple(1 if size == 1 else next(sizes, 1) for size in wanted)
    if next(sizes, None) or any(a not in (None, b) for a, b in zip(wanted, shape, strict=True)):
        raise ValueError(f"its input has the shape {wanted}, and a calibration window has {given}")
    return shape


def _unroll(layer: Any) -> None:
    """The converter cannot quantize a loop, so have recurrent layers spell out their steps."""
    if hasattr(layer, "unroll"):
        layer.unroll = True
    wrapped = [getattr(layer, name, None) for name in ("layer", "forward_layer", "backward_layer")]
    for inner in (*getattr(layer, "layers", ()), *wrapped):
        if inner is not None:
            _unroll(inner)


if __name__ == "__main__":
    try:
        given_windows = np.load(io.BytesIO(sys.stdin.buffer.read()))
        np.savez(sys.argv[2], **_convert(sys.argv[1], given_windows, sys.argv[3]))
    except Exception as failure:  # TensorFlow and Keras raise many unrelated classes.
        refuse_in_child(failure)

"""From a Keras model to a .tflite. A file is opened by TensorFlow in a child process."""

import importlib.util
import io
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from muforge_export.arrays import Array
from muforge_export.child import ChildError, gist_of, run_child
from muforge_export.errors import ModelError
from muforge_export.keras.convert import Converted, convert
from muforge_export.keras.files import FROM_PYTHON, check_file

__all__ = ["Converted", "convert_keras"]

_TIMEOUT_S = 1800


def convert_keras(model: Path | Any, arrays: Mapping[str, Array], dtype: str) -> Converted:
    """Convert a file or a loaded model to "float32", or have TensorFlow quantize it to "int8".

    `arrays` has windows by the name of their input, or under "" for the first input.
    """
    if not isinstance(model, Path):
        try:
            return convert(model, arrays, dtype)
        except Exception as error:  # TensorFlow and Keras raise many unrelated classes.
            raise ModelError(f"TensorFlow cannot convert {model.name}: {gist_of(error)}") from error
    check_file(model)
    if importlib.util.find_spec("tensorflow") is None:
        raise ModelError(
            f"Converting {model.name} needs TensorFlow. Run: pip install 'muforge[tensorflow]'"
        )
    stream = io.BytesIO()
    np.savez(stream, np.array(list(arrays)), *arrays.values())
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "result.npz")
        try:
            arguments = [str(model.resolve()), str(result), dtype]
            run_child("muforge_export.keras", arguments, stream.getvalue(), _TIMEOUT_S)
        except ChildError as error:
            raise ModelError(
                f"TensorFlow cannot convert {model.name}: {error}\nIf it has layers or functions "
                f"of your own, {FROM_PYTHON} Or convert it yourself, and export the .tflite."
            ) from error
        with np.load(result) as stored:
            return Converted(stored["tflite"].tobytes(), stored["inputs"], stored["outputs"])

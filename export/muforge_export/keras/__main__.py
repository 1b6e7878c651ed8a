"""The child process: converts the Keras file that it is given, for the windows on its input."""

import io
import sys
from pathlib import Path

import numpy as np

from muforge_export.child import refuse_in_child
from muforge_export.keras.convert import convert
from muforge_export.keras.files import load_file

try:
    path, result, dtype = sys.argv[1:]
    names, *arrays = np.load(io.BytesIO(sys.stdin.buffer.read())).values()
    model = load_file(Path(path), Path(result).parent)
    tflite, inputs, outputs = convert(model, dict(zip(names.tolist(), arrays, strict=True)), dtype)
    np.savez(result, tflite=np.frombuffer(tflite, np.uint8), inputs=inputs, outputs=outputs)
except Exception as failure:  # TensorFlow and Keras raise many unrelated classes.
    refuse_in_child(failure)

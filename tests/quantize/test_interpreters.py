"""Our files in TFLite Micro, and their versions. tests/codegen/test_keras.py has TensorFlow."""

import importlib.util
import subprocess
import sys

import numpy as np
import pytest
from ai_edge_litert import schema_py_generated as schema

from muforge_export.onnx_import import load_onnx
from muforge_export.quantize import quantize_onnx
from muforge_export.tflite.reference import run_reference
from muforge_export.tflite.schema import OPERATOR_NAMES
from support.torch_models import MODELS, built, exported, windows

MICRO = """
import pathlib, numpy as np
from tflite_micro.python.tflite_micro import runtime

for path in pathlib.Path().glob("*.tflite"):
    interpreter, outputs = runtime.Interpreter.from_file(str(path), arena_size=1 << 20), []
    for window in np.load(f"{path.stem}-in.npy"):
        interpreter.set_input(window, 0)
        interpreter.invoke()
        outputs.append(interpreter.get_output(0).copy())
    np.save(f"{path.stem}-out", outputs)
"""


def test_tflite_micro_is_within_two_steps(fixtures, tmp_path):
    if importlib.util.find_spec("tflite_micro") is None:
        pytest.skip("needs the tflite_micro package")
    folder, expected = fixtures / "models" / "bench", {}
    given = np.load(folder / "windows_22x1125.npy")
    for name in ("eegnet", "eegtcnet"):
        quantized = quantize_onnx(load_onnx(folder / f"{name}.onnx"), given, "int8")
        inputs = quantized.graph.tensors[quantized.graph.input].quantize(given[:8, None])
        (tmp_path / f"{name}.tflite").write_bytes(quantized.tflite)
        np.save(tmp_path / f"{name}-in", inputs)
        expected[name] = run_reference(quantized.tflite, inputs).astype(int)
    subprocess.run([sys.executable, "-c", MICRO], cwd=tmp_path, check=True, timeout=600)
    for name, outputs in expected.items():
        assert np.ptp(outputs) > 20
        assert np.abs(np.load(tmp_path / f"{name}-out.npy") - outputs).max() <= 2


def versions(content):
    codes = schema.ModelT.InitFromPackedBuf(content, 0).operatorCodes
    return {(OPERATOR_NAMES[max(c.builtinCode, c.deprecatedBuiltinCode)], c.version) for c in codes}


def test_int8_versions_are_those_of_tensorflow_s_converter(fixtures):
    theirs = set().union(*(versions(p.read_bytes()) for p in fixtures.glob("models/tflite/[es]*")))
    shared = 0
    for name in ("eegnet", "shallow", "residual", "time first", "perceptron"):
        for op, version in versions(
            quantize_onnx(exported(built(MODELS[name])), windows(), "int8").tflite
        ):
            known = {found for other, found in theirs if other == op}
            assert not known or version in known, op
            shared += bool(known)
    assert shared > 15


def test_int16_and_grouped_operators_have_later_versions():
    found = versions(quantize_onnx(exported(built(MODELS["image"])), windows(), "int16").tflite)
    assert found >= {("CONV_2D", 4), ("CONV_2D", 6), ("FULLY_CONNECTED", 7), ("MEAN", 3)}

"""Our files in interpreters other than LiteRT, each in a process of its own."""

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

TENSORFLOW = """
import tensorflow as tf

def run(path, inputs):
    interpreter = tf.lite.Interpreter(str(path))
    interpreter.allocate_tensors()
    for window in inputs:
        interpreter.set_tensor(interpreter.get_input_details()[0]["index"], window)
        interpreter.invoke()
        yield interpreter.get_tensor(interpreter.get_output_details()[0]["index"])
"""
MICRO = """
from tflite_micro.python.tflite_micro import runtime

def run(path, inputs):
    interpreter = runtime.Interpreter.from_file(str(path), arena_size=1 << 20)
    for window in inputs:
        interpreter.set_input(window, 0)
        interpreter.invoke()
        yield interpreter.get_output(0).copy()
"""
RUN_ALL = """
import pathlib, numpy as np
for path in pathlib.Path().glob("*.tflite"):
    np.save(f"{path.stem}-out", list(run(path, np.load(f"{path.stem}-in.npy"))))
"""


def compare(package, script, folder, jobs, share):
    if importlib.util.find_spec(package) is None:
        pytest.skip(f"needs the {package} package")
    expected = []
    for index, (quantized, given) in enumerate(jobs):
        inputs = quantized.graph.tensors[quantized.graph.input].quantize(given[:8, None])
        (folder / f"{index}.tflite").write_bytes(quantized.tflite)
        np.save(folder / f"{index}-in", inputs)
        expected.append(run_reference(quantized.tflite, inputs).astype(int))
    subprocess.run([sys.executable, "-c", script + RUN_ALL], cwd=folder, check=True, timeout=600)
    for index, outputs in enumerate(expected):
        assert np.ptp(outputs) > 20
        assert np.abs(np.load(folder / f"{index}-out.npy") - outputs).max() <= max(
            share * np.ptp(outputs), 2
        )


def test_tensorflow_runs_our_files(tmp_path):
    """Its default kernels round otherwise than the reference ones, in every layer."""
    names = ["eegnet", "shallow", "image", "statistics", "gru", "transformer", "upsampling"]
    jobs = (
        (quantize_onnx(exported(built(MODELS[name])), windows(), activations), windows())
        for name in names
        for activations in ("int8", "int16")
    )
    compare("tensorflow", TENSORFLOW, tmp_path, jobs, share=0.05)


def test_tflite_micro_is_within_two_steps(fixtures, tmp_path):
    folder = fixtures / "models" / "bench"
    given = np.load(folder / "windows_22x1125.npy")
    models = (load_onnx(folder / f"{name}.onnx") for name in ("eegnet", "eegtcnet"))
    jobs = ((quantize_onnx(model, given, "int8"), given) for model in models)
    compare("tflite_micro", MICRO, tmp_path, jobs, share=0)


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

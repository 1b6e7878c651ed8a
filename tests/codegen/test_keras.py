"""Keras models through TensorFlow's converter, to C."""

import importlib.util
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import muforge
from muforge_export.errors import ModelError
from muforge_export.keras import convert_keras, keras_in_float
from muforge_export.onnx_import import run_float
from muforge_export.quantize import check_quantizable
from muforge_export.tflite.read import read_tflite
from muforge_export.tflite.to_onnx import tflite_to_onnx
from support.host_c import assert_file_matches_litert, run_checked

pytestmark = pytest.mark.skipif(
    importlib.util.find_spec("tensorflow") is None, reason="needs the tensorflow extra"
)
WINDOWS = np.random.default_rng(0).normal(size=(8, 6, 8)).astype(np.float32)


def saved(folder, *branches):
    path, script = folder / "many.keras", Path(__file__).parents[1] / "support/keras_models.py"
    run_checked([sys.executable, "-P", script, path, *branches])
    return path


def test_a_model_that_only_tensorflow_quantizes_has_litert_bytes_and_a_float_form(tmp_path):
    run = muforge.export(saved(tmp_path), calibrate=WINDOWS, out=tmp_path / "run")
    assert_file_matches_litert((run / "model.tflite").read_bytes())
    report = muforge.report(muforge.export(run))
    # Plain int8 gives the exponentials and the probabilities, which are joined, one scale.
    assert report["quantization"] is None and not report["caveats"]
    assert re.search("lost its signal.* tensor .*TensorFlow quantized", report["warnings"][-1])


def test_the_onnx_of_a_model_is_keras_s_function(tmp_path):
    path = saved(tmp_path, "mobile", "transformer", "band_power", "statistics", "recurrent")
    tflite, expected = keras_in_float(path, WINDOWS)
    model = tflite_to_onnx(read_tflite(tflite))
    np.testing.assert_allclose(run_float(model, WINDOWS), expected, atol=1e-4)
    check_quantizable(model, WINDOWS)


def test_features_in_different_units_keep_floats_accuracy(fixtures, tmp_path):
    files = [
        fixtures / "cases/models" / f"keras_units{end}"
        for end in (".keras", "_cal.npy", "_labels.npy")
    ]
    run = muforge.export(files[0], calibrate=files[1], labels=files[2], out=tmp_path)
    accuracy = muforge.report(run)["accuracy"]
    assert accuracy["quantized"] >= accuracy["float"] - 0.01 > 0.97


def test_a_damaged_file_is_refused(tmp_path):
    (tmp_path / "cut.keras").write_bytes(b"PK\3\4")
    with pytest.raises(ModelError, match=r"cannot convert cut\.keras: .*zip"):
        convert_keras(tmp_path / "cut.keras", WINDOWS)


def test_windows_that_are_not_finite_are_refused(tmp_path):
    with pytest.raises(ModelError, match="finite"):
        convert_keras(tmp_path / "any.keras", WINDOWS * np.nan)

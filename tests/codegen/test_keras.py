"""All that needs TensorFlow, which is slow to start. One file is opened in a child process."""

import importlib.util
import io
import json
import re
import runpy
import sys
import warnings
import zipfile
from contextlib import suppress
from copy import deepcopy
from itertools import product

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import muforge
from muforge_export.child import ChildError, gist_of
from muforge_export.errors import ModelError
from muforge_export.keras import convert_keras
from muforge_export.keras.files import check_file, known_activations_in, load_file
from muforge_export.keras.keras2 import entries
from muforge_export.onnx_import import run_float
from muforge_export.quantize import check_quantizable, quantize_onnx
from muforge_export.tflite.checks import check_tflite
from muforge_export.tflite.read import read_tflite
from muforge_export.tflite.reference import run_on_reals, run_reference
from muforge_export.tflite.to_onnx import tflite_to_onnx
from support import torch_models
from support.host_c import assert_file_matches_litert
from support.mutation import mutated

RNG = np.random.default_rng(0)
WINDOWS = RNG.normal(size=(8, 6, 8)).astype(np.float32)


@pytest.fixture
def keras():
    if importlib.util.find_spec("tensorflow") is None:
        pytest.skip("needs the tensorflow extra")
    import keras

    keras.utils.set_random_seed(0)
    return keras


@pytest.fixture
def no_child(keras, monkeypatch):
    """TensorFlow takes ten seconds to start."""

    def run_here(module, arguments, stdin, timeout_s):
        monkeypatch.setattr(sys, "argv", [module, *arguments])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        runpy.run_module(module)

    def refuse(error):
        raise ChildError(gist_of(error))

    monkeypatch.setattr("muforge_export.child.refuse_in_child", refuse)
    monkeypatch.setattr("muforge_export.keras.run_child", run_here)


def case(fixtures, name, out, **options):
    path = fixtures / "cases/models" / name
    return muforge.export(
        path, calibrate=path.with_name(f"{path.stem}_cal.npy"), out=out, **options
    )


def test_what_tensorflow_quantizes_has_litert_bytes(keras):
    from support.keras_models import BRANCHES, recurrent, with_branches

    model = with_branches(branch for branch in BRANCHES if branch is not recurrent)
    assert_file_matches_litert(check_tflite(convert_keras(model, {"": WINDOWS}, "int8").tflite))


def test_the_onnx_of_a_model_is_keras_s_function(keras):
    from support.keras_models import BRANCHES, activations, with_branches

    model = with_branches(branch for branch in BRANCHES if branch is not activations)
    tflite, _, expected = convert_keras(model, {"": WINDOWS}, "float32")
    graph = read_tflite(check_tflite(tflite))
    assert [node.op for node in graph.nodes].count("LOOP") == 3
    model = tflite_to_onnx(graph)
    np.testing.assert_allclose(run_float(model, WINDOWS), expected, atol=1e-4)
    check_quantizable(model, WINDOWS)


def test_tensorflow_runs_our_files(keras):
    """Its default kernels round otherwise than the reference ones, in every layer."""
    import tensorflow as tf

    names = ["eegnet", "shallow", "image", "statistics", "gru", "transformer", "upsampling"]
    models = {n: torch_models.exported(torch_models.built(torch_models.MODELS[n])) for n in names}
    windows = torch_models.windows()
    for name, activations in product(names, ("int8", "int16")):
        quantized = quantize_onnx(models[name], windows, activations)
        inputs = quantized.graph.tensors[quantized.graph.input].quantize(windows[:8, None])
        expected = run_reference(quantized.tflite, inputs).astype(int)
        with warnings.catch_warnings(action="ignore"):
            interpreter = tf.lite.Interpreter(model_content=quantized.tflite)
        interpreter.allocate_tensors()
        assert np.ptp(expected) > 20
        for window, output in zip(inputs, expected, strict=True):
            interpreter.set_tensor(interpreter.get_input_details()[0]["index"], window)
            interpreter.invoke()
            found = interpreter.get_tensor(interpreter.get_output_details()[0]["index"])
            assert np.abs(found - output).max() <= max(0.05 * np.ptp(expected), 2)


def test_recurrent_layers_that_were_converted_with_tensorflow_s_own_lists(keras, tmp_path):
    import tensorflow as tf

    layers, path = keras.layers, tmp_path / "flex.tflite"
    parts = [layers.SimpleRNN(3, return_sequences=True), layers.GRU(2)]
    model = keras.Sequential([keras.Input((6, 8)), *parts])
    converter = tf.lite.TFLiteConverter.from_keras_model(model)
    converter.target_spec.supported_ops.add(tf.lite.OpsSet.SELECT_TF_OPS)
    converter._experimental_lower_tensor_list_ops = False
    content = converter.convert()
    assert b"FlexTensorListSetItem" in content
    path.write_bytes(content)
    run = muforge.export(path, calibrate=WINDOWS, out=tmp_path / "run")
    np.testing.assert_allclose(np.load(run / "outputs.npz")["float"], model(WINDOWS), atol=1e-5)
    for seed in range(20):
        path.write_bytes(mutated(content, seed))
        with suppress(muforge.InputError):
            assert (muforge.export(path, calibrate=WINDOWS, out=run) / "c" / "model.c").is_file()


def test_what_only_tensorflow_quantizes_is_still_compared_with_float(keras, no_child, tmp_path):
    source = keras.Input((6, 8))
    x = keras.layers.SimpleRNN(3)(source[:, :2])
    keras.Model(source, keras.ops.concatenate([keras.ops.sin(x), 1e4 * x], 1)).save(
        tmp_path / "m.keras"
    )
    windows = RNG.normal(size=(64, 6, 8))
    run = muforge.export(tmp_path / "m.keras", calibrate=windows, out=tmp_path / "run")
    report = muforge.report(muforge.export(run))
    assert report["quantization"] is None and not report["caveats"]
    assert re.search("lost its signal.* tensor .*TensorFlow quantized", report["warnings"][-1])


def test_a_loaded_model_with_code_several_ends_and_state(keras, tmp_path):
    layers = keras.layers
    signal, age = keras.Input((2, 3), batch_size=1, name="signal"), keras.Input((1,), 1, name="age")
    x = layers.GRU(4, stateful=True)(layers.Lambda(lambda x: x * x)(signal))
    x = layers.Concatenate()([x, layers.Rescaling(0.02)(age)])
    heads = layers.Dense(1, name="speed")(x), layers.Dense(3, "softmax", name="kind")(x)
    model = keras.Model([signal, age], heads)
    windows = {"signal": RNG.normal(size=(4, 10, 2, 3)), "age": RNG.uniform(20, 80, (4, 10))}
    report = muforge.report(muforge.export(model, calibrate=windows, out=tmp_path))
    assert [end["member"] for end in report["ends"]][:4] == ["signal", "age", "speed", "kind"]
    assert report["ends"][4]["role"] == "state"
    assert min(output["snr_db"] for output in report["outputs"]) > 20


def test_features_in_different_units_keep_floats_accuracy(fixtures, no_child, tmp_path):
    labels = fixtures / "cases/models/keras_units_labels.npy"
    accuracy = muforge.report(case(fixtures, "keras_units.keras", tmp_path, labels=labels))[
        "accuracy"
    ]
    assert accuracy["quantized"] >= accuracy["float"] - 0.01 > 0.97


def test_the_square_and_log_of_the_reference_eeg_models(fixtures, no_child, tmp_path):
    report = muforge.verify(case(fixtures, "arl_shallow.keras", tmp_path), trials=2)
    assert report["quantization"]["snr_db"] > 22


def test_an_h5_file_as_keras_2_wrote_it(keras, tmp_path):
    layers, path = keras.layers, tmp_path / "old.h5"
    parts = [layers.DepthwiseConv1D(3), layers.BatchNormalization(), layers.LSTM(3)]
    keras.Sequential([keras.Input((6, 8)), *parts]).save(path)
    with h5py.File(path, "r+") as file:
        config = json.loads(file.attrs["model_config"])
        old = [{}, {"groups": 1}, {"axis": [2]}, {"time_major": False}]
        for layer, settings_ in zip(config["config"]["layers"], old, strict=True):
            layer["config"] |= settings_
        file.attrs["model_config"], file.attrs["keras_version"] = json.dumps(config), "2.4.0"
    report = muforge.report(muforge.export(path, calibrate=WINDOWS, out=tmp_path / "run"))
    assert report["quantization"]["snr_db"] > 22


@pytest.mark.parametrize("suffix", [".h5", ".keras"])
def test_what_keras_3_cannot_load_of_keras_2_is_the_same_function(keras, suffix, tmp_path):
    from support.keras_models import KERAS_2_CONFIG, as_keras_3_has_it

    model, path = as_keras_3_has_it(), tmp_path / f"old{suffix}"
    model.save(path)
    config = deepcopy(KERAS_2_CONFIG)
    if suffix == ".h5":
        with h5py.File(path, "r+") as file:
            file.attrs["model_config"], file.attrs["keras_version"] = json.dumps(config), "2.9.0"
    else:
        for entry in (entry for entry in entries(config) if "class_name" in entry):
            entry["module"] = "keras" if "layers" in entry["config"] else "keras.layers"
        with zipfile.ZipFile(path) as archive:
            weights = archive.read("model.weights.h5")
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("metadata.json", '{"keras_version": "2.15.0"}')
            archive.writestr("config.json", json.dumps(config))
            archive.writestr("model.weights.h5", weights)
    np.testing.assert_allclose(load_file(path, tmp_path)(WINDOWS), model(WINDOWS), atol=1e-6)


def test_layers_that_augment_images_do_nothing(keras):
    augment = keras.Sequential([keras.layers.RandomFlip(), keras.layers.RandomRotation(0.3)])
    source = keras.Input((6, 8, 1))
    model = keras.Model(source, keras.layers.Rescaling(2)(augment(source)))
    tflite = convert_keras(model, {"": WINDOWS}, "float32").tflite
    np.testing.assert_allclose(run_on_reals(tflite, WINDOWS), 2 * WINDOWS.reshape(8, -1))


def test_the_h5_case(fixtures, no_child, tmp_path):
    assert muforge.verify(case(fixtures, "legacy.h5", tmp_path), trials=2)["agreement"] == 1


def stored(folder, suffix, config):
    path, text = folder / f"model{suffix}", json.dumps(config)
    if suffix == ".keras":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("config.json", text)
            archive.writestr("metadata.json", "{}")
            archive.writestr("model.weights.h5", "")
    else:
        with h5py.File(path, "w") as file:
            file.attrs["model_config" if config else "layer_names"] = text
    return path


@pytest.mark.parametrize("suffix", [".keras", ".h5"])
def test_code_in_a_file_is_never_run(suffix, tmp_path):
    path = stored(tmp_path, suffix, {"config": {"layers": [{"class_name": "Lambda"}]}})
    with pytest.raises(muforge.InputError, match=r"never runs code.*pass the model to muforge"):
        muforge.export(path, calibrate=WINDOWS, out=tmp_path / "run")


@pytest.mark.parametrize("suffix", [".keras", ".h5"])
def test_a_function_that_a_file_names_is_never_called(suffix, no_child, tmp_path):
    marker = tmp_path / "made"
    call = {"module": "os", "class_name": "mkdir", "config": {"path": str(marker)}}
    path = stored(tmp_path, suffix, call)
    with pytest.raises(muforge.InputError, match=r"(?s)mkdir.*pass the model to muforge"):
        muforge.export(path, calibrate=WINDOWS, out=tmp_path / "run")
    assert not marker.exists()


def test_other_files_and_windows_are_refused_before_tensorflow_starts(tmp_path):
    (tmp_path / "cut.keras").write_bytes(b"PK\3\4")
    for path, windows, cause in (
        (tmp_path / "cut.keras", WINDOWS, r"cut\.keras is damaged"),
        (stored(tmp_path, ".h5", None), WINDOWS, "at most its weights"),
        (stored(tmp_path, ".keras", {}), WINDOWS * np.nan, "NaN"),
    ):
        with pytest.raises(muforge.InputError, match=cause):
            muforge.export(path, calibrate=windows, out=tmp_path / "run")


@settings(max_examples=60)
@given(st.sampled_from([".keras", ".h5"]), st.integers(0, 2**32))
def test_a_mutated_file_is_accepted_or_refused(tmp_path_factory, suffix, seed):
    config = {"class_name": "Dense", "config": {"activation": "square"}}
    path = stored(tmp_path_factory.getbasetemp(), suffix, config)
    path.write_bytes(mutated(path.read_bytes(), seed))
    with suppress(ModelError):
        check_file(path)
        assert known_activations_in(path) in ([], ["square"])

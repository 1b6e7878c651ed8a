"""Model files as people have them, through `muforge.export`.

`benchmarks/model_files.py` also takes the collected cases to two emulated cores.
"""

import io
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
import onnx
import pytest
from benchmarks.model_files import data_of
from hypothesis import given, settings
from hypothesis import strategies as st

import muforge
from muforge.windows import Windows, read_calls
from muforge_export.tflite.read import read_tflite
from muforge_export.tflite.reference import run_on_reals, run_reference
from muforge_export.tflite.write import write_tflite
from support import tflite_kinds as kinds
from support.graphs import GraphBuilder
from support.host_c import run_on_host
from support.model_files import (
    MAKERS,
    WINDOWS,
    content_of,
    dense_tflite,
    onnx_model,
    recurrent,
    weights,
)
from support.mutation import mutated

PUBLIC = [
    "ecg_float.tflite",
    "lstm_float.tflite",
    "mnist_lstm_int8.tflite",
    "mnist_opset8.onnx",
    "person_detect.tflite",
    "rnnoise_int8.tflite",
]


def export(folder, name, content, **options):
    if not isinstance(content, bytes):
        is_onnx = isinstance(content, onnx.ModelProto)
        content = content.SerializeToString() if is_onnx else write_tflite(content)
    (folder / name).write_bytes(content)
    return muforge.export(folder / name, out=folder / "runs" / name, **options)


def outputs_of(run):
    with np.load(run / "outputs.npz") as outputs:
        return outputs["float"], outputs["quantized"]


def assert_c_has_litert_bytes(runs):
    files = [(run / "model.tflite").read_bytes() for run in runs]
    graphs = [read_tflite(content) for content in files]
    inputs = [
        graph.input_port.quantize(Windows.load(run).test[-3:])
        for graph, run in zip(graphs, runs, strict=True)
    ]
    outputs = run_on_host(graphs, inputs, flags=["-O0"])
    for content, given_, found in zip(files, inputs, outputs, strict=True):
        np.testing.assert_array_equal(found, run_reference(content, given_))


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    return {name: export(folder, name, content_of(name), calibrate=WINDOWS) for name in MAKERS}


def test_each_form_keeps_its_function_and_its_c_has_litert_bytes(runs):
    for name, run in runs.items():
        exact, found = outputs_of(run)
        assert np.std(found - exact) < 0.05 * np.std(exact), name
        if name.endswith(".tflite"):
            before = run_on_reals(content_of(name), WINDOWS)
            after = run_on_reals((run / "model.tflite").read_bytes(), WINDOWS)
            assert np.std(after - before) < 0.05 * np.std(before), name
    assert_c_has_litert_bytes(runs.values())


@pytest.mark.parametrize("name", ["qdq.onnx", "qlinear.onnx"])
def test_quantized_onnx_keeps_its_scales_and_needs_no_windows(name, tmp_path):
    graph = read_tflite((export(tmp_path, name, content_of(name)) / "model.tflite").read_bytes())
    stored = onnx.load_from_string(content_of(name)).graph.initializer
    scales = {x.name: onnx.numpy_helper.to_array(x) for x in stored}
    ends = [graph.tensors[end].scale for end in (graph.input, graph.output)]
    assert ends == [scales["x_scale"], scales["y_scale"]]


def test_public_files_deploy(fixtures, tmp_path):
    paths = [fixtures / "cases" / "models" / name for name in PUBLIC]
    runs = [muforge.export(x, out=tmp_path / x.name, **data_of(x)) for x in paths]
    for exact, found in (outputs_of(run) for run in runs if (run / "model.onnx").exists()):
        assert np.std(found - exact) < 0.15 * np.std(exact)
    assert len(read_tflite((runs[-1] / "model.tflite").read_bytes()).state) == 3
    assert_c_has_litert_bytes(runs)


def test_a_long_lstm_takes_little_flash(tmp_path):
    windows = np.random.default_rng(0).normal(size=(16, 128, 6))
    model = recurrent("LSTM", gates=4, units=32, shape=(128, 6))
    report = muforge.verify(export(tmp_path, "lstm.onnx", model, calibrate=windows), trials=2)
    assert report["cost"]["flash_bytes"] < 30_000 and report["quantization"]["snr_db"] > 22


def test_a_large_offset_is_not_taken_for_a_mask(tmp_path):
    offset = np.float32([0, 0, 0, 0, 0, 101_325])
    model = onnx_model("d = Sub(x, c) y = MatMul(d, w)", c=offset, w=weights(6, 2))
    run = export(tmp_path, "pressure.onnx", model, calibrate=WINDOWS + offset)
    exact = WINDOWS.astype(float) @ weights(6, 2)
    assert np.std(outputs_of(run)[1] - exact.reshape(32, -1)) < 0.05 * np.std(exact)


def test_a_float_svdf_is_calibrated_and_judged_over_sequences(tmp_path):
    graph = kinds.svdf(np.random.default_rng(0), "float32")
    calls = np.random.default_rng(0).normal(size=(3, 10, 7))
    run = export(tmp_path, "svdf.tflite", graph, calibrate=calls)
    before, after = (
        run_on_reals(content, calls.reshape(30, 7), sequence=10)
        for content in (write_tflite(graph), (run / "model.tflite").read_bytes())
    )
    assert np.std(after - before) < 0.05 * np.std(before)


def test_a_uint8_file_with_windows_is_made_int8(tmp_path):
    graph = kinds.uint8_network(np.random.default_rng(0))
    graph = replace(graph, outputs=graph.outputs[-1:])
    windows = np.random.default_rng(0).uniform(-1, 1, (32, 9, 8, 3))
    after = (export(tmp_path, "old.tflite", graph, calibrate=windows) / "model.tflite").read_bytes()
    assert "uint8" not in {tensor.dtype for tensor in read_tflite(after).tensors.values()}
    exact, found = (run_on_reals(content, windows) for content in (write_tflite(graph), after))
    assert np.std(found - exact) < 0.1 * np.std(exact)


@pytest.mark.parametrize(("state", "parts"), [((), 0), ("variables", 2)])
def test_a_fused_lstm_starts_anew_unless_told(state, parts, tmp_path):
    graph = kinds.fused_lstm(np.random.default_rng(0), [1, 4, 6])
    run = export(tmp_path, "lstm.tflite", graph, state=state)
    assert len(read_tflite((run / "model.tflite").read_bytes()).state) == parts
    assert ("model_reset" in (run / "c" / "model.h").read_text()) == bool(parts)


def test_a_float_file_without_windows_says_what_to_give(tmp_path):
    with pytest.raises(muforge.InputError, match=r"is a float model.*--calibrate WINDOWS\.npy"):
        export(tmp_path, "float.tflite", dense_tflite("float32"))


def test_every_obstacle_of_a_float_file_is_in_one_message(tmp_path):
    b = GraphBuilder([1, 4, 6], "float32", None)
    b.add(
        "FLOOR",
        [b.add("CAST", [b.add("CAST", [b.add("SIN", [b.input])], dtype="int32")], dtype="float32")],
    )
    with pytest.raises(muforge.InputError, match=r"SIN: .*\n.*CAST: it gives int32.*\n.*FLOOR: "):
        export(tmp_path, "odd.tflite", b.graph(), calibrate=WINDOWS)


@pytest.mark.parametrize(
    ("model", "shape", "cause"),
    [
        (
            lambda: onnx_model("y = MatMul(x, w)", shape=[3000], w=weights(3000, 3000)),
            [3000],
            "Flash",
        ),
        (
            lambda: onnx_model("y = Conv(x, w)", shape=[64, 9000], w=weights(64, 64, 32)),
            [64, 9000],
            "limit is 1,000,000,000",
        ),
        (lambda: recurrent("GRU", 3, shape=(70_000, 1)), [70_000, 1], "70000 steps"),
    ],
)
def test_what_is_too_large_is_refused_before_quantizing(model, shape, cause, tmp_path, capsys):
    began = time.process_time()
    with pytest.raises(muforge.InputError, match=cause):
        export(tmp_path, "large.onnx", model(), calibrate=np.ones((2, *shape)))
    assert time.process_time() - began < 10 and "Quantizing" not in "".join(capsys.readouterr())


QUANTIZED = {
    "int8_lstm.tflite": lambda rng: kinds.fused_lstm(rng, [1, 4, 6]),
    "int8_loop.tflite": lambda _: kinds.loop("int8"),
    "svdf.tflite": kinds.svdf,
    "uint8.tflite": kinds.uint8_network,
    "variable.tflite": lambda rng: kinds.file_with_variable(rng, 4),
    "float_tail.tflite": lambda _: kinds.float_tail("LOG_SOFTMAX", 5),
}


def export_mutated(folder, name, seed):
    if name in QUANTIZED:
        valid = QUANTIZED[name](np.random.default_rng(0))
        valid, options = valid if isinstance(valid, bytes) else write_tflite(valid), {}
    else:
        valid, options = content_of(name), {"calibrate": WINDOWS[:8]}
    with suppress(muforge.InputError):
        run = export(folder, name, mutated(valid, seed), **options)
        assert (run / "c" / "model.c").is_file()


@pytest.mark.parametrize("name", [*MAKERS, *QUANTIZED])
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32))
def test_a_mutated_file_deploys_or_is_refused(tmp_path_factory, name, seed):
    export_mutated(tmp_path_factory.mktemp("mutated"), name, seed)


@settings(max_examples=40)
@given(st.booleans(), st.integers(0, 2**32))
def test_mutated_windows_by_name_are_read_or_refused(tmp_path_factory, compressed, seed):
    stream, path = io.BytesIO(), tmp_path_factory.getbasetemp() / "windows.npz"
    (np.savez_compressed if compressed else np.savez)(stream, a=np.ones((2, 3)), b=np.ones(2))
    path.write_bytes(mutated(stream.getvalue(), seed))
    with suppress(muforge.InputError):
        assert read_calls(path, {"a": (1, 3), "b": (1, 1)}, "--test").windows.shape == (2, 4)

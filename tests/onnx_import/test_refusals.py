"""Files, models and windows that cannot be used are refused by their cause."""

import contextlib

import numpy as np
import onnx
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from muforge_export.errors import ModelError
from muforge_export.onnx_import import fit_windows, load_onnx, run_float
from muforge_export.quantize import quantize_onnx
from support.torch_models import MODELS, after_conv, built, exported, windows


@pytest.fixture(scope="module")
def model():
    return exported(built(MODELS["eegnet"]))


def test_all_unsupported_operators_are_named_at_once():
    def strange(x, pool):
        return pool(torch.sin(x.reshape(x.shape[0], 6, -1)).relu().cumsum(-1)).sin()

    model = exported(built(lambda: after_conv(strange, nn.MaxPool1d(2))), batch=None)
    with pytest.raises(ModelError) as refusal:
        quantize_onnx(model, windows())
    listed = str(refusal.value).splitlines()[1:-1]
    assert listed == ["  Sin, at /1/Sin, /1/Sin_1", "  CumSum, at /1/CumSum"]


def test_an_unsupported_use_of_a_known_operator_is_named():
    model = exported(built(lambda: after_conv(lambda x, f: f(x), nn.MaxPool1d(2, dilation=2))))
    with pytest.raises(ModelError, match=r"MaxPool with dilation, at .*MaxPool"):
        quantize_onnx(model, windows())


def test_a_divisor_of_both_signs_is_refused():
    model = exported(built(lambda: after_conv(lambda x: 1 / x)))
    with pytest.raises(ModelError, match="needs positive values"):
        quantize_onnx(model, windows())


def test_windows_of_one_value_are_refused(model):
    with pytest.raises(ModelError, match="all one value"):
        quantize_onnx(model, np.zeros_like(windows()))


def test_windows_may_have_axes_of_length_one(model):
    assert fit_windows(model, windows(3)[:, None].astype(float)).shape == (3, 1, 4, 48)


def test_a_dynamic_length_comes_from_the_windows():
    model = exported(built(lambda: after_conv(lambda x: x.mean(-1))))
    model.graph.input[0].type.tensor_type.shape.dim[2].dim_param = "time"
    graph = quantize_onnx(model, windows()[..., :30]).graph
    assert graph.tensors[graph.input].shape == (1, 4, 30)


def test_a_fixed_batch_gives_each_window_its_own_output(model):
    batched = exported(built(MODELS["eegnet"]), batch=4)
    np.testing.assert_allclose(
        run_float(batched, windows(7)), run_float(model, windows(7)), atol=1e-5
    )


def test_weights_in_another_file(model, tmp_path):
    path, copy = tmp_path / "model.onnx", onnx.load_from_string(model.SerializeToString())
    onnx.save(copy, path, save_as_external_data=True, location="weights", size_threshold=64)
    assert np.array_equal(run_float(load_onnx(path), windows(2)), run_float(model, windows(2)))
    (tmp_path / "weights").unlink()
    with pytest.raises(ModelError, match="another file"):
        load_onnx(path)


@pytest.mark.parametrize("content", [b"", b"not a model", b"PK\x03\x04" + bytes(40)])
def test_other_files(content, tmp_path):
    (tmp_path / "model.onnx").write_bytes(content)
    with pytest.raises(ModelError, match=r"model\.onnx"):
        load_onnx(tmp_path / "model.onnx")


@settings(max_examples=60)
@given(
    changes=st.lists(st.tuples(st.floats(0, 0.999), st.integers(0, 255)), min_size=1, max_size=3)
)
def test_a_damaged_file_gives_a_model_or_a_refusal(model, tmp_path_factory, changes):
    content = bytearray(model.SerializeToString())
    for place, byte in changes:
        content[int(place * len(content))] = byte
    path = tmp_path_factory.getbasetemp() / "damaged.onnx"
    path.write_bytes(content)
    with contextlib.suppress(ModelError):
        assert quantize_onnx(load_onnx(path), windows(8)).tflite[4:8] == b"TFL3"

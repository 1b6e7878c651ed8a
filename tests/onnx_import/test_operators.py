"""Models from both of PyTorch's exporters, lowered and rewritten, against ONNX Runtime."""

import pytest
from torch import nn

from muforge_export.onnx_import import lower_onnx
from muforge_export.rewrites import simplify
from support import torch_models as models
from support.torch_models import MODELS, assert_same_function, built, exported, windows

SHAPE = (1, models.CHANNELS, models.SAMPLES)


def check(model):
    network = lower_onnx(model, SHAPE)
    assert_same_function(network, model, windows(5))
    simpler = simplify(network)
    assert_same_function(simpler, model, windows(5), tolerance=1e-3)
    assert simpler.macs <= network.macs + 5000
    return [layer.op for layer in simpler.layers.values()]


@pytest.mark.parametrize("batch", [1, 4, None])
@pytest.mark.parametrize("name", MODELS)
def test_traced_export(name, batch):
    check(exported(built(MODELS[name]), batch=batch, opset=None if batch else 17))


@pytest.mark.parametrize(
    ("name", "batch"),
    [("rare activations", None), ("upsampling", 4), ("transformer", None), ("lstm", 1)],
)
def test_captured_export(name, batch):
    check(exported(built(MODELS[name]), dynamo=True, batch=batch))


@pytest.mark.parametrize("opset", [9, 11, 13])
@pytest.mark.parametrize("name", ["shallow", "log softmax", "residual", "gru"])
def test_old_opsets(name, opset):
    check(exported(built(MODELS[name]), opset=opset))


@pytest.mark.parametrize("name", ["eegnet", "shallow", "time first", "residual", "excitation"])
def test_no_tensor_is_transposed(name):
    assert "TRANSPOSE" not in check(exported(built(MODELS[name])))


def test_gelu_is_one_operator_before_opset_20():
    model = exported(built(lambda: models.classifier(models.conv(), nn.GELU())), opset=17)
    assert check(model) == ["INPUT", "RESHAPE", "CONV", "GELU", "CONV", "RESHAPE"]

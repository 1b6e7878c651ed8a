"""ATCNet against its published size and braindecode's network, and on the emulated chip."""

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnx.numpy_helper import to_array

import muforge
from muforge_train.decoders.atcnet import ATCNet
from muforge_train.decoders.base import Signal
from muforge_train.fitting.network import count_parameters
from muforge_train.recipes import load_recipe
from support.signals import noise_trials


def paper_network(shape, classes):
    return ATCNet(Signal(shape, 250, classes), **load_recipe("atcnet", "paper").network)


def test_it_has_its_authors_count_of_parameters():
    first_norm, biases_of_other_windows = 2 * 16, 4 * 4
    count = count_parameters(paper_network((22, 1125), 4))
    assert count + first_norm + biases_of_other_windows == 113_732


@torch.no_grad()
def test_with_the_same_weights_it_is_braindecodes_network(fixtures):
    model = onnx.load(fixtures / "models/braindecode/ATCNet.onnx")
    constants = {each.name: torch.tensor(to_array(each)) for each in model.graph.initializer}
    theirs = (
        constants[name]
        for node in model.graph.node
        for name in node.input
        if name in constants and constants[name].is_floating_point() and constants[name].ndim
    )
    network = paper_network((3, 1000), 2).eval()
    body = network.body

    def take(*weights):
        for weight in weights:
            weight.copy_(next(theirs).reshape(weight.shape))

    # Their file has the first three batch norms folded into the convolutions.
    take(body.filters.taps.weight)
    offsets = next(theirs).repeat_interleave(2)
    take(body.filters.spatial.weight, body.norm1.bias, body.conv.weight, body.norm2.bias)
    body.norm1.bias += offsets * body.filters.spatial.weight.sum(dim=1)
    body.norm1.eps = body.norm2.eps = 1e-12
    network.classifier.bias.zero_()
    for window, columns in zip(body.windows, network.classifier.weight.split(32, 1), strict=True):
        attention = window.attention
        take(attention.norm.weight, attention.norm.bias)
        for dense in (attention.query, attention.key, attention.value, attention.output):
            take(dense.weight.T, dense.bias)
        for layer in [*window.block1.convs, *window.block2.convs]:
            take(*(value for value in layer.state_dict().values() if value.ndim))
        take(columns)
        network.classifier.bias += next(theirs) / 5
    assert next(theirs, None) is None

    session = onnxruntime.InferenceSession(model.SerializeToString())
    windows = 10 * np.random.default_rng(0).normal(size=(4, 3, 1000)).astype(np.float32)
    expected = np.concatenate([session.run(None, {"x": w[None]})[0] for w in windows])
    ours = network(torch.from_numpy(windows))
    np.testing.assert_allclose(ours, expected, atol=1e-3 * expected.std(axis=0).min())


def test_max_norm_holds_for_each_windows_dense_layer():
    network = paper_network((3, 1000), 2)
    network.classifier.weight.data.normal_()
    network.constrain()
    for columns in network.classifier.weight.split(32, dim=1):
        assert columns.norm(dim=1).tolist() == pytest.approx([0.25, 0.25], 1e-4)


def test_the_device_recipe_streams_two_seconds_of_two_channels(tmp_path):
    sets = (noise_trials(count, 2, seconds=2, lead_s=0, seed=count) for count in (16, 4))
    data, test = ([(trials.signals, trials.labels)] for trials in sets)
    report = muforge.run(
        data, test=test, model="atcnet", epochs=2, sfreq=250, unit="uV", window=(0, 2), out=tmp_path
    )
    assert report["verdict"] == "passed"
    assert "#define MODEL_INCREMENTAL 1" in (tmp_path / "c/model.h").read_text()

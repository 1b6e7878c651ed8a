"""The forms in which the large paper recipes train, against their layers run one by one."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

from muforge_train.decoders import decoder_class, image, merged_filters
from muforge_train.decoders.base import Signal
from muforge_train.decoders.wide_conv import overlap_save
from muforge_train.frontend.stages import images
from muforge_train.recipes import load_recipe


def paper_network(model, shape, **changes):
    torch.manual_seed(0)
    keys = load_recipe(model, "paper").network | changes
    return decoder_class(model)(Signal(shape, 250, 2), **keys)


def loss_and_state(network, windows):
    """Return the loss, the logits, every gradient and every running statistic."""
    loss, logits = network.loss(windows, torch.arange(len(windows)) % 2, "training")
    loss.backward()
    gradients = {name: w.grad for name, w in network.named_parameters() if w.requires_grad}
    return {"loss": loss, "logits": logits, **gradients, **dict(network.named_buffers())}


def shnn_by_layers(network):
    class ByLayers(type(network)):
        _merges = False

    assert network._merges
    plain = copy.deepcopy(network)
    plain.__class__ = ByLayers
    return plain


@settings(max_examples=12, deadline=None)
@given(st.integers(1, 5), st.integers(2, 11), st.booleans(), st.booleans(), st.booleans())
def test_shnn_with_merged_filters_is_its_layers_in_a_row(channels, taps, sinc, gates, training):
    sizes = {"window_s": 0.4, "band_s": 0.08, "maps": [7, 5, 3], "hidden": 6}
    network = paper_network("shnn", (channels, 130), taps=taps, sinc=sinc, gates=gates, **sizes)
    network.double().train(training)
    for value in network.body.norm.state_dict().values():
        value += torch.rand(value.shape).to(value.dtype)
    plain, windows = shnn_by_layers(network), 1 + torch.randn(3, channels, 130).double()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(merged_filters, "_VALUES_IN_CACHE", 3500)  # so that a batch is cut up
        ours = loss_and_state(network, windows)
    torch.testing.assert_close(ours, loss_and_state(plain, windows), atol=1e-9, rtol=1e-7)


def test_shnn_in_float32_keeps_its_precision_on_an_offset_of_millivolts():
    network = paper_network("shnn", (3, 875))
    exact = shnn_by_layers(network).double()
    windows = 20_000 + 10 * torch.randn(2, 3, 875)
    torch.testing.assert_close(
        network(windows).double(), exact(windows.double()), atol=1e-3, rtol=0
    )
    variances = [each.body.norm.running_var.double() for each in (network, exact)]
    torch.testing.assert_close(*variances, atol=0, rtol=1e-3)


@pytest.mark.parametrize("model", ["cwt-cnn", "cwt-lstm"])
@pytest.mark.parametrize(("kernel", "pool"), [([3, 3], [2, 2]), ([4, 5], [1, 3])])
def test_image_networks_in_pieces_are_their_layers_in_a_row(model, kernel, pool, monkeypatch):
    network = paper_network(model, (13, 29), filters=4, kernel=kernel, pool=pool).double().eval()
    plain, windows = copy.deepcopy(network), torch.rand(5, 13, 29).double()
    for name in ("block1", "block2"):
        setattr(plain.body, name, nn.Sequential(*getattr(plain.body, name)))
    monkeypatch.setattr(image, "_VALUES_IN_CACHE", 2 * 4 * 13 * 29)
    torch.testing.assert_close(loss_and_state(network, windows), loss_and_state(plain, windows))


@settings(max_examples=25, deadline=None)
@given(st.integers(1, 4), st.integers(1, 4), st.integers(1, 17), st.integers(0, 90))
def test_overlap_save_is_a_convolution(inputs, maps, taps, spare):
    given = [
        torch.randn(*shape, dtype=torch.float64, requires_grad=True)
        for shape in ((2, inputs, 1, taps + spare), (maps, inputs, 1, taps))
    ]
    ours, theirs = overlap_save(*given), functional.conv2d(*given)
    torch.testing.assert_close(ours, theirs)
    direction = torch.randn_like(theirs)
    torch.testing.assert_close(*(torch.autograd.grad(y, given, direction) for y in (ours, theirs)))


@settings(max_examples=25, deadline=None)
@given(st.integers(1, 40), st.integers(1, 4), st.integers(0, 30), st.integers(4, 60))
def test_a_spectrum_by_fft_is_the_one_by_frames(taps, step, pad, samples):
    rng = np.random.default_rng(0)
    stage = images.Spectrum(*rng.normal(size=(2, 3, taps)), step, pad, samples // step)
    values, spectra = rng.normal(size=(2, 2, samples)), []
    for overlap in (0, np.inf):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(images, "FFT_FROM_OVERLAP", overlap)
            spectra.append(stage.apply(values))
    np.testing.assert_allclose(*spectra, atol=1e-12)

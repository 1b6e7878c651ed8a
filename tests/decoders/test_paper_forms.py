"""The fast layers against the papers' order of layers, and the structures against their counts."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from mne.decoding import CSP
from scipy.signal import firwin
from torch.nn import functional

from muforge_train.decoders import decoder_class
from muforge_train.decoders.base import Signal
from muforge_train.decoders.filters import FactoredConv, FreeTaps, SincTaps, SpatioTemporal
from muforge_train.decoders.layers import Dropout
from muforge_train.fitting import train_decoder
from muforge_train.fitting.network import count_parameters, export_form
from muforge_train.recipes import load_recipe
from support.signals import noise_trials

sizes = st.integers(1, 5)


def paper_network(model, shape, sfreq=250, classes=4, **changes):
    torch.manual_seed(0)
    keys = load_recipe(model, "paper").network | changes
    return decoder_class(model)(Signal(shape, sfreq, classes), **keys)


def assert_same_values_and_gradients(ours, theirs, weights):
    torch.testing.assert_close(ours, theirs, atol=1e-6, rtol=1e-6)
    direction = torch.randn_like(ours)
    gradients = [torch.autograd.grad(output, weights, direction) for output in (ours, theirs)]
    torch.testing.assert_close(*gradients, atol=1e-5, rtol=1e-5)


@settings(max_examples=25)
@given(sizes, sizes, sizes, st.integers(1, 40), st.integers(0, 70))
def test_spatial_first_by_fft_is_temporal_first(channels, filters, depth, taps, spare):
    layer = SpatioTemporal(channels, FreeTaps(filters, taps), depth).double()
    windows = torch.randn(2, channels, taps + spare, dtype=torch.float64)
    filtered = functional.conv2d(windows[:, None], layer.taps.weight[:, None, None])
    paper = functional.conv2d(filtered, layer.spatial.weight[:, None, :, None], groups=filters)
    assert_same_values_and_gradients(layer(windows), paper, list(layer.parameters()))


@settings(max_examples=25)
@given(sizes, sizes, st.integers(1, 30), sizes)
def test_merged_convolution_is_the_two_in_a_row(channels, maps, taps, stride):
    layer = FactoredConv(channels, maps, taps, stride).double()
    windows = torch.randn(2, channels, 50, dtype=torch.float64)
    filtered = functional.conv2d(windows[:, None], layer.taps.weight[:, None, None])
    paper = functional.conv2d(filtered, layer.weight.transpose(1, 2)[..., None], stride=(1, stride))
    assert_same_values_and_gradients(layer(windows), paper, list(layer.parameters()))


def test_eegnet_in_training_is_the_papers_network_with_its_first_batch_norm():
    network = paper_network("eegnet", (22, 256), sfreq=128, dropout=0.0).double()
    body = network.body
    body.norm1.eps = 1e-12  # the one trace that the first batch norm's scale would leave
    windows = 3 + 10 * torch.randn(6, 22, 256, dtype=torch.float64)

    def norm(maps, gain=None, bias=None, eps=1e-5):
        return functional.batch_norm(maps, None, None, gain, bias, training=True, eps=eps)

    def convolve_in_time(maps, taps, groups=1):
        padded = functional.pad(maps, (taps.shape[1] // 2 - 1, taps.shape[1] // 2))
        return functional.conv2d(padded, taps[:, None, None], groups=groups)

    maps = convolve_in_time(windows[:, None], body.filters.taps.weight)
    maps = norm(maps, 0.5 + torch.rand(8).double(), torch.randn(8).double())
    maps = functional.conv2d(maps, body.filters.spatial.weight[:, None, :, None], groups=8)
    maps = functional.avg_pool2d(functional.elu(norm(maps, eps=1e-12)), (1, 4))
    maps = body.pointwise(convolve_in_time(maps, body.depthwise.taps.weight, groups=16))
    maps = functional.avg_pool2d(functional.elu(norm(maps)), (1, 8))
    assert maps.shape == (6, 16, 1, 8)
    paper = network.classifier(maps.flatten(1))
    assert_same_values_and_gradients(network(windows), paper, list(body.filters.parameters()))


def test_eeg_tcnet_has_the_published_counts():
    network = paper_network("eeg-tcnet", (22, 1125))
    first_norm = 2 * 8  # left out: as many gains and biases as running statistics
    running = sum(buffer.numel() for buffer in network.buffers() if buffer.ndim)
    assert count_parameters(network) + first_norm == 4096
    assert count_parameters(network) + running + 2 * first_norm == 4272


def test_eeg_tcnet_looks_back_19_steps():
    tcn = paper_network("eeg-tcnet", (22, 1125)).body[1:].eval()
    steps = torch.randn(1, 16, 1, 30, requires_grad=True)
    tcn(steps).sum().backward()
    assert steps.grad.abs().sum(dim=(0, 1, 2)).nonzero().ravel().tolist() == list(range(11, 30))


@pytest.mark.parametrize(
    ("model", "shape", "sfreq", "features"),
    [
        ("sinc-eegnet", (22, 512), 128, 64 * 8),
        ("sccnet", (22, 437), 125, 22 * 32),
        ("shallow", (22, 1125), 250, 40 * 69),
        ("deep", (22, 1125), 250, 200 * 9),
        ("shnn", (3, 875), 250, 100),
    ],
)
def test_features_have_the_published_width(model, shape, sfreq, features):
    assert paper_network(model, shape, sfreq).classifier.in_features == features


@pytest.mark.parametrize(
    ("model", "shape"), [("stft-cnn", (135, 31)), ("cwt-cnn", (67, 500)), ("cwt-lstm", (67, 500))]
)
def test_images_have_the_published_shape(model, shape):
    recipe = load_recipe(model, "paper", {"training.epochs": 1, "network.filters": 2})
    trials = noise_trials(count=4, channels=3, seconds=4)
    windows = train_decoder(trials, recipe).windows(trials)
    assert windows.shape[1:] == shape
    assert 0 <= windows.min() < windows.max() <= 1


@pytest.mark.parametrize("whole_sample", [True, False])
def test_sinc_eegnet_of_the_paper_exports_as_it_trains(whole_sample):
    network = paper_network("sinc-eegnet", (3, 256), 128, norm_whole_sample=whole_sample).eval()
    windows = torch.randn(2, 3, 256)
    torch.testing.assert_close(export_form(network)(windows), network(windows), atol=1e-4, rtol=0)


@pytest.mark.parametrize("taps", [33, 64])
def test_sinc_taps_are_scipys_windowed_band_pass(taps):
    sinc = SincTaps(torch.tensor([8.0, -20.0]), torch.tensor([13.0, -26.0]), taps, sfreq=128)
    expected = [firwin(taps, b, pass_zero=False, scale=False, fs=128) for b in ([8, 13], [20, 26])]
    np.testing.assert_allclose(sinc().detach(), expected, atol=1e-6)


def test_max_norm_holds_after_training():
    recipe = load_recipe("eegnet", "paper", {"training.epochs": 3, "training.learning_rate": 0.5})
    network = train_decoder(noise_trials(), recipe).network
    assert network.body.filters.spatial.weight.norm(dim=1).max().item() == pytest.approx(1, 1e-4)
    assert network.classifier.weight.norm(dim=1).max().item() == pytest.approx(0.25, 1e-4)


def test_each_phase_of_mcnn_moves_only_its_own_part():
    network = paper_network("mcnn", (3, 250), filters=[[4], [4, 4]], temporal_taps=[9, 5], dense=8)
    for phase, parts in ("branches", {"branches", "heads"}), ("fusion", {"body", "classifier"}):
        before = {name: value.clone() for name, value in network.state_dict().items()}
        optimizer = torch.optim.SGD(network.parameter_groups(phase), lr=0.1)
        network.begin(phase)
        network.loss(torch.randn(4, 3, 250), torch.arange(4), phase)[0].backward()
        optimizer.step()
        moved = [k for k, value in network.state_dict().items() if not value.equal(before[k])]
        assert {name.split(".")[0] for name in moved} == parts


def test_shnn_has_the_papers_windows_bands_and_loss():
    network = paper_network("shnn", (3, 875), classes=2).eval()
    assert [(s.start, s.stop) for s in network.spans] == [(i, i + 500) for i in (0, 125, 250, 375)]
    np.testing.assert_allclose(network.sinc.bands_hz()[[0, -1]], [[4, 10.4], [37.6, 44]], 1e-5)
    windows, labels = torch.randn(2, 3, 875), torch.tensor([1, 0])
    gates = network.gate_weights(windows)
    assert gates.shape == (2, 4, 15)
    centre = (network.features(windows) - network.centres[labels]).norm(dim=1) ** 2 / 2
    entropy = functional.cross_entropy(network(windows), labels)
    expected = entropy + gates.norm(1, dim=2).mean() + 0.1 * centre.mean()
    torch.testing.assert_close(network.loss(windows, labels, "training")[0], expected)


def test_shnn_ablated_has_neither_sinc_nor_gates_nor_extra_loss():
    changes = {"sinc": False, "gates": False, "sparse_weight": 0, "centre_weight": 0}
    network = paper_network("shnn", (3, 875), classes=2, **changes).eval()
    windows, labels = torch.randn(2, 3, 875), torch.tensor([1, 0])
    loss, logits = network.loss(windows, labels, "training")
    assert isinstance(network.sinc, FreeTaps)
    assert network.gate_weights(windows) is None
    assert loss == functional.cross_entropy(logits, labels)


def test_csp_lda_finds_the_filters_of_mne():
    trials = noise_trials(count=60, channels=6)
    trained = train_decoder(trials, load_recipe("csp-lda", "paper", {"network.csp_pairs": 1}))
    csp = CSP(2, component_order="alternate").fit(trained.windows(trials), trials.labels)
    ours, theirs = trained.network.body.csp.weight.numpy(), csp.filters_[:2]
    cosines = np.abs(functional.normalize(torch.tensor(ours)).numpy() @ theirs.T)
    assert (cosines.max(axis=0) / np.linalg.norm(theirs, axis=1)).min() > 0.99


def test_fbcsp_selects_the_band_that_tells_the_classes_apart():
    trials = noise_trials(count=40)
    trials.signals[:] = np.random.default_rng(1).normal(size=trials.signals.shape)
    trials.signals[trials.labels == 0, 2] += np.sin(2 * np.pi * 22 / 250 * np.arange(750))
    trained = train_decoder(
        trials, load_recipe("fbcsp", "paper", {"network.features_per_class": 1})
    )
    gains = np.abs(np.fft.rfft(trained.network.temporal_kernels(), 250))
    assert gains.argmax(axis=1).tolist() == [22, 22]


def test_dropout_drops_its_share_and_keeps_the_mean():
    torch.manual_seed(0)
    dropped = Dropout(0.3)(torch.ones(100_000))
    assert (dropped == 0).float().mean().item() == pytest.approx(0.3, abs=0.01)
    assert dropped.mean().item() == pytest.approx(1, abs=0.01)

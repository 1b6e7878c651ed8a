"""Small PyTorch models as users write them, their export, and ways to run the results."""

import io
import warnings

import numpy as np
import onnx
import torch
from torch import nn
from torch.nn import functional

from muforge_export.network.evaluate import evaluate
from muforge_export.onnx_import import fit_windows, run_float
from muforge_export.tflite.read import read_tflite
from muforge_export.tflite.reference import run_reference

CHANNELS, SAMPLES = 4, 48


class Function(nn.Module):
    """A module from a function of the input and of some layers or parameters."""

    def __init__(self, function, *parts):
        super().__init__()
        self.function, self.count = function, len(parts)
        for index, part in enumerate(parts):
            setattr(self, f"part{index}", nn.Parameter(part) if torch.is_tensor(part) else part)

    def forward(self, x):
        return self.function(x, *(getattr(self, f"part{index}") for index in range(self.count)))


def classifier(*layers):
    return nn.Sequential(*layers, nn.Flatten(), nn.LazyLinear(3))


def conv(outputs=6, kernel=5, **options):
    return nn.LazyConv1d(outputs, kernel, **options)


def image():
    return Function(lambda x: x.unsqueeze(1))


def tokens():
    return nn.Sequential(conv(8, 8, stride=8), Function(lambda x: x.transpose(1, 2)))


def after_conv(function, *parts):
    return classifier(conv(), Function(function, *parts))


def recurrent(layer, pick):
    return classifier(tokens(), Function(lambda x, rnn: pick(*rnn(x)), layer))


def _attention(x, qkv):
    batch, length, _ = x.shape
    q, k, v = qkv(x).reshape(batch, length, 3, 2, 4).permute(2, 0, 3, 1, 4)
    return functional.scaled_dot_product_attention(q, k, v, is_causal=True).transpose(1, 2)


def _einsum_attention(x, qkv):
    q, k, v = (part.reshape(x.shape[0], -1, 2, 4) for part in qkv(x).chunk(3, -1))
    energy = torch.einsum("bqhd,bkhd->bhqk", q, k)
    hidden = torch.ones(6, 6).triu(2).bool()
    weights = (energy.masked_fill(hidden, -torch.inf) / 2).softmax(-1)
    return torch.einsum("bhqk,bkhd->bqhd", weights, v)


def _sinc(x, low):
    time = torch.arange(-4, 5) + 1e-3
    kernel = torch.sin(low.abs() * time) / time * torch.cos(time / 3)
    return functional.conv2d(x.unsqueeze(1), kernel.view(3, 1, 1, 9))


def _shared_over_windows(x, layer):
    pieces = x.reshape(-1, CHANNELS, 3, 16).transpose(1, 2).reshape(-1, CHANNELS, 16)
    return layer(pieces).relu().reshape(x.shape[0], 3, -1).mean(1)


def _transformer(**options):
    layer = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True, **options)
    with_token = Function(
        lambda x, token, place: torch.cat([token.expand(x.shape[0], -1, -1), x], 1) + place,
        torch.zeros(1, 1, 8),
        0.1 * torch.randn(1, 7, 8),
    )
    return classifier(tokens(), with_token, layer, Function(lambda x: x[:, 0]))


# fmt: off
MODELS = {
    "eegnet": lambda: classifier(
        image(), nn.Conv2d(1, 4, (1, 16), padding="same"), nn.BatchNorm2d(4),
        nn.Conv2d(4, 8, (CHANNELS, 1), groups=4), nn.BatchNorm2d(8), nn.ELU(), nn.AvgPool2d((1, 4)),
        nn.Dropout(), nn.ZeroPad2d((3, 0, 0, 0)), nn.Conv2d(8, 8, (1, 4), groups=8),
        nn.Conv2d(8, 8, 1), nn.ELU(), nn.AvgPool2d((1, 2))),
    "shallow": lambda: classifier(
        image(), nn.Conv2d(1, 5, (1, 7)), nn.Conv2d(5, 5, (CHANNELS, 1)), nn.BatchNorm2d(5),
        Function(torch.square), nn.AvgPool2d((1, 15), (1, 5)),
        Function(lambda x: x.clamp(min=1e-6).log())),
    "time first": lambda: classifier(
        Function(lambda x: x.transpose(1, 2).unsqueeze(1)), nn.Conv2d(1, 3, (5, 1)), nn.ReLU(),
        nn.Conv2d(3, 4, (2, CHANNELS)), nn.ELU(), nn.MaxPool2d((3, 1))),
    "image": lambda: classifier(
        Function(lambda x: x.reshape(-1, 2, 8, 12)), nn.Conv2d(2, 4, 3, padding=1), nn.ReLU(),
        nn.BatchNorm2d(4), nn.MaxPool2d(3, 2, 1), nn.Conv2d(4, 6, 3, 2, 1, groups=2), nn.ReLU6(),
        nn.AdaptiveAvgPool2d(1)),
    "strided": lambda: classifier(
        nn.BatchNorm1d(CHANNELS), conv(stride=2, padding=3), nn.LeakyReLU(),
        conv(dilation=3, padding=6, groups=3), nn.PReLU(6), nn.AdaptiveMaxPool1d(1)),
    "standardised": lambda: classifier(
        Function(lambda x, mean: (x - mean) / (1 + mean.abs()), torch.randn(CHANNELS, 1)), conv()),
    "depthwise input": lambda: classifier(conv(8, groups=CHANNELS), nn.Tanh(), conv(kernel=1)),
    "odd pools": lambda: classifier(
        nn.AvgPool1d(2), conv(), nn.AvgPool1d(3, 2, 1, count_include_pad=False),
        nn.MaxPool1d(3, ceil_mode=True), nn.AvgPool1d(3, 2, 1, ceil_mode=True)),
    "padding": lambda: classifier(
        conv(padding=2, padding_mode="reflect"), nn.ReplicationPad1d((2, 0)),
        nn.ConstantPad1d((1, 2), 0.5), nn.ConstantPad1d((-3, 1), 0), conv()),
    "residual": lambda: after_conv(
        lambda x, f: (x + f(x)[..., :-4].relu()).relu()[..., -1],
        conv(6, 3, padding=4, dilation=2)),
    "inception": lambda: classifier(Function(
        lambda x, f, g: torch.cat([f(x).relu(), g(x).tanh(), x], 1), conv(padding=2), conv(2, 1))),
    "excitation": lambda: after_conv(
        lambda x, f: x * f(x.mean(-1)).sigmoid()[..., None], nn.Linear(6, 6)),
    "smooth activations": lambda: classifier(
        conv(), nn.GELU(), conv(), nn.SiLU(), conv(), nn.CELU(0.7), conv(), nn.GELU("tanh")),
    "rare activations": lambda: after_conv(lambda x: torch.cat([
        functional.selu(x), functional.mish(x), functional.softplus(x), functional.hardswish(x),
        functional.elu(x, 0.5), functional.hardtanh(x), functional.glu(x, 1), x.erf()], 1)),
    "statistics": lambda: after_conv(lambda x: torch.stack([
        x.var(-1).log(), x.std(-1), x.amax(-1), x.amin(-1), x.abs().sum(-1) / 20,
        x.norm(dim=-1) / 5], -1)),
    "arithmetic": lambda: after_conv(
        lambda x: torch.maximum(1 - x, x.flip(-1))[..., ::2] / (2 + x[..., 1::2].exp())),
    "z-score": lambda: classifier(Function(
        lambda x: (x - x.mean(-1, keepdim=True)) / (x.std(-1, keepdim=True) + 1e-5)), conv()),
    "norms": lambda: classifier(
        conv(), nn.GroupNorm(2, 6), nn.ReLU(), conv(), nn.InstanceNorm1d(6, affine=True),
        nn.LayerNorm([6, 40]), Function(lambda x: functional.normalize(x, dim=1))),
    "covariance": lambda: classifier(Function(
        lambda x, w: (w @ x) @ (w @ x).transpose(1, 2) / SAMPLES, torch.randn(3, CHANNELS))),
    "sinc": lambda: classifier(Function(_sinc, torch.rand(3, 1)), nn.AvgPool2d((1, 4)), nn.ELU()),
    "windows in the batch": lambda: classifier(Function(_shared_over_windows, conv())),
    "upsampling": lambda: classifier(
        conv(stride=4), nn.Upsample(scale_factor=2), nn.ConvTranspose1d(6, 4, 4, 2, 1, groups=2),
        Function(lambda x: x[:, [2, 0, 3]].repeat(1, 1, 2))),
    "perceptron": lambda: nn.Sequential(
        classifier(nn.Flatten(), nn.LazyLinear(16), nn.BatchNorm1d(16), nn.ReLU()), nn.Softmax(1)),
    "log softmax": lambda: nn.Sequential(classifier(conv(), nn.Sigmoid()), nn.LogSoftmax(1)),
    "gru": lambda: recurrent(nn.GRU(8, 5, 2, batch_first=True), lambda y, h: h[-1]),
    "lstm": lambda: recurrent(nn.LSTM(8, 5, batch_first=True), lambda y, _: y[:, -1]),
    "two-way lstm": lambda: recurrent(
        nn.LSTM(8, 4, batch_first=True, bidirectional=True), lambda y, _: y.mean(1)),
    "rnn": lambda: recurrent(nn.RNN(8, 5, batch_first=True), lambda y, _: y),
    "transformer": lambda: _transformer(activation="gelu"),
    "causal attention": lambda: classifier(tokens(), Function(_attention, nn.Linear(8, 24))),
    "einsum": lambda: classifier(tokens(), Function(_einsum_attention, nn.Linear(8, 24))),
}
# fmt: on


def windows(count=48, seed=0):
    """Smooth noise of unit size, different in strength from window to window."""
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((count, CHANNELS, SAMPLES + 1))
    strength = rng.uniform(0.4, 1, (count, CHANNELS, 1))
    return (strength * (noise[..., 1:] + noise[..., :-1])).astype(np.float32)


def built(make):
    """Return a seeded module in eval mode, with batch statistics and gains that are not trivial."""
    torch.manual_seed(0)
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        module = make()
        for _ in range(5):
            module(torch.from_numpy(windows(8)))
        for part in module.modules():
            if "Norm" in type(part).__name__:
                part.weight.uniform_(0.5, 1.5), part.bias.uniform_(-0.5, 0.5)
    return module.eval()


def exported(module, dynamo=False, batch=1, opset=None):
    """Return a module as ONNX. A `batch` of None is dynamic."""
    example = (torch.from_numpy(windows(batch or 2)),)
    with warnings.catch_warnings(action="ignore"):
        if dynamo:
            shapes = None if batch else ({0: "batch"},)
            program = torch.onnx.export(module, example, dynamic_shapes=shapes, verbose=False)
            return program.model_proto
        file, axes = io.BytesIO(), None if batch else {"x": {0: "batch"}}
        options = {"input_names": ["x"], "dynamic_axes": axes, "opset_version": opset}
        torch.onnx.export(module, example, file, dynamo=False, **options)
    return onnx.load_from_string(file.getvalue())


def assert_same_function(network, model, given, tolerance=1e-4):
    """Check a float network against ONNX Runtime."""
    expected = run_float(model, given)
    found = evaluate(network, fit_windows(model, given)).outputs.reshape(expected.shape)
    np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max())


def snr_db(tflite, model, given):
    """Return the variation of ONNX Runtime's outputs over the error of LiteRT's."""
    graph = read_tflite(tflite)
    found = run_reference(tflite, graph.tensors[graph.input].quantize(given))
    expected = run_float(model, given)
    error = graph.tensors[graph.output].dequantize(found).reshape(expected.shape) - expected
    return 10 * np.log10(expected.var(axis=0).mean() / np.mean(error**2))

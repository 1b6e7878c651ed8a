"""A PyTorch module deploys as the function that it is, or is refused with the cause."""

import threading
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import prune

from muforge.errors import InputError, refusals
from muforge.stages.torch_source import module_as_onnx
from muforge_export.onnx_import import run_float

RNG = np.random.default_rng(0)
WINDOWS = (RNG.standard_normal((16, 3, 16)) * RNG.uniform(0.5, 3, (16, 1, 1))).astype(np.float32)


def body(change=lambda conv: None):
    net = nn.Sequential(nn.Conv1d(3, 4, 5), nn.BatchNorm1d(4), nn.Flatten(), nn.Linear(48, 2))
    with warnings.catch_warnings(action="ignore"):
        change(net[0])
    return net


class Net(nn.Module):
    def __init__(self, step=lambda self, x: x):
        super().__init__()
        self.net, self.step, self.last, self.lock = body(), step, 0, threading.Lock()

    def forward(self, x):
        return self.net(self.step(self, x))


class Flag(Net):
    def forward(self, x, probabilities=True):
        return self.net(x).softmax(-1) if probabilities is True else self.net(x)


class CombinedConv(nn.Module):
    """Merges a temporal and a spatial filter in `forward`, as braindecode's networks do."""

    def __init__(self):
        super().__init__()
        self.time, self.space = nn.Conv2d(1, 4, (1, 5)), nn.Conv2d(4, 4, (3, 1), bias=False)

    def forward(self, x):
        weight = torch.einsum("oics,iukt->ouct", self.space.weight, self.time.weight)
        bias = self.space.weight.squeeze().sum(-1).mm(self.time.bias[:, None]).squeeze()
        return nn.functional.conv2d(x[:, None], weight, bias).mean((2, 3))


def checked(_, x):
    if torch.isnan(x).any() or x.abs().max() > 100:
        raise ValueError("not microvolts")
    return x


def remembering(self, x):
    self.last, x = x.detach(), x + self.last
    return x


def asserting(_, x):
    raise AssertionError("expected (B, 1, C, T)")


DEPLOYED = {
    "item": lambda: Net(lambda _, x: x / x.abs().max().item()),
    "flag": Flag,
    "squeeze": CombinedConv,
    "weight norm": lambda: body(nn.utils.weight_norm),
    "spectral norm": lambda: body(nn.utils.parametrizations.spectral_norm),
    "pruned": lambda: body(lambda conv: prune.l1_unstructured(conv, "weight", 0.5)),
    "data parallel": lambda: nn.Sequential(nn.DataParallel(body())),
    "encoder layer": lambda: nn.TransformerEncoderLayer(16, 2, 8, batch_first=True),
    "checks its input": lambda: Net(checked),
    "in place": lambda: Net(lambda _, x: x.mul_(2)),
}
REFUSED = {
    "branch": (lambda _, x: x / 5 if x.abs().max() > 5 else x, r"test_modules\.py line \d+"),
    "unseen branch": (lambda _, x: x / 5 if x.abs().max() > 50 else x, "multiplied by"),
    "numpy": (lambda _, x: x - torch.tensor(np.median(x.numpy())), "another function"),
    "state": (remembering, "keeps state"),
    "dropout": (lambda _, x: nn.functional.dropout(x), "random numbers"),
    "assert": (asserting, r'AssertionError: "expected \(B, 1, C, T\)"'),
}


@pytest.mark.parametrize("name", DEPLOYED)
def test_it_deploys_as_the_same_function_and_is_left_as_it_was(name):
    torch.manual_seed(0)
    module, given = DEPLOYED[name](), WINDOWS.copy()
    before = {key: value.clone() for key, value in module.state_dict().items()}
    seed = torch.get_rng_state()
    model = module_as_onnx(module, {"input": given})
    assert module.training and torch.equal(seed, torch.get_rng_state()) and (given == WINDOWS).all()
    torch.testing.assert_close(dict(module.state_dict()), before, rtol=0, atol=0)
    unseen = 2 * WINDOWS[:, ::-1]
    with torch.no_grad():
        expected = np.concatenate([module.eval()(torch.tensor(x[None])) for x in unseen])
    np.testing.assert_allclose(run_float(model, unseen), expected, atol=1e-4)


@pytest.mark.parametrize("name", REFUSED)
def test_it_is_refused_with_the_cause(name):
    step, cause = REFUSED[name]
    module = Net(step)
    with pytest.raises(InputError, match=cause), refusals():
        module_as_onnx(module, {"input": WINDOWS})
    assert module.last == 0

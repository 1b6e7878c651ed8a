"""Small trained models with the traits of users' own, and their data, each made from a seed.

Data is simulated: Gaussian classes or a smooth function, as features or as short signals. It may
have unequal units and offsets, unequal classes, a rare class that is far larger, and outliers.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

TRAINING, CALIBRATION, TEST = 600, 200, 400
_STEPS = 150
_SAMPLES = 24


@dataclass(frozen=True)
class Case:
    """A model and windows that it was not trained on. Real-valued `labels` make a regression."""

    traits: tuple[str, ...]
    module: nn.Module
    calibration: Any
    test: Any
    labels: Any


class Affine(nn.Module):
    """(x - shift) * gain, as a model standardises its input or restores its outputs' units."""

    def __init__(self, shift: Any, gain: Any) -> None:
        super().__init__()
        self.shift, self.gain = (torch.tensor(x, dtype=torch.float32) for x in (shift, gain))

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.shift) * self.gain


def make_case(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    odds = {"regression": 0.3, "signal": 0.45, "units": 0.55, "outliers": 0.35}
    traits = [name for name, chance in odds.items() if rng.random() < chance]
    shape = (rng.integers(2, 6), _SAMPLES) if "signal" in traits else (rng.integers(3, 17),)
    x, y = (_regression if "regression" in traits else _classes)(rng, shape, traits)
    outputs = y.shape[1] if "regression" in traits else y.max() + 1
    body = _trained(_network(rng, shape, outputs), x[:TRAINING], y[:TRAINING])
    if "outliers" in traits:
        _add_outliers(rng, x[TRAINING:])

    layers: list[nn.Module] = [body]
    if "units" in traits:
        unit, offset = _units(rng, (shape[0], *[1] * (len(shape) - 1)))
        x, layers = x * unit + offset, [Affine(offset, 1 / unit), body]
    if "regression" in traits:
        unit, offset = _units(rng, (outputs,))
        y, layers = y * unit + offset, [*layers, Affine(-offset / unit, unit)]
    elif rng.random() < 0.4:
        layers.append(nn.Softmax(-1))
    x = x.astype(np.float32)
    module = nn.Sequential(*layers).eval()
    return Case(tuple(traits), module, x[TRAINING:-TEST], x[-TEST:], y[-TEST:])


def _classes(rng: Any, shape: tuple[int, ...], traits: list[str]) -> tuple[Any, Any]:
    count, total = rng.integers(2, 7), TRAINING + CALIBRATION + TEST
    shares = np.ones(count)
    if rng.random() < 0.6:
        traits.append("unequal classes")
        shares[1:] = rng.uniform(0.03, 0.3, count - 1)
    y = rng.choice(count, total, p=shares / shares.sum())
    centres = rng.standard_normal((count, *shape)) * rng.uniform(1.5, 3.5) / np.sqrt(np.prod(shape))
    x = centres[y] + rng.standard_normal((total, *shape))
    if "unequal classes" in traits and rng.random() < 0.5:
        traits.append("large rare class")
        x[y == shares.argmin()] *= rng.uniform(4, 30)
    return x, y


def _regression(rng: Any, shape: tuple[int, ...], _: list[str]) -> tuple[Any, Any]:
    total = TRAINING + CALIBRATION + TEST
    causes = rng.standard_normal((total, shape[0]))
    hidden = np.tanh(causes @ rng.standard_normal((shape[0], 4)) / np.sqrt(shape[0]))
    y = hidden @ rng.standard_normal((4, rng.integers(1, 5)))
    y = y / y.std(axis=0) + 0.1 * rng.standard_normal(y.shape)
    if len(shape) == 1:
        return causes, y
    return causes[..., None] + 0.5 * rng.standard_normal((total, *shape)), y


def _add_outliers(rng: Any, x: Any) -> None:
    """Make up to 3 % of the windows glitch, all over or in one feature. Labels stay."""
    size, one_feature = 10 ** rng.uniform(0.7, 3), rng.random() < 0.5
    for window in np.flatnonzero(rng.random(len(x)) < rng.uniform(0.005, 0.03)):
        x[window, rng.integers(x.shape[1]) if one_feature else slice(None)] *= size


def _units(rng: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    unit = 10 ** rng.uniform(-3, 3, shape)
    return unit, unit * 10 ** rng.uniform(0, 2.5, shape) * rng.choice([0, 1, 1, -1], shape)


def _network(rng: Any, shape: tuple[int, ...], outputs: int) -> nn.Module:
    kinds = (nn.ReLU, nn.ReLU, nn.Tanh, nn.ELU, nn.LeakyReLU, nn.GELU)
    activation, width = kinds[rng.integers(len(kinds))], int(rng.integers(8, 25))
    inputs, layers = int(shape[0]), []
    if len(shape) == 2:
        padding = int(rng.choice([0, 2]))
        pool = (nn.MaxPool1d, nn.AvgPool1d)[rng.integers(2)]
        layers = [nn.Conv1d(inputs, 6, 5, padding=padding), activation(), pool(4), nn.Flatten()]
        inputs = 6 * ((_SAMPLES - 4 + 2 * padding) // 4)
    for _ in range(rng.integers(1, 3) - bool(layers)):
        norm = [nn.BatchNorm1d(width)] if rng.random() < 0.3 else []
        layers += [nn.Linear(inputs, width), *norm, activation()]
        inputs = width
    return nn.Sequential(*layers, nn.Linear(inputs, int(outputs)))


def _trained(network: nn.Module, x: Any, y: Any) -> nn.Module:
    inputs = torch.tensor(x, dtype=torch.float32)
    is_real = y.dtype.kind == "f"
    wanted = torch.tensor(y, dtype=torch.float32 if is_real else torch.int64)
    loss = nn.MSELoss() if is_real else nn.CrossEntropyLoss()
    optimizer = torch.optim.AdamW(network.parameters(), 0.02, weight_decay=0.05, fused=True)
    for batch in torch.randint(len(x), (_STEPS, 96)):
        optimizer.zero_grad()
        loss(network(inputs[batch]), wanted[batch]).backward()
        optimizer.step()
    return network

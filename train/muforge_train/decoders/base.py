"""What training asks of every decoder."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional


@dataclass(frozen=True)
class Signal:
    """What a network is given: the front end's output for one trial, and the class count."""

    shape: tuple[int, ...]  # (channels, samples), or an image's (rows, columns)
    sfreq: float  # of the last axis
    classes: int
    frequencies: int = 0  # rows that each channel has in an image

    @property
    def channels(self) -> int:
        return self.shape[0]

    def samples(self, seconds: float) -> int:
        """Return a duration as a whole number of samples, at least one."""
        return max(1, round(seconds * self.sfreq))


class WindowTooShortError(ValueError):
    """The kernels and pools of a network need more samples than its window has."""


class Decoder(nn.Module):
    """Maps windows (trials, *signal.shape) to logits (trials, classes).

    A subclass takes a `Signal`, and sets `body` and `classifier`. Its keyword-only arguments are
    its recipe's `[network]` keys, annotated with the kinds in `muforge_train.settings`. The other
    methods are for the few decoders that train in their own way.
    """

    body: nn.Module
    classifier: nn.Linear
    phases: tuple[str, ...] = ("training",)  # runs of gradient descent, in order

    def __init__(self, signal: Signal) -> None:
        super().__init__()
        self.signal = signal

    def features(self, windows: Tensor) -> Tensor:
        """Return what the classifier sees, as (trials, features)."""
        features: Tensor = self.body(windows)
        return features

    def forward(self, windows: Tensor) -> Tensor:
        logits: Tensor = self.classifier(self.features(windows))
        return logits

    def fit_filters(self, windows: Tensor, labels: Tensor) -> None:
        """Fit closed-form filters before any gradient step. Fine-tuning keeps the old ones."""

    def fit_classifier(self, windows: Tensor, labels: Tensor, balanced: bool) -> None:
        """Fit a closed-form classifier after the last phase; if `balanced`, with equal priors."""

    def begin(self, phase: str) -> None:
        """Enter training mode for an epoch of a phase."""
        self.train()

    def parameter_groups(self, phase: str) -> list[dict[str, Any]]:
        """Return what a phase's optimizer moves."""
        return [{"params": list(self.parameters())}]

    def loss(self, windows: Tensor, labels: Tensor, phase: str) -> tuple[Tensor, Tensor]:
        """Return a batch's loss and its logits."""
        logits = self(windows)
        return functional.cross_entropy(logits, labels), logits

    def constrain(self) -> None:
        """Put the weights back inside their limits after a gradient step."""

    def temporal_kernels(self) -> Tensor | None:
        """Return the first temporal layer's taps as (filters, taps), if there is such a layer."""
        for layer in self.modules():
            if isinstance(layer, Taps):
                taps: Tensor = layer()
                return taps.detach()
        return None


class Taps(nn.Module):
    """A bank of learned FIR filters. Calling it gives their taps, as (filters, taps)."""

    def __init__(self, filters: int, taps: int) -> None:
        super().__init__()
        self.filters, self.taps = filters, taps


def output_width(body: nn.Module, shape: tuple[int, ...]) -> int:
    """Return the number of values that layers give for one input of a shape."""
    try:
        with torch.no_grad():
            return int(body.eval()(torch.zeros(1, *shape)).numel())
    except RuntimeError as error:
        raise WindowTooShortError from error
    finally:
        body.train()


def limit_norm(weight: Tensor, limit: float) -> None:
    """Shrink each row whose length is above the limit. A limit of 0 means none."""
    if limit:
        weight.data.renorm_(2, 0, limit)

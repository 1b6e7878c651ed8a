"""Layers of a float network. Images are (batch, height, width, channels), as in TFLite."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]


@dataclass(frozen=True)
class Span:
    """How a kernel slides along one axis, which has `before` and `after` positions of padding."""

    size: int = 1
    stride: int = 1
    dilation: int = 1
    before: int = 0
    after: int = 0

    @property
    def reach(self) -> int:
        """The distance from the first tap to the last, both included."""
        return (self.size - 1) * self.dilation + 1

    @property
    def padded(self) -> bool:
        return bool(self.before or self.after)

    def steps(self, length: int) -> int:
        """Return the number of outputs on an axis of this length."""
        return (length + self.before + self.after - self.reach) // self.stride + 1


Spans = tuple[Span, Span]
POINT = Span()


@dataclass(frozen=True, eq=False)
class Filter:
    """A convolution. Dense layers and per-channel gains are convolutions too.

    `weights` is (outputs, height, width, inputs of one group).
    """

    weights: Array
    bias: Array
    spans: Spans = (POINT, POINT)
    groups: int = 1

    @property
    def outputs(self) -> int:
        return len(self.weights)

    @property
    def padded(self) -> bool:
        return any(span.padded for span in self.spans)

    def per_weight(self, per_input: Array) -> Array:
        """Spread a value per input channel so that it broadcasts against the weights."""
        by_group = per_input.reshape(self.groups, 1, 1, -1)
        return np.repeat(by_group, self.outputs // self.groups, axis=0)


def channel_filter(gain: Array, offset: Array) -> Filter:
    """Return the convolution that computes gain * x + offset in each channel."""
    return Filter(gain.reshape(-1, 1, 1, 1), offset, groups=len(gain))


@dataclass(frozen=True, eq=False)
class Layer:
    """One operation, and the tensor that it makes. `origin` names the ONNX node it came from."""

    name: str
    op: str
    inputs: tuple[str, ...]
    shape: Shape
    options: dict[str, Any] = field(default_factory=dict)
    origin: str = ""

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def filter(self) -> Filter:
        """The parameters of a CONV."""
        found: Filter = self.options["filter"]
        return found

    @property
    def macs(self) -> int:
        """Multiply-accumulates of a CONV; zero for any other layer."""
        return self.size * self.filter.weights[0].size if self.op == "CONV" else 0


@dataclass(frozen=True, eq=False)
class FloatGraph:
    """Layers by name, in the order they run: the input first and the output last."""

    layers: dict[str, Layer]

    @property
    def input(self) -> Layer:
        return next(iter(self.layers.values()))

    @property
    def output(self) -> Layer:
        return next(reversed(self.layers.values()))

    @property
    def macs(self) -> int:
        return sum(layer.macs for layer in self.layers.values())

    @cached_property
    def readers(self) -> dict[str, list[Layer]]:
        """The layers that read each tensor, each listed once."""
        readers = defaultdict(list)
        for layer in self.layers.values():
            for name in dict.fromkeys(layer.inputs):
                readers[name].append(layer)
        return readers


def without_ones(shape: Shape) -> Shape:
    """Return the axes of a shape that are longer than 1."""
    return tuple(size for size in shape if size != 1)


def compact(values: Array) -> Array:
    """Return the smallest array that broadcasts to `values`."""
    for axis in range(values.ndim):
        first = np.take(values, [0], axis)
        if (values == first).all():
            values = first
    return values

"""What each float operator computes, and its gradient.

Arrays carry one more axis than their layer's shape, in front, for the windows. An operator returns
its result and a function that takes the result's gradient to those of the inputs.
"""

from collections.abc import Callable
from functools import reduce
from math import prod
from typing import Any

import numpy as np
import scipy  # loads scipy.special at its first use, which exporting a .tflite never makes

from muforge_export.arrays import Array, Shape
from muforge_export.operators.sliding import (
    Convolution,
    Spans,
    convolve,
    convolve_back,
    pad,
    taps,
    unpad,
)

Pullback = Callable[[Array], list[Array]]
Result = tuple[Array, Pullback]
Function = Callable[..., Result]


def activation(function: Callable[..., Any], slope: Callable[..., Any]) -> Function:
    """Return the operator of `function(x, **options)`, whose slope is `slope(x, y, **options)`."""

    def run(x: Array, **options: Any) -> Result:
        y = function(x, **options)
        return y, lambda g: [g * slope(x, y, **options)]

    return run


def movement(move: Callable[..., Any], repeats: bool = False) -> Function:
    """Return the operator of `move(x, **options)`, which `repeats` if it may read a value twice."""

    def run(x: Array, **options: Any) -> Result:
        def back(g: Array) -> list[Array]:
            # Moving the positions 1, 2, 3... shows where each value came from; padding shows as 0.
            positions = np.arange(1, x[0].size + 1).reshape(1, *x.shape[1:])
            sources = move(positions, **options).ravel()
            summed = np.zeros((len(g), x[0].size + 1), np.float32)
            if repeats:
                np.add.at(summed.T, sources, g.reshape(len(g), -1).T)
            else:
                summed[:, sources] = g.reshape(len(g), -1)
            return [summed[:, 1:].reshape(x.shape)]

        return move(x, **options), back

    return run


def erf(x: Array) -> Array:
    return np.asarray(scipy.special.erf(x))


def gelu(x: Array, approximate: bool) -> Array:
    gate = np.tanh(0.7978846 * (x + 0.044715 * x * x * x)) if approximate else erf(x * 0.70710678)
    return np.asarray(0.5 * x * (1 + gate))


def gelu_slope(x: Array, y: Array, approximate: bool) -> Array:
    return np.asarray(0.5 + 0.5 * erf(x * 0.70710678) + 0.3989423 * x * np.exp(-0.5 * x * x))


def round_to(x: Array, scale: float, zero_point: int) -> Array:
    """Round to the values that an int8 of this scale and zero point stands for."""
    steps = np.clip(np.rint(x / np.float32(scale)), -128 - zero_point, 127 - zero_point)
    return np.asarray(steps * np.float32(scale))


def round_to_slope(x: Array, y: Array, scale: float, **_: Any) -> Array:
    return np.asarray(np.abs(x - y) <= scale)


def concatenate(*parts: Array, axis: int) -> Result:
    ends = np.cumsum([part.shape[axis + 1] for part in parts])
    return np.concatenate(parts, axis + 1), lambda g: np.split(g, ends[:-1], axis + 1)


def convolution(x: Array, conv: Convolution) -> Result:
    images = x.reshape(prod(x.shape[:2]), *x.shape[2:])
    y = convolve(images, conv)
    return (
        y.reshape(*x.shape[:2], *y.shape[1:]),
        lambda g: [convolve_back(g.reshape(y.shape), conv, images.shape).reshape(x.shape)],
    )


def average_pool(x: Array, spans: Spans) -> Result:
    count = spans[0].size * spans[1].size

    def back(g: Array) -> list[Array]:
        summed = np.zeros(x.shape, np.float32)
        for view in taps(summed, spans):
            view += g
        return [summed / count]

    return reduce(np.add, taps(x, spans)) / count, back


def max_pool(x: Array, spans: Spans) -> Result:
    y = reduce(np.maximum, taps(pad(x, spans, -np.inf), spans))

    def back(g: Array) -> list[Array]:
        padded = pad(x, spans, -np.inf)
        summed = np.zeros(padded.shape, np.float32)
        for view, values in zip(taps(summed, spans), taps(padded, spans), strict=True):
            view += g * (values == y)
        return [unpad(summed, spans)]

    return y, back


def maximum(x: Array, axes: Shape) -> Result:
    y = x.max(tuple(axis + 1 for axis in axes), keepdims=True)
    return y, lambda g: [g * (x == y)]


def total(x: Array, axes: Shape, share: float = 1) -> Result:
    y = x.sum(tuple(axis + 1 for axis in axes), keepdims=True) * share
    return y, lambda g: [np.broadcast_to(g * share, x.shape)]


def mean(x: Array, axes: Shape) -> Result:
    return total(x, axes, 1 / prod(x.shape[axis + 1] for axis in axes))


def softmax(x: Array) -> Result:
    y = scipy.special.softmax(x, -1) if x.size else x
    return y, lambda g: [y * (g - (g * y).sum(-1, keepdims=True))]

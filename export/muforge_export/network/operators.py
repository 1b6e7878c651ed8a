"""What each float operator computes, and its gradient.

Arrays carry one more axis than their layer's shape, in front, for the windows. An operator returns
its result and a function that takes the result's gradient to those of the inputs.
"""

from collections.abc import Callable
from functools import partial, reduce
from math import prod
from typing import Any

import numpy as np
from scipy.special import erf, expit, softmax

from muforge_export.network.layers import Array, Filter, Shape, Spans
from muforge_export.network.sliding import convolve, convolve_back, pad, taps, unpad

Result = tuple[Array, Callable[[Array], list[Array]]]


def _gelu(x: Array, approximate: bool) -> Array:
    gate = np.tanh(0.7978846 * (x + 0.044715 * x * x * x)) if approximate else erf(x * 0.70710678)
    return np.asarray(0.5 * x * (1 + gate))


# Each function of one value, and its slope given the argument x and the result y.
CURVES: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "ABS": (np.abs, lambda x, y: np.sign(x)),
    "CLAMP": (lambda x, low, high: np.clip(x, low, high), lambda x, y, **_: x == y),
    "ELU": (
        lambda x: np.maximum(x, np.expm1(np.minimum(x, 0))),
        lambda x, y: np.minimum(y, 0) + 1,
    ),
    "ERF": (erf, lambda x, y: 1.1283792 * np.exp(-x * x)),
    "EXP": (np.exp, lambda x, y: y),
    "GELU": (
        _gelu,
        lambda x, y, **_: 0.5 + 0.5 * erf(x * 0.70710678) + 0.3989423 * x * np.exp(-0.5 * x * x),
    ),
    "LEAKY_RELU": (
        lambda x, alpha: np.where(x > 0, x, alpha * x),
        lambda x, y, alpha: np.where(x > 0, np.float32(1), np.float32(alpha)),
    ),
    "LOG": (np.log, lambda x, y: 1 / x),
    "LOGISTIC": (expit, lambda x, y: y * (1 - y)),
    "RSQRT": (lambda x: 1 / np.sqrt(x), lambda x, y: -0.5 * y / x),
    "SQRT": (np.sqrt, lambda x, y: 0.5 / np.where(y > 0, y, np.inf)),
    "TANH": (np.tanh, lambda x, y: 1 - y * y),
}

# Operators that only move values.
MOVES: dict[str, Callable[..., Any]] = {
    "GATHER": lambda x, axis, indices: np.take(x, indices, axis + 1),
    "PAD": lambda x, edges: np.pad(x, [(0, 0), *edges]),
    "RESHAPE": lambda x, shape: x.reshape(len(x), *shape),
    "STRIDED_SLICE": lambda x, slices: x[:, *slices],
    "TRANSPOSE": lambda x, perm: x.transpose(0, *(axis + 1 for axis in perm)),
}


def _curve(op: str, x: Array, **options: Any) -> Result:
    function, slope = CURVES[op]
    y = function(x, **options)
    return y, lambda g: [g * slope(x, y, **options)]


def _move(op: str, x: Array, **options: Any) -> Result:
    def back(g: Array) -> list[Array]:
        # Moving the positions 1, 2, 3... shows where each value came from; padding shows as 0.
        positions = np.arange(1, x[0].size + 1).reshape(1, *x.shape[1:])
        sources = MOVES[op](positions, **options).ravel()
        total = np.zeros((len(g), x[0].size + 1), np.float32)
        if op == "GATHER":
            np.add.at(total.T, sources, g.reshape(len(g), -1).T)
        else:
            total[:, sources] = g.reshape(len(g), -1)
        return [total[:, 1:].reshape(x.shape)]

    return MOVES[op](x, **options), back


def _concatenate(*parts: Array, axis: int) -> Result:
    ends = np.cumsum([part.shape[axis + 1] for part in parts])
    return np.concatenate(parts, axis + 1), lambda g: np.split(g, ends[:-1], axis + 1)


def _convolve(x: Array, filter: Filter) -> Result:
    images = x.reshape(prod(x.shape[:2]), *x.shape[2:])
    y = convolve(images, filter)
    return (
        y.reshape(*x.shape[:2], *y.shape[1:]),
        lambda g: [convolve_back(g.reshape(y.shape), filter, images.shape).reshape(x.shape)],
    )


def _average_pool(x: Array, spans: Spans) -> Result:
    count = spans[0].size * spans[1].size

    def back(g: Array) -> list[Array]:
        total = np.zeros(x.shape, np.float32)
        for view in taps(total, spans):
            view += g
        return [total / count]

    return reduce(np.add, taps(x, spans)) / count, back


def _max_pool(x: Array, spans: Spans) -> Result:
    y = reduce(np.maximum, taps(pad(x, spans, -np.inf), spans))

    def back(g: Array) -> list[Array]:
        padded = pad(x, spans, -np.inf)
        total = np.zeros(padded.shape, np.float32)
        for view, values in zip(taps(total, spans), taps(padded, spans), strict=True):
            view += g * (values == y)
        return [unpad(total, spans)]

    return y, back


def _reduce(op: str, x: Array, axes: Shape) -> Result:
    shifted = tuple(axis + 1 for axis in axes)
    if op == "REDUCE_MAX":
        y = x.max(shifted, keepdims=True)
        return y, lambda g: [g * (x == y)]
    share = 1 / prod(x.shape[axis] for axis in shifted) if op == "MEAN" else 1
    return x.sum(shifted, keepdims=True) * share, lambda g: [np.broadcast_to(g * share, x.shape)]


def _softmax(x: Array) -> Result:
    y = softmax(x, -1) if x.size else x
    return y, lambda g: [y * (g - (g * y).sum(-1, keepdims=True))]


OPERATORS: dict[str, Callable[..., Result]] = {
    **{op: partial(_curve, op) for op in CURVES},
    **{op: partial(_move, op) for op in MOVES},
    **{op: partial(_reduce, op) for op in ("MEAN", "SUM", "REDUCE_MAX")},
    "ADD": lambda a, b: (a + b, lambda g: [g, g]),
    "AVERAGE_POOL_2D": _average_pool,
    "BATCH_MATMUL": lambda a, b: (a @ b, lambda g: [g @ b.mT, a.mT @ g]),
    "CONCATENATION": _concatenate,
    "CONV": _convolve,
    "MAX_POOL_2D": _max_pool,
    "MUL": lambda a, b: (a * b, lambda g: [g * b, g * a]),
    "SOFTMAX": _softmax,
    "SUB": lambda a, b: (a - b, lambda g: [g, -g]),
}

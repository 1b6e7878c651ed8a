"""The operations on views from which every ONNX operator is built."""

from collections.abc import Iterable, Sequence
from math import inf, prod
from typing import Unpack

import numpy as np

from muforge_export.arrays import Array, compact
from muforge_export.network.builder import Builder
from muforge_export.network.layers import Options
from muforge_export.onnx_import.views import Value, View, frame_of, store, view_of
from muforge_export.operators.sliding import Convolution, Span, channel_gain

# Attention masks add minus infinity, which no scale can hold. After a softmax this does as well.
_MASKED = -48.0
_MASK_BELOW = -9999.0
# Anywhere else, a large constant is an offset such as that of air pressure, unless it is this low.
_INFINITE_BELOW = -1e30


class Arithmetic(Builder):
    """A builder that works on views, and on constants where an operand may be one."""

    feeds_softmax = False  # whether the ONNX node at hand does

    def activation(self, op: str, x: View, **options: Unpack[Options]) -> View:
        """Apply a function to each value."""
        return View(self.add(op, x.layer, **options), x.index)

    def clamp(self, x: View, low: float = -inf, high: float = inf) -> View:
        """Limit each value to a range."""
        return self.activation("CLAMP", x, low=low, high=high)

    def affine(self, x: View, gain: Array | float = 1.0, offset: Array | float = 0.0) -> View:
        """Return gain * x + offset, as a convolution where both vary by channel at most."""
        gains, offsets = (self._as_stored(x, np.asarray(c, np.float64)) for c in (gain, offset))
        result = x.layer
        scales, shifts = (gains != 1).any(), (offsets != 0).any()
        if (scales or shifts) and all(c.size == c.shape[-1] for c in (gains, offsets)):
            shape = (
                result.shape
                if len(result.shape) == 4
                else (1, 1, result.size // result.shape[-1], result.shape[-1])
            )
            conv = channel_gain(*(np.resize(c, shape[-1]) for c in (gains, offsets)))
            return View(self.convolve(self.reshape(result, shape), conv), x.index)
        if scales:
            result = self.add("MUL", result, self.constant(gains))
        if shifts:
            result = self.add("ADD", result, self.constant(offsets))
        return View(result, x.index)

    def plus(self, a: Value, b: Value) -> View:
        """Return a + b."""
        x, other = _view_first(a, b)
        if not isinstance(other, View):
            below = _MASK_BELOW if self.feeds_softmax else _INFINITE_BELOW
            other = np.where(other < below, _MASKED, other) if _is_mask(other, below) else other
            if _fits(other, x):
                return self.affine(_with_rank(x, other.ndim), offset=other)
        return self._combine("ADD", x, other)

    def minus(self, a: Value, b: Value) -> View:
        """Return a - b."""
        if not isinstance(b, View):
            return self.plus(a, -b.astype(np.float64))  # An unsigned constant would wrap.
        if not isinstance(a, View):
            return self.plus(a, self.affine(b, -1.0))
        return self._combine("SUB", a, b)

    def times(self, a: Value, b: Value) -> View:
        """Return a * b."""
        x, other = _view_first(a, b)
        if not isinstance(other, View) and _fits(other, x):
            return self.affine(_with_rank(x, other.ndim), gain=other)
        return self._combine("MUL", x, other)

    def inverse(self, x: View) -> View:
        """Return 1 / x, for positive x only: RSQRT is TFLite's one division in integers."""
        if x.layer.op == "SQRT":
            return View(self.add("RSQRT", self.source(x.layer)), x.index)
        root = self.activation("RSQRT", x)
        return self.times(root, root)

    def reduce(self, op: str, x: View, axes: Iterable[int]) -> View:
        """Reduce axes to length 1 by MEAN, SUM or REDUCE_MAX."""
        long = [axis % x.ndim for axis in axes if x.shape[axis] > 1]
        if not long:
            return x
        frame = frame_of(x)
        stored = tuple(sorted(frame.axis(axis) for axis in long))
        return frame.view(self.add(op, frame.store(self, x), axes=stored))

    def take(self, x: View, axis: int, positions: Iterable[int]) -> View:
        """Select positions along an axis."""
        indices = [int(position) for position in positions]
        frame = frame_of(x, keep=[axis] if len(indices) > 1 else [])
        if axis not in frame.kept:
            return x
        source, stored = frame.store(self, x), frame.axis(axis)
        step = indices[1] - indices[0] if len(indices) > 1 else 1
        if step < 1 or indices != list(range(indices[0], indices[-1] + 1, step)):
            return frame.view(self.add("GATHER", source, axis=stored, indices=tuple(indices)))
        slices = [slice(None)] * len(source.shape)
        slices[stored] = slice(indices[0], indices[-1] + 1, step)
        return frame.view(self.crop(source, tuple(slices)))

    def concatenate(self, parts: Sequence[Value], axis: int) -> View:
        """Join tensors along an axis."""
        parts = [part for part in parts if part.size]
        model = max((part for part in parts if isinstance(part, View)), key=lambda v: v.size)
        if len(parts) == 1:
            return model
        frame = frame_of(model, keep=[axis])
        stored = (frame.store(self, part) for part in parts)
        return frame.view(self.add("CONCATENATION", *stored, axis=frame.axis(axis)))

    def dense(self, x: View, weights: Array, bias: Array | None = None) -> View:
        """Return x @ weights.T + bias. The weights follow the order in which `x` is stored."""
        outputs, depth = weights.shape
        bias = np.zeros(outputs) if bias is None else bias
        shape = (*x.shape[:-1], outputs)
        if x.size == depth:
            stored = x.layer.shape
            image = stored if len(stored) == 4 and stored[0] == 1 else (1, 1, 1, depth)
            kernel = weights[:, np.argsort(x.index.ravel())].reshape(outputs, *image[1:])
            conv = Convolution(kernel, bias, (Span(image[1]), Span(image[2])))
            return view_of(self.convolve(self.reshape(x.layer, image), conv), shape)
        rows = x.index.reshape(-1, depth)
        order = np.argsort(rows[0])
        if (rows[:, order] == rows[:, order[:1]] + np.arange(depth)).all():
            # Each row is in one piece, so the rows stay in the order they have.
            fits = len(x.layer.shape) == 4 and x.layer.shape[3] == depth
            source = x.layer if fits else self.reshape(x.layer, (1, 1, len(rows), depth))
            conv = Convolution(weights[:, order].reshape(outputs, 1, 1, depth), bias)
            index = rows[:, :1] // depth * outputs + np.arange(outputs, dtype=np.int32)
            return View(self.convolve(source, conv), index.reshape(shape))
        if x.reshape(rows.shape).stored_as((1, 0)):
            conv = Convolution(weights.reshape(outputs, depth, 1, 1), bias, (Span(depth), Span()))
            return view_of(
                self.convolve(self.reshape(x.layer, (1, depth, len(rows), 1)), conv), shape
            )
        source = store(self, x, range(x.ndim), (1, 1, len(rows), depth))
        return self.dense(view_of(source, x.shape), weights, bias)

    def matmul(self, a: Value, b: Value) -> View:
        """Return the matrix products of two stacks of matrices of the same rank."""
        stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        long = [axis for axis, size in enumerate(stack) if size > 1]
        layers = []
        for x in (a, b):
            shape = (*(1,) * (2 - len(long)), *(x.shape[axis] for axis in long), *x.shape[-2:])
            layers.append(store(self, x, range(x.ndim), shape))
        return view_of(self.add("BATCH_MATMUL", *layers), (*stack, a.shape[-2], b.shape[-1]))

    def _combine(self, op: str, a: View, b: Value) -> View:
        if isinstance(b, View) and np.array_equal(a.index, b.index):
            return View(self.add(op, a.layer, self.reshape(b.layer, a.layer.shape)), a.index)
        shape = np.broadcast_shapes(a.shape, b.shape)
        a, b = _with_rank(a, len(shape)), b.reshape((1,) * (len(shape) - b.ndim) + b.shape)
        larger = b if isinstance(b, View) and b.size > a.size else a
        frame = frame_of(larger, keep=[axis for axis, size in enumerate(shape) if size > 1])
        return frame.view(self.add(op, frame.store(self, a), frame.store(self, b)))

    @staticmethod
    def _as_stored(x: View, constant: Array) -> Array:
        if constant.size == 1:
            return constant.reshape((1,) * len(x.layer.shape))
        stored = np.empty(x.size)
        stored[x.index] = constant
        return compact(stored.reshape(x.layer.shape))


def _view_first(a: Value, b: Value) -> tuple[View, Value]:
    if isinstance(a, View):
        return a, b
    assert isinstance(b, View)
    return b, a


def _with_rank(x: View, rank: int) -> View:
    return x.reshape((1,) * (rank - x.ndim) + x.shape)


def _fits(constant: Array, x: View) -> bool:
    return prod(np.broadcast_shapes(constant.shape, x.shape)) == x.size


def _is_mask(constant: Array, below: float) -> bool:
    return bool((constant == 0).any() and ((constant == 0) | (constant < below)).all())

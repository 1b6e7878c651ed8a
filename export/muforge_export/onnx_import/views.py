"""ONNX tensors as views of stored ones.

ONNX puts channels first and TFLite last, and exporters add reshapes and transposes of their own.
None of these becomes a layer. A view remembers where each of its values is stored, and data moves
only when an operator cannot work in the order that it finds.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from muforge_export.arrays import Array, Shape
from muforge_export.network.builder import Builder
from muforge_export.network.layers import Layer

_RANK = 4


@dataclass(frozen=True, eq=False)
class View:
    """A tensor whose value at [i, j, ...] is stored at `index[i, j, ...]` of the flat `layer`."""

    layer: Layer
    index: Array

    @property
    def shape(self) -> Shape:
        return tuple(self.index.shape)

    @property
    def ndim(self) -> int:
        return self.index.ndim

    @property
    def size(self) -> int:
        return self.index.size

    def reshape(self, shape: Sequence[int]) -> "View":
        return View(self.layer, self.index.reshape(shape))

    def stored_as(self, order: Sequence[int]) -> bool:
        """Tell whether the axes lie in memory in this order, the slowest first."""
        return bool((self.index.transpose(order).ravel() == np.arange(self.size)).all())


# A tensor that depends on the input, or one that does not.
Value = View | Array


def view_of(layer: Layer, shape: Sequence[int], order: Sequence[int] | None = None) -> View:
    """Return the view of `shape` whose axes `layer` stores in `order`."""
    order = range(len(shape)) if order is None else order
    index = np.arange(layer.size, dtype=np.int32).reshape([shape[axis] for axis in order])
    return View(layer, index.transpose(np.argsort(order)))


def transpose(builder: Builder, x: View, perm: Sequence[int]) -> View:
    """Reorder a view's axes. Every view stays within one TRANSPOSE of its stored order."""
    if _strides(x.index.transpose(perm).ravel()) is None:
        x = view_of(store(builder, x, range(x.ndim), x.shape), x.shape)
    return View(x.layer, x.index.transpose(perm))


def store(builder: Builder, x: Value, order: Iterable[int], shape: Shape) -> Layer:
    """Return a layer of `shape` that holds the axes of `x` in `order`."""
    if not isinstance(x, View):
        return builder.constant(x.transpose(tuple(order)).reshape(shape))
    x = transpose(builder, x, tuple(order))
    runs = _strides(x.index.ravel()) or []
    if len(runs) < 2:
        return builder.reshape(x.layer, shape)
    stored = sorted(runs, reverse=True)
    ones = max(_RANK - len(runs), 0)
    source = builder.reshape(x.layer, (1,) * ones + tuple(size for _, size in stored))
    perm = (*range(ones), *(ones + stored.index(run) for run in runs))
    return builder.reshape(builder.add("TRANSPOSE", source, perm=perm), shape)


def _strides(positions: Array) -> list[tuple[int, int]] | None:
    """Return the (stride, length) of nested loops that visit `positions`, outermost first."""
    runs: list[tuple[int, int]] = []
    while len(positions) > 1:
        stride = int(positions[1])
        length = int(np.argmax(positions != stride * np.arange(len(positions)))) or len(positions)
        if len(positions) % length:
            return None
        rows = positions.reshape(-1, length)
        if (rows != rows[:, :1] + rows[0]).any():
            return None
        runs.insert(0, (stride, length))
        positions = rows[:, 0]
    return runs


@dataclass(frozen=True)
class Frame:
    """An order in which to store the operands of one operator, and to read its result.

    Axes of length 1 are `dropped` and the rest padded in front to four, so that a chain of layers
    keeps one shape whatever ONNX squeezes and unsqueezes between them.
    """

    dropped: Shape
    kept: Shape

    def axis(self, onnx_axis: int) -> int:
        """Return where an ONNX axis is in the stored shape."""
        return max(_RANK - len(self.kept), 0) + self.kept.index(onnx_axis)

    def store(self, builder: Builder, x: Value) -> Layer:
        """Return a layer that holds `x` in this frame."""
        ones = (1,) * (_RANK - len(self.kept))
        shape = (*ones, *(x.shape[axis] for axis in self.kept))
        return store(builder, x, self.dropped + self.kept, shape)

    def view(self, layer: Layer) -> View:
        """Return the ONNX tensor that a layer in this frame stands for."""
        axes = range(len(self.dropped + self.kept))
        shape = [layer.shape[self.axis(axis)] if axis in self.kept else 1 for axis in axes]
        return view_of(layer, shape, self.dropped + self.kept)


def frame_of(x: View, keep: Iterable[int] = (), last: int | None = None) -> Frame:
    """Return the frame in which `x` need not move, if there is one.

    Axes in `keep` stay even at length 1, and `last` is stored innermost.
    """
    strides = [0.5] * (x.ndim + 1)
    for axis in reversed(range(x.ndim)):
        if x.shape[axis] > 1:
            strides[axis] = float(x.index.flat[prod(x.shape[axis + 1 :])])
        else:
            strides[axis] = strides[axis + 1] + 0.01
    if last is not None:
        strides[last] = 0
    wanted = {*keep, last}
    kept = [axis for axis in range(x.ndim) if x.shape[axis] > 1 or axis in wanted]
    dropped = tuple(axis for axis in range(x.ndim) if axis not in kept)
    return Frame(dropped, tuple(sorted(kept, key=lambda axis: -strides[axis])))

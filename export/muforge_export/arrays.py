"""Names for arrays and shapes, and small changes of shape."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]
Interval = tuple[float, float]


def flattened(values: Array) -> Array:
    """Return (windows, *shape) as (windows, values)."""
    return values.reshape(len(values), -1)


def packed(parts: Sequence[Array]) -> Array:
    """Return several tensors' windows side by side, as (windows, values); one's as they are."""
    return parts[0] if len(parts) == 1 else np.hstack([flattened(part) for part in parts])


def unpacked(windows: Array, shapes: Sequence[Shape]) -> list[Array]:
    """Undo `packed`, for tensors of these shapes."""
    if len(shapes) == 1:
        return [windows]
    parts = np.hsplit(flattened(windows), np.cumsum([prod(shape) for shape in shapes])[:-1])
    return [part.reshape(-1, *shape) for part, shape in zip(parts, shapes, strict=True)]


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

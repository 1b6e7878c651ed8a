"""Names for arrays and shapes, and small changes of shape."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]
Interval = tuple[float, float]


def flattened(values: Array) -> Array:
    """Return (windows, *shape) as (windows, values)."""
    return values.reshape(len(values), -1)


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

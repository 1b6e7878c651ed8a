"""One description for convolutions, dense layers and pools, whatever operator they came from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from muforge_export.codegen.fixed_point import zero_point_of
from muforge_export.codegen.step import Value
from muforge_export.graph import Node, Tensor

Index = TypeVar("Index", int, NDArray[Any])


@dataclass(frozen=True)
class Axis:
    """`count` windows over `size` positions. The first starts `pad` positions before them."""

    size: int
    count: int
    taps: int = 1
    stride: int = 1
    dilation: int = 1
    pad: int = 0

    @property
    def extent(self) -> int:
        return (self.taps - 1) * self.dilation + 1

    @property
    def padded(self) -> bool:
        return self.pad > 0 or self.origin(self.count - 1) + self.extent > self.size

    @property
    def pointwise(self) -> bool:
        return self == Axis(self.size, self.size)

    def origin(self, index: Index) -> Index:
        """Return the position at which a window starts."""
        start: Index = index * self.stride - self.pad
        return start


@dataclass(frozen=True, eq=False)
class ConvLayer:
    """From `source` (batches, rows, columns, channels) to `result`, and on to `output`.

    `weights` are (output channel, row, column, input channel of the group); a pool has none.
    `fused` has the fields of `mf_output` that turn `result` into `output`.
    A `busy` layer is among those that use each weight most often, and may spend flash on speed.
    """

    op: str
    nodes: tuple[Node, ...]
    source: Tensor
    result: Tensor
    output: Tensor
    batches: int
    rows: Axis
    columns: Axis
    in_channels: int
    out_channels: int
    activation: str
    weights: NDArray[Any] | None = None
    weight_scales: tuple[float, ...] = ()
    bias: NDArray[Any] | None = None
    fused: dict[str, Value] | None = None
    busy: bool = False

    @property
    def element_size(self) -> int:
        """Bytes in an input value."""
        return np.dtype(self.source.dtype).itemsize

    @property
    def out_element_size(self) -> int:
        return np.dtype(self.output.dtype).itemsize

    @property
    def groups(self) -> int:
        return self.in_channels // (1 if self.weights is None else int(self.weights.shape[3]))

    @property
    def positions(self) -> int:
        return self.rows.count * self.columns.count

    @property
    def position_cost(self) -> int:
        """About how many cycles all channels of one position take on a Cortex-M4."""
        window = self.rows.taps * self.columns.taps * self.in_channels // self.groups
        return self.out_channels * (window + 10)

    @property
    def keeps_channels(self) -> bool:
        """Whether each input channel gives one output channel, of the same type."""
        same_type = self.element_size == self.out_element_size
        return self.groups == self.in_channels == self.out_channels and same_type

    @cached_property
    def weight_sizes(self) -> NDArray[np.int64]:
        """For each channel, the sum of its weights' magnitudes."""
        assert self.weights is not None
        return np.asarray(np.abs(self.weights.astype(np.int64)).sum(axis=(1, 2, 3)))

    @cached_property
    def largest_sums(self) -> NDArray[np.int64]:
        """For each channel, a bound on the size of its sum before the bias."""
        largest_value = 2 ** (8 * self.element_size - 1) + abs(zero_point_of(self.source))
        return np.asarray(self.weight_sizes * largest_value)

    @cached_property
    def largest_sum_with_bias(self) -> float:
        assert self.bias is not None
        return float((self.largest_sums + np.abs(self.bias.astype(float))).max())

    @cached_property
    def overlays(self) -> bool:
        """Whether two weights fit an int16, and sums that are 256 times too large an int32."""
        assert self.weights is not None
        small = self.element_size == 1 and self.largest_sum_with_bias < 2**23 - 2**16
        return bool(small and self.weights.min() > -128)

    @property
    def macs(self) -> int:
        return 0 if self.weights is None else self.batches * self.positions * self.weights.size


def straighten(layer: ConvLayer) -> ConvLayer:
    """Describe the same bytes in the way that suits the kernels, which run along rows."""
    point, weights = Axis(1, 1), layer.weights
    covered = all(axis == Axis(axis.size, 1, axis.size) for axis in (layer.rows, layer.columns))
    if weights is not None and layer.groups == 1 and covered:
        # One window over the whole input is a dense layer.
        weights = weights.reshape(len(weights), 1, 1, -1)
        layer = replace(layer, rows=point, columns=point, in_channels=weights.shape[3])
    layer = _stack_batches(replace(layer, weights=weights))
    if layer.columns == point:
        weights = None if weights is None else weights.swapaxes(1, 2)
        layer = replace(layer, rows=point, columns=layer.rows, weights=weights)
    return _stack_batches(layer)


def _stack_batches(layer: ConvLayer) -> ConvLayer:
    if not layer.rows.pointwise:
        return layer
    height = layer.batches * layer.rows.size
    return replace(layer, batches=1, rows=Axis(height, height))

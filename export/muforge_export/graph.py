"""A network as a list of TFLite operators over named tensors, float or integer."""

from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from muforge_export.operators import Operator, Trait, record_of


@dataclass(frozen=True)
class Quantization:
    """real = scale * (integer - zero point), per tensor or along `axis`."""

    scales: tuple[float, ...]
    zero_points: tuple[int, ...]
    axis: int = 0

    @property
    def scale(self) -> float:
        return self.scales[0]

    @property
    def zero_point(self) -> int:
        return self.zero_points[0]


@dataclass(frozen=True, eq=False)
class Tensor:
    """An activation, or a constant when it has `data`. `dtype` is a NumPy name such as "int8"."""

    name: str
    shape: tuple[int, ...]
    dtype: str
    quantization: Quantization | None = None
    data: NDArray[Any] | None = None

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * np.dtype(self.dtype).itemsize

    @property
    def scale(self) -> float:
        """The real value of one step of an activation."""
        return self.quantization.scale if self.quantization else 1.0

    @property
    def feature_stride(self) -> int:
        """How many values in a row share a scale, if there is one for each feature."""
        return prod(self.shape[self.quantization.axis + 1 :]) if self.quantization else self.size

    def quantize(self, values: NDArray[Any]) -> NDArray[Any]:
        """Round real values to this activation's type, with saturation."""
        if self.quantization is None:
            return values.astype(self.dtype)
        limits, (scale, zero_point) = np.iinfo(self.dtype), self._levels(values)
        with np.errstate(over="ignore"):
            steps = np.rint(values / scale) + zero_point
        return np.asarray(np.clip(steps, limits.min, limits.max), dtype=self.dtype)

    def dequantize(self, values: NDArray[Any]) -> NDArray[np.float32]:
        """Return the real values that this activation's integers stand for."""
        real = values.astype(np.float32)
        if self.quantization is None:
            return real
        scale, zero_point = self._levels(values)
        return np.asarray((real - zero_point) * np.float32(scale))

    def _levels(self, values: NDArray[Any]) -> tuple[Any, Any]:
        """Return the scale and zero point of `values`: whole tensors, if these go by feature."""
        assert self.quantization
        scales, zero_points = self.quantization.scales, self.quantization.zero_points
        if len(scales) == 1:
            return scales[0], zero_points[0]
        levels = np.repeat(np.array([scales, zero_points], np.float32), self.feature_stride, axis=1)
        scale, zero_point = np.tile(levels, values.size // levels.shape[1])
        return scale.reshape(values.shape), zero_point.reshape(values.shape)


@dataclass(frozen=True)
class Node:
    """One builtin operator, such as "CONV_2D".

    `inputs` are in TFLite's order, with "" for an omitted one. `options` has the fields of the
    operator's options table in the schema's snake case, with enumerations by name:
    `{"padding": "SAME", "stride_w": 2, "fused_activation_function": "RELU"}`.
    """

    op: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def output(self) -> str:
        return self.outputs[0]

    @property
    def record(self) -> Operator:
        return record_of(self.op)

    def has(self, trait: Trait) -> bool:
        """Tell whether the operator has a trait, or any of several joined by `|`."""
        return bool(self.record.traits & trait)


class State(NamedTuple):
    """A value that outlives a call: `read` starts each call with what `written` held in the last.

    The two have one shape, type and scale. Before the first call the real value is zero.
    """

    read: str
    written: str


class Ends:
    """The names of the tensors by which either type of graph meets its caller."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    state: tuple[State, ...]

    @property
    def input(self) -> str:
        """The input of a graph that has only one."""
        (name,) = self.inputs
        return name

    @property
    def output(self) -> str:
        """The output of a graph that has only one."""
        (name,) = self.outputs
        return name

    @property
    def given(self) -> tuple[str, ...]:
        """What has a value when a call starts: the inputs, then the state that is read."""
        return (*self.inputs, *(pair.read for pair in self.state))

    @property
    def kept(self) -> tuple[str, ...]:
        """What no pass may drop or fuse away: the outputs, then the state that is written."""
        return (*self.outputs, *(pair.written for pair in self.state))


@dataclass(frozen=True)
class TfliteGraph(Ends):
    """Nodes in the order they run."""

    tensors: dict[str, Tensor]
    nodes: tuple[Node, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    state: tuple[State, ...] = ()

"""A network as a list of TFLite operators over named tensors, float or integer."""

from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray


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

    def quantize(self, values: NDArray[Any]) -> NDArray[Any]:
        """Round real values to this activation's type, with saturation."""
        if self.quantization is None:
            return values.astype(self.dtype)
        limits = np.iinfo(self.dtype)
        steps = np.rint(values / self.quantization.scale) + self.quantization.zero_point
        return np.asarray(np.clip(steps, limits.min, limits.max), dtype=self.dtype)

    def dequantize(self, values: NDArray[Any]) -> NDArray[np.float32]:
        """Return the real values that this activation's integers stand for."""
        real = values.astype(np.float32)
        if self.quantization is None:
            return real
        return (real - self.quantization.zero_point) * np.float32(self.quantization.scale)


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


@dataclass(frozen=True)
class TfliteGraph:
    """Nodes in the order they run, from one input to one output."""

    tensors: dict[str, Tensor]
    nodes: tuple[Node, ...]
    input: str
    output: str

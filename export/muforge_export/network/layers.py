"""Layers of a float network. Images are (batch, height, width, channels), as in TFLite."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import TypedDict

from muforge_export.arrays import Array, Shape
from muforge_export.graph import Ends, State
from muforge_export.operators import Operator, Trait, record_of
from muforge_export.operators.sliding import Convolution, Spans


class Options(TypedDict, total=False):
    """A layer's settings: the keywords of its operator's float function."""

    conv: Convolution
    spans: Spans
    values: Array
    low: float
    high: float
    alpha: float
    approximate: bool
    axis: int
    axes: Shape
    indices: Shape
    edges: tuple[tuple[int, int], ...]
    slices: tuple[slice, ...]
    shape: Shape
    perm: Shape


@dataclass(frozen=True, eq=False)
class Layer:
    """One operation, and the tensor that it makes. `origin` names the ONNX node it came from."""

    name: str
    op: str
    inputs: tuple[str, ...]
    shape: Shape
    options: Options
    origin: str

    @property
    def record(self) -> Operator:
        return record_of(self.op)

    def has(self, trait: Trait) -> bool:
        """Tell whether the operator has a trait, or any of several joined by `|`."""
        return bool(self.record.traits & trait)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def conv(self) -> Convolution:
        """The parameters of a CONV."""
        return self.options["conv"]

    @property
    def macs(self) -> int:
        """Multiply-accumulates of a CONV; zero for any other layer."""
        return self.size * self.conv.weights[0].size if self.op == "CONV" else 0


@dataclass(frozen=True, eq=False)
class FloatGraph(Ends):
    """Layers by name, in the order they run. Inputs and the state that is read are INPUT layers."""

    layers: dict[str, Layer]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    state: tuple[State, ...] = ()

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

    def clamp_after(self, layer: Layer) -> Layer | None:
        """Return the CLAMP that is the only use of a layer's values, if there is one."""
        readers = self.readers[layer.name]
        alone = [reader.op for reader in readers] == ["CLAMP"] and layer.name not in self.kept
        return readers[0] if alone else None

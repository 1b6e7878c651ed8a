"""Layers of a float network. Images are (batch, height, width, channels), as in TFLite."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any

from muforge_export.arrays import Shape
from muforge_export.operators import Operator, Trait, record_of
from muforge_export.operators.sliding import Filter


@dataclass(frozen=True, eq=False)
class Layer:
    """One operation, and the tensor that it makes. `origin` names the ONNX node it came from."""

    name: str
    op: str
    inputs: tuple[str, ...]
    shape: Shape
    options: dict[str, Any] = field(default_factory=dict)
    origin: str = ""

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
    def filter(self) -> Filter:
        """The parameters of a CONV."""
        found: Filter = self.options["filter"]
        return found

    @property
    def macs(self) -> int:
        """Multiply-accumulates of a CONV; zero for any other layer."""
        return self.size * self.filter.weights[0].size if self.op == "CONV" else 0


@dataclass(frozen=True, eq=False)
class FloatGraph:
    """Layers by name, in the order they run: the input first and the output last."""

    layers: dict[str, Layer]

    @property
    def input(self) -> Layer:
        return next(iter(self.layers.values()))

    @property
    def output(self) -> Layer:
        return next(reversed(self.layers.values()))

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

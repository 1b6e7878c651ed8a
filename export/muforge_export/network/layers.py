"""Layers of a float network. Images are (batch, height, width, channels), as in TFLite."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import TypedDict

import numpy as np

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
    scale: float
    zero_point: int
    loop: int
    steps: int
    stacked: bool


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
class Loop:
    """Layers that run once for each row of some sequences, which are (1, 1, steps, values).

    In the `body`, a STEP gives the row of a sequence, and a CARRY what the last step wrote, or its
    own operand at first. Each of the `results` is a LOOP layer. It gives its first operand, stacked
    over the steps or as it is at the last. Its other operands are each CARRY and what is written to
    it, so that the graph has no circle.
    """

    body: tuple[Layer, ...]
    results: tuple[Layer, ...]

    @property
    def steps(self) -> int:
        return self.results[0].options["steps"]

    @property
    def state(self) -> list[State]:
        return carried_by(self.results[0])


def carried_by(result: Layer) -> list[State]:
    """Return the state of the loop that makes a LOOP layer."""
    return list(map(State, result.inputs[1::2], result.inputs[2::2]))


@dataclass(frozen=True, eq=False)
class FloatGraph(Ends):
    """Layers by name, in the order they run. Inputs and the state that is read are INPUT layers."""

    layers: dict[str, Layer]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    state: tuple[State, ...] = ()

    @property
    def macs(self) -> int:
        return self.total(lambda layer: layer.macs)

    @property
    def weight_count(self) -> int:
        """How many weights are not zero. Those that layers share count once."""
        kernels = (layer.conv.weights for layer in self.layers.values() if layer.op == "CONV")
        return sum({hash(x.tobytes()): int(np.count_nonzero(x)) for x in kernels}.values())

    def total(self, cost: Callable[[Layer], int]) -> int:
        """Return the sum of a cost over all the times that a layer runs."""
        return sum(cost(layer) * self.runs(layer) for layer in self.layers.values())

    def runs(self, layer: Layer) -> int:
        """Return how often a layer runs in one call."""
        return self.inside[layer.name].steps if layer.name in self.inside else 1

    @cached_property
    def loops(self) -> dict[str, Loop]:
        """Each loop, by the name of its first result. Its whole body comes before that."""
        results, repeated = defaultdict(list), set[str]()
        for name, layer in self.layers.items():
            if layer.op == "LOOP":
                results[layer.options["loop"]].append(layer)
            elif layer.op in ("STEP", "CARRY") or not repeated.isdisjoint(layer.inputs):
                repeated.add(name)
        loops = {}
        for ends in results.values():
            needed = {name for layer in ends for name in layer.inputs}
            for name, layer in reversed(self.layers.items()):
                if name in needed and name in repeated:
                    needed.update(layer.inputs)
            body = (x for name, x in self.layers.items() if name in needed and name in repeated)
            loops[ends[0].name] = Loop(tuple(body), tuple(ends))
        return loops

    @cached_property
    def inside(self) -> dict[str, Loop]:
        """The loop of each layer that is in the body of one."""
        return {layer.name: loop for loop in self.loops.values() for layer in loop.body}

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

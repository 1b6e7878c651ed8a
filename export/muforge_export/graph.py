"""A network as a list of TFLite operators over named tensors, float or integer."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from muforge_export.arrays import unpacked
from muforge_export.operators import Operator, Trait, record_of

MOST_STEPS = 4096  # of a loop
# In a file, state is the last inputs and outputs, in pairs. Metadata of this name counts them.
STATE_KEY = "muforge_state_pairs"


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
    """An activation, or a constant when it has `data`. `dtype` is a NumPy name such as "int8".

    State that does not start at a real value of zero has `initial` values.
    """

    name: str
    shape: tuple[int, ...]
    dtype: str
    quantization: Quantization | None = None
    data: NDArray[Any] | None = None
    initial: NDArray[Any] | None = None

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

    @property
    def at_reset(self) -> NDArray[Any]:
        """What this tensor holds before the first call, if it is state."""
        return self.quantize(np.zeros(self.shape)) if self.initial is None else self.initial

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

    A LOOP calls its `body` on each row of some sequences, for `options["steps"]` rows. It takes
    those sequences and then the body's first state, and gives the body's outputs, stacked, and then
    its last state. An operator with variables gives their new values after its own output.
    `obstacle` says why a node of a user's file cannot be deployed.
    """

    op: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    options: dict[str, Any] = field(default_factory=dict)
    body: "TfliteGraph | None" = None
    intermediates: tuple[str, ...] = ()
    obstacle: str = ""

    @property
    def output(self) -> str:
        """The first output. Only a node that is an obstacle may have none."""
        return self.outputs[0] if self.outputs else self.op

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


@dataclass(frozen=True)
class Port:
    """All inputs of a graph, or all its outputs, in the one buffer by which the C meets them.

    Real values of several tensors lie side by side, as (calls, values). Their integers are packed
    as (calls, bytes), with the widest types first so that none needs padding.
    """

    tensors: tuple[Tensor, ...]

    @property
    def size(self) -> int:
        return sum(tensor.size for tensor in self.tensors)

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in self.tensors)

    @property
    def order(self) -> list[int]:
        """The tensors' indices, as they lie in the buffer."""
        widths = [np.dtype(tensor.dtype).itemsize for tensor in self.tensors]
        return sorted(range(len(widths)), key=lambda index: -widths[index])

    def offset(self, index: int) -> int:
        """Return the byte at which a tensor starts."""
        return sum(self.tensors[other].nbytes for other in self.order[: self.order.index(index)])

    def join(self, arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
        """Return the buffers that hold an array of (calls, *shape) for each tensor."""
        if len(arrays) == 1:
            return arrays[0]
        rows = (arrays[i].reshape(-1, self.tensors[i].size) for i in self.order)
        return np.hstack([np.ascontiguousarray(row).view(np.uint8) for row in rows])

    def split(self, buffers: NDArray[Any]) -> list[NDArray[Any]]:
        """Undo `join`."""
        if len(self.tensors) == 1:
            return [buffers]
        return [
            buffers[:, self.offset(index) :][:, : x.nbytes].copy().view(x.dtype)
            for index, x in enumerate(self.tensors)
        ]

    def quantize(self, reals: NDArray[Any]) -> NDArray[Any]:
        """Return the buffer for each call's real values."""
        parts = unpacked(reals, [tensor.shape for tensor in self.tensors])
        return self.join([x.quantize(part) for x, part in zip(self.tensors, parts, strict=True)])

    def dequantize(self, buffers: NDArray[Any]) -> NDArray[np.float32]:
        """Return real values, as (calls, values)."""
        pairs = zip(self.tensors, self.split(buffers), strict=True)
        return np.hstack([x.dequantize(part).reshape(len(part), x.size) for x, part in pairs])


def short_name(name: str) -> str:
    """Return the name of an input or output without what TensorFlow and muforge add to it."""
    return name.removeprefix("serving_default_").removesuffix("/by_feature").removesuffix(":0")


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

    @property
    def input_port(self) -> Port:
        return self._port(self.inputs)

    @property
    def output_port(self) -> Port:
        return self._port(self.outputs)

    def _port(self, names: Iterable[str]) -> Port:
        return Port(tuple(self.tensors[name] for name in names))

    def renamed(self, old: str, new: str) -> "TfliteGraph":
        """Return the graph with another name for a tensor, if it has that tensor."""

        def names(some: Iterable[str]) -> tuple[str, ...]:
            return tuple(new if name == old else name for name in some)

        tensors = (replace(x, name=new) if x.name == old else x for x in self.tensors.values())
        return TfliteGraph(
            {tensor.name: tensor for tensor in tensors},
            tuple(replace(n, inputs=names(n.inputs), outputs=names(n.outputs)) for n in self.nodes),
            names(self.inputs),
            names(self.outputs),
            tuple(State(*names(pair)) for pair in self.state),
        )

    def with_bodies(self) -> Iterator["TfliteGraph"]:
        """Yield this graph, and the body of each of its loops."""
        yield self
        for node in self.nodes:
            yield from node.body.with_bodies() if node.body else ()

    def needed_nodes(self) -> tuple[Node, ...]:
        """Return the nodes on which outputs or state depend, and any that is an obstacle."""
        needed, nodes = set(self.kept), []
        for node in reversed(self.nodes):
            if node.obstacle or needed.intersection(node.outputs):
                needed.update(node.inputs)
                nodes.append(node)
        return tuple(reversed(nodes))

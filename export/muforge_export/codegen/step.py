"""What lowering an operator produces: kernel calls as plain data, with no address in them yet."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from muforge_export.errors import NodeError
from muforge_export.graph import Node, Tensor, TfliteGraph

_MOST_BUSY_WEIGHTS = 20_000  # Their faster forms take up to about 32 kB more flash.


@dataclass(frozen=True)
class CStruct:
    """A `static const` struct of C type `ctype`."""

    ctype: str
    fields: "dict[str, Value]"


@dataclass(frozen=True)
class KernelCall:
    """A call of `function`, which the kernel file `header` defines.

    Arguments may name the step's buffers: "in0", "in1", ... and "out" are pointers of their
    tensors' types, aligned to one element; "scratch" is a `void *` aligned to 8 bytes.
    """

    header: str
    function: str
    arguments: "Arguments"

    @property
    def kernel(self) -> str:
        return self.function.removeprefix("mf_")


@dataclass(frozen=True)
class CFunction:
    """A C function of `parameters` that makes one call. As a value, it stands for its name."""

    parameters: str
    call: KernelCall


@dataclass(frozen=True)
class Step:
    """The calls that compute `output` from `inputs`, in place of `nodes`.

    The step runs where the last of `nodes` stood. With a `lead`, the output may overlap an input
    that nothing reads later, if it starts at least that many bytes before it: 0 is in place.
    That distance must be a multiple of `lead_period`. `spared` inputs are never overlapped.
    A `shared` step gets its constants at run time, so that one copy of the code serves its like.
    """

    nodes: tuple[Node, ...]
    inputs: tuple[str, ...]
    output: str
    calls: tuple[KernelCall, ...]
    scratch_bytes: int = 0
    macs: int = 0
    lead: int | None = None
    lead_period: int = 1
    spared: tuple[str, ...] = ()
    shared: bool = False


@dataclass(frozen=True)
class View:
    """`output` is the bytes of `source` from `offset` on: no code and no memory."""

    source: str
    output: str
    offset: int = 0


class Views(dict[str, View]):
    """Views by their outputs. Each is kept as a view of the tensor that owns its bytes."""

    def add(self, view: View) -> None:
        owner = self.of(view.source)
        self[view.output] = View(owner.source, view.output, owner.offset + view.offset)

    def of(self, name: str) -> View:
        """Return where any tensor's bytes are. One that owns them is a view of itself."""
        return self.get(name, View(name, name))


class Target(NamedTuple):
    """An instruction set, and whether `small` code and buffers count for more than speed."""

    isa: str
    small: bool = False


class Context:
    """The graph around the node being lowered, and what to lower it for."""

    def __init__(self, graph: TfliteGraph, target: Target) -> None:
        self.graph = graph
        self.tensors = graph.tensors
        self.target = target
        self._consumers: dict[str, list[Node]] = defaultdict(list)
        for node in graph.nodes:
            for name in dict.fromkeys(node.inputs):
                self._consumers[name].append(node)
        self.peak_bytes = 0  # about the most that the arena holds at the layers lowered so far
        self._order = {node.output: index for index, node in enumerate(graph.nodes)}
        self._owners: dict[str, str] = {}
        self._last_reads: dict[str, int] = {}
        for index, node in enumerate(graph.nodes):
            self._last_reads |= {self._owner(name): index for name in node.inputs}
            if node.op == "RESHAPE":
                self._owners[node.output] = self._owner(node.inputs[0])

    def _owner(self, name: str) -> str:
        """Return the tensor whose bytes this one is, through any reshapes."""
        return self._owners.get(name, name)

    def is_read_after(self, name: str, node: Node) -> bool:
        """Return whether a later node needs a tensor's bytes."""
        return self._last_reads[self._owner(name)] > self._order[node.output]

    def arena_bytes_of(self, name: str) -> int:
        """Return a tensor's bytes, or none if it is a constant or one of the caller's."""
        return self.tensors[name].nbytes if self._owner(name) in self._order else 0

    def held_bytes(self, node: Node) -> int:
        """Return the bytes of the tensors that are in the arena when a node starts."""
        return int(self._held[self._order[node.output]])

    @cached_property
    def _held(self) -> NDArray[np.int64]:
        changes = np.zeros(len(self.graph.nodes) + 1, np.int64)
        for name, last in self._last_reads.items():
            if name in self._order:
                changes[self._order[name] + 1] += self.tensors[name].nbytes
                changes[last + 1] -= self.tensors[name].nbytes
        return changes.cumsum()

    @cached_property
    def busiest(self) -> set[str]:
        """The outputs of the convolutions that use each weight most often, up to a few weights."""
        layers = [
            (prod(self.tensors[node.output].shape[:-1]), self.tensors[node.inputs[1]].size, node)
            for node in self.graph.nodes
            if node.op == "CONV_2D"
        ]
        busiest, left = set(), _MOST_BUSY_WEIGHTS
        for _, weights, node in sorted(layers, key=lambda layer: -layer[0]):
            if weights <= left:
                busiest.add(node.output)
                left -= weights
        return busiest

    def sole_consumer(self, name: str) -> Node | None:
        """Return the only reader of a tensor, if it need not exist for anything else."""
        readers = self._consumers[name]
        return readers[0] if len(readers) == 1 and name not in self.graph.kept else None

    def operands(self, node: Node) -> list[Tensor]:
        """Return a node's inputs, without the omitted ones."""
        return [self.tensors[name] for name in node.inputs if name]

    def constant(self, node: Node, index: int) -> NDArray[Any]:
        """Return the values of an input that must be known at compile time."""
        return constant_input(node, self.tensors, index)


# A string is C text. An array or a struct becomes a constant, and stands for its address.
# A tuple is a braced list and a dict a nested struct: both are for a struct's fields only.
Value = (
    int
    | float
    | str
    | NDArray[Any]
    | CStruct
    | CFunction
    | tuple["Value", ...]
    | dict[str, "Value"]
)
Arguments = tuple[Value, ...]
Lowering = Callable[[Node, Context], Step | View]


def constant_input(node: Node, tensors: dict[str, Tensor], index: int) -> NDArray[Any]:
    """Return the values of a node's input, or refuse the node if they are not constant."""
    data = tensors[node.inputs[index]].data
    if data is None:
        refuse(node, f"its input {index} is computed at run time, and must be a constant")
    return data


def refuse(node: Node, cause: str) -> NoReturn:
    """Raise the refusal of a node, for a cause such as "its weights are not int8"."""
    raise NodeError(node.op, node.output, cause)

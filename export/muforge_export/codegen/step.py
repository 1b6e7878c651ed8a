"""What lowering an operator produces: kernel calls as plain data, with no address in them yet."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

from numpy.typing import NDArray

from muforge_export.errors import ModelError
from muforge_export.graph import Node, Tensor, TfliteGraph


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
    Inputs that are `spared` are never overlapped.
    A `shared` step gets its constants at run time, so that one copy of the code serves its like.
    """

    nodes: tuple[Node, ...]
    inputs: tuple[str, ...]
    output: str
    calls: tuple[KernelCall, ...]
    scratch_bytes: int = 0
    macs: int = 0
    lead: int | None = None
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
    raise ModelError(f"{node.op} at {node.output!r}: {cause}")

"""Models in uint8, TFLite's first quantization, as int8: every value and zero point less 128.

Most operators then compute what they did. Convolutions, whose weights have a zero point, and the
average pool, which rounds another way, keep kernels of their own.
"""

from dataclasses import replace

import numpy as np

from muforge_export.graph import Node, State, Tensor, TfliteGraph
from muforge_export.operators import Trait

_OWN_KERNELS = ("AVERAGE_POOL_2D", "CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED")
_SAME_IN_INT8 = (
    *("ADD", "ARG_MAX", "ARG_MIN", "DEQUANTIZE", "MAX_POOL_2D", "MEAN", "MUL", "PRELU"),
    *("SOFTMAX", "SUB", "SUM"),
)


def is_unsigned(tensor: Tensor) -> bool:
    return tensor.dtype == "uint8" and tensor.quantization is not None


def as_signed(graph: TfliteGraph) -> TfliteGraph:
    """Return a graph that computes in int8, between tables at any uint8 ends."""
    unsigned = {name for name, tensor in graph.tensors.items() if is_unsigned(tensor)}
    users = [node for node in graph.nodes if not unsigned.isdisjoint(node.inputs)]
    if all(node.op == "TABLE" or node.has(Trait.DATA_MOVEMENT) for node in users):
        return graph
    tensors = graph.tensors | {x.name: x for x in (_signed(graph.tensors[n]) for n in unsigned)}

    def renamed(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(_signed_name(name) if name in unsigned else name for name in names)

    def table(source: str, result: str) -> Node:
        first = np.iinfo(tensors[result].dtype).min
        entries = np.arange(first, first + 256).astype(tensors[result].dtype)
        name = f"{result}#table"
        tensors[name] = Tensor(name, entries.shape, entries.dtype.name, data=entries)
        return Node("TABLE", (source, name), (result,), {"label": "QUANTIZE"})

    nodes = [table(name, _signed_name(name)) for name in graph.inputs if name in unsigned]
    for node in graph.nodes:
        new = replace(node, inputs=renamed(node.inputs), outputs=renamed(node.outputs))
        nodes.append(new if unsigned.isdisjoint(node.inputs) else _in_int8(new))
    ends = dict.fromkeys(name for name in graph.outputs if name not in graph.inputs)
    nodes += [table(_signed_name(name), name) for name in ends if name in unsigned]
    state = tuple(State(*renamed(pair)) for pair in graph.state)
    return replace(graph, tensors=tensors, nodes=tuple(nodes), state=state)


def _in_int8(node: Node) -> Node:
    if node.op in _OWN_KERNELS:
        return replace(node, op=f"UINT8_{node.op}")
    if node.obstacle or node.op in ("TABLE", *_SAME_IN_INT8) or node.has(Trait.COPIES):
        return node
    return replace(node, obstacle="this operator is not supported for uint8")


def _signed_name(name: str) -> str:
    return f"{name}#signed"


def _signed(tensor: Tensor) -> Tensor:
    assert tensor.quantization
    zero_points = tuple(zero - 128 for zero in tensor.quantization.zero_points)
    data, initial = (
        None if values is None else (values.astype(np.int16) - 128).astype(np.int8)
        for values in (tensor.data, tensor.initial)
    )
    levels = replace(tensor.quantization, zero_points=zero_points)
    return Tensor(_signed_name(tensor.name), tensor.shape, "int8", levels, data, initial)

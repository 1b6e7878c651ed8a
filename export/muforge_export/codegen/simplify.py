"""Rewrites of the integer graph that keep every byte and leave fewer kinds of node."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from muforge_export.codegen.packing import ALIGNMENT, round_up
from muforge_export.codegen.step import constant_input, refuse
from muforge_export.codegen.tabulate import tabulate
from muforge_export.codegen.unsigned import as_signed
from muforge_export.errors import NodeError
from muforge_export.graph import Node, Tensor, TfliteGraph
from muforge_export.operators import OPERATORS, Trait, names_with
from muforge_export.tflite.folding import evaluate, fold_constants, holding

Tensors = dict[str, Tensor]


def simplify(graph: TfliteGraph) -> TfliteGraph:
    """Return the graph in the form that the lowerings expect. What stands in the way is marked."""
    for rewrite in (_drop_unused, fold_constants, _respell, tabulate, _drop_unused, as_signed):
        graph = rewrite(graph)
    return graph


def _drop_unused(graph: TfliteGraph) -> TfliteGraph:
    return replace(graph, nodes=graph.needed_nodes())


def _respell(graph: TfliteGraph) -> TfliteGraph:
    """Apply each operator's rule."""
    tensors = dict(graph.tensors)
    nodes = []
    for node in graph.nodes:
        rule = _RULES.get(node.op) if not node.obstacle else None
        try:
            nodes += rule(node, tensors) if rule else [node]
        except NodeError as error:
            nodes.append(replace(node, obstacle=error.cause))
    return replace(graph, tensors=tensors, nodes=tuple(nodes))


def _add_constant(tensors: Tensors, name: str, values: Any) -> str:
    data = np.array(values, np.int32)
    tensors[name] = Tensor(name, data.shape, "int32", data=data)
    return name


def _reshape(node: Node, tensors: Tensors) -> list[Node]:
    """The output's shape says all that there is to say."""
    shape = _add_constant(tensors, f"{node.output}#shape", tensors[node.output].shape)
    return [Node("RESHAPE", (node.inputs[0], shape), node.outputs)]


def _split(node: Node, tensors: Tensors) -> list[Node]:
    """A split is a slice for each of its outputs."""
    source = tensors[node.inputs[1 if node.op == "SPLIT" else 0]]
    axis = node.options.get("axis")
    if axis is None:
        axis = constant_input(node, tensors, 0 if node.op == "SPLIT" else 2).flat[0]
    if axis not in range(-len(source.shape), len(source.shape)):
        refuse(node, f"its input has no axis {axis}")
    axis = int(axis) % len(source.shape)
    options = {"shrink_axis_mask": 1 << axis if node.op == "UNPACK" else 0}
    begin, end = [0] * len(source.shape), list(source.shape)
    slices = []
    for name in node.outputs:
        end[axis] = begin[axis] + (1 if node.op == "UNPACK" else tensors[name].shape[axis])
        limits = {"begin": begin, "end": end, "strides": [1] * len(begin)}
        inputs = [_add_constant(tensors, f"{name}#{key}", value) for key, value in limits.items()]
        slices.append(Node("STRIDED_SLICE", (source.name, *inputs), (name,), options))
        begin[axis] = end[axis]
    return slices


def _space_to_batch(node: Node, tensors: Tensors) -> list[Node]:
    """Pad first, so that the rest only moves values."""
    source, paddings = tensors[node.inputs[0]], constant_input(node, tensors, 2)
    if not paddings.any():
        return [node]
    edges = np.zeros((len(source.shape), 2), int)
    edges[1 : 1 + len(paddings)] = paddings
    shape = tuple((source.shape + edges.sum(axis=1)).tolist())
    padded = replace(source, name=f"{node.output}#padded", shape=shape, data=None)
    tensors[padded.name] = padded
    amounts = _add_constant(tensors, f"{node.output}#edges", edges)
    nothing = _add_constant(tensors, f"{node.output}#paddings", 0 * paddings)
    return [
        Node("PAD", (source.name, amounts), (padded.name,)),
        replace(node, inputs=(padded.name, node.inputs[1], nothing)),
    ]


def _one_output(node: Node, tensors: Tensors) -> list[Node]:
    """A step writes one block. So a node's outputs become PARTs of one, at its `offsets`."""
    sizes = [round_up(tensors[name].nbytes, ALIGNMENT) for name in node.outputs]
    whole = Tensor(f"{node.output}#all", (sum(sizes),), "int8")
    tensors[whole.name] = whole
    offsets = {name: sum(sizes[:index]) for index, name in enumerate(node.outputs)}
    parts = [Node("PART", (whole.name,), (name,), {"offset": at}) for name, at in offsets.items()]
    options = node.options | {"offsets": offsets}
    return [replace(node, outputs=(whole.name,), options=options), *parts]


def _rescale_parts(node: Node, tensors: Tensors) -> list[Node]:
    """In uint8 a concatenation also brings each part to its own scale, as a table can."""
    output, tables, names = tensors[node.output], [], list(node.inputs)
    for index, part in enumerate(tensors[name] for name in node.inputs):
        if output.dtype == "uint8" and part.quantization != output.quantization:
            every_value = holding(part, np.arange(256, dtype=np.uint8))
            entries = evaluate(
                Node(node.op, (), ("",)), [every_value], replace(output, shape=(256,))
            )
            names[index], table = f"{node.output}#part{index}", f"{node.output}#table{index}"
            tensors[table] = holding(replace(output, name=table), entries)
            tensors[names[index]] = replace(output, name=names[index], shape=part.shape)
            tables.append(Node("TABLE", (part.name, table), (names[index],), {"label": "QUANTIZE"}))
    return [*tables, replace(node, inputs=tuple(names))]


_RULES: dict[str, Callable[[Node, Tensors], list[Node]]] = {
    **dict.fromkeys(names_with(Trait.RESHAPE), _reshape),
    **{op: _one_output for op, record in OPERATORS.items() if record.variables},
    "CONCATENATION": _rescale_parts,
    "LOOP": _one_output,
    "SPACE_TO_BATCH_ND": _space_to_batch,
    "SPLIT": _split,
    "SPLIT_V": _split,
    "UNPACK": _split,
}

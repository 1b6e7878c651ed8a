"""Rewrites of the integer graph that keep every byte and leave fewer kinds of node."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from muforge_export.codegen.evaluate import evaluate, holding
from muforge_export.codegen.step import constant_input, refuse
from muforge_export.codegen.tabulate import tabulate
from muforge_export.errors import ModelError
from muforge_export.graph import Node, Tensor, TfliteGraph
from muforge_export.operators import Trait, names_with

Tensors = dict[str, Tensor]


def simplify(graph: TfliteGraph) -> TfliteGraph:
    """Return the graph in the form that the lowerings expect."""
    for rewrite in (_drop_unused, _respell, tabulate, _drop_unused):
        graph = rewrite(graph)
    if not any(name in graph.inputs for node in graph.nodes for name in node.inputs):
        raise ModelError("The model's output does not depend on its input. Export it again.")
    return graph


def _drop_unused(graph: TfliteGraph) -> TfliteGraph:
    needed, kept = set(graph.kept), []
    for node in reversed(graph.nodes):
        if needed.intersection(node.outputs):
            needed.update(node.inputs)
            kept.append(node)
    return replace(graph, nodes=tuple(reversed(kept)))


def _respell(graph: TfliteGraph) -> TfliteGraph:
    """Apply each operator's rule, and turn what is known at compile time into constants."""
    tensors = dict(graph.tensors)
    nodes = []
    for original in graph.nodes:
        rule = _RULES.get(original.op)
        for node in rule(original, tensors) if rule else [original]:
            operands = [tensors[name] for name in node.inputs if name]
            output = tensors[node.output]
            if len(node.outputs) > 1 or any(operand.data is None for operand in operands):
                nodes.append(node)
            elif output.data is None:
                tensors[node.output] = holding(output, evaluate(node, operands, output))
    return replace(graph, tensors=tensors, nodes=tuple(nodes))


def _add_constant(tensors: Tensors, name: str, values: Any) -> str:
    data = np.array(values, np.int32)
    tensors[name] = Tensor(name, data.shape, "int32", data=data)
    return name


def _shape(node: Node, tensors: Tensors) -> list[Node]:
    """Every shape is fixed."""
    output = tensors[node.output]
    tensors[node.output] = holding(output, np.array(tensors[node.inputs[0]].shape, output.dtype))
    return []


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


_RULES: dict[str, Callable[[Node, Tensors], list[Node]]] = {
    **dict.fromkeys(names_with(Trait.RESHAPE), _reshape),
    "SHAPE": _shape,
    "SPACE_TO_BATCH_ND": _space_to_batch,
    "SPLIT": _split,
    "SPLIT_V": _split,
    "UNPACK": _split,
}

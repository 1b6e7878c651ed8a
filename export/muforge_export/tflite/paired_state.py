"""State that a quantized file takes as an input and gives as an output."""

from collections.abc import Sequence
from dataclasses import replace

from muforge_export.graph import Node, State, TfliteGraph
from muforge_export.operators import Trait
from muforge_export.pairing import Edge, Wiring, other_outputs


def wiring_of(graph: TfliteGraph) -> Wiring:
    """Return what `pairing` needs to know of a graph."""
    edges, recurrent = list[Edge](), list[str]()
    for node in graph.nodes:
        direct = node.has(Trait.ELEMENTWISE | Trait.COPIES)
        edges += [Edge(source, name, direct) for source in node.inputs for name in node.outputs]
        if node.body and (count := len(node.body.state)):
            recurrent += node.inputs[-count:]
            edges += map(Edge, node.inputs[-count:], node.outputs[-count:], [True] * count)
    sizes = ({n: graph.tensors[n].size for n in names} for names in (graph.inputs, graph.outputs))
    return Wiring(next(sizes), next(sizes), edges, recurrent)


def with_pairs(graph: TfliteGraph, pairs: Sequence[State]) -> TfliteGraph:
    """Return the graph with these inputs and outputs as state.

    TensorFlow often gives the two a different scale. The new value is then converted.
    """
    tensors, nodes, state = dict(graph.tensors), list(graph.nodes), []
    for read, written in pairs:
        old, new = tensors[read], tensors[written]
        if (old.dtype, old.quantization) != (new.dtype, new.quantization):
            new = replace(old, name=f"{written}#as state", shape=new.shape)
            tensors[new.name] = new
            op = "DEQUANTIZE" if old.dtype == "float32" else "QUANTIZE"
            nodes.append(Node(op, (written,), (new.name,)))
        state.append(State(read, new.name))
    inputs = tuple(name for name in graph.inputs if name not in dict(pairs))
    outputs = tuple(other_outputs(graph.outputs, pairs))
    return TfliteGraph(tensors, tuple(nodes), inputs, outputs, (*state, *graph.state))

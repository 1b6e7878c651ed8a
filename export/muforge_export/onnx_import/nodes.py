"""What is settled about an ONNX graph's nodes before any is lowered."""

import onnx

from muforge_export.onnx_import.model import reads
from muforge_export.onnx_import.qlinear import without_integer_operators

_BEFORE_SOFTMAX = ("Add", "Cast", "Div", "Identity", "Mul", "Reshape", "Transpose", "Where")


def _without_softplus_guards(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    """PyTorch writes where(x > threshold, x, softplus(x)), to avoid an overflow that we lack."""
    makers = {name: node for node in graph.node for name in node.output}

    def unguarded(node: onnx.NodeProto) -> onnx.NodeProto:
        ops = [makers[name].op_type if name in makers else "" for name in node.input]
        if node.op_type != "Where" or ops[::2] != ["Greater", "Softplus"]:
            return node
        if {makers[name].input[0] for name in node.input[::2]} != {node.input[1]}:
            return node
        return onnx.helper.make_node("Identity", node.input[2:], node.output, node.name)

    return [unguarded(node) for node in graph.node]


def needed_nodes(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    """Return the nodes on which a graph's outputs depend, as they are to be lowered."""
    wanted = {output.name for output in graph.output}
    nodes = []
    for node in reversed(_without_softplus_guards(graph)):
        if not wanted.isdisjoint(node.output):
            wanted |= reads(node)
            nodes.append(node)
    return list(without_integer_operators(reversed(nodes)))


def softmax_scores(nodes: list[onnx.NodeProto]) -> set[str]:
    """Return the tensors that reach a softmax with at most masks added, and moved about."""
    scores: set[str] = set()
    for node in reversed(nodes):
        passes_on = node.op_type in _BEFORE_SOFTMAX and not scores.isdisjoint(node.output)
        if passes_on or node.op_type in ("Softmax", "LogSoftmax"):
            scores.update(node.input)
    return scores

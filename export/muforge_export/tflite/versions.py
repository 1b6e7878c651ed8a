"""Operator versions: by them an old interpreter refuses a file that it would otherwise misread."""

from muforge_export.graph import Node, TfliteGraph

_GROUPED_CONVOLUTION = 6
_SIX_AXIS_TRANSPOSE = 6
_AMPLIFYING_MULTIPLY = 3


def operator_version(graph: TfliteGraph, node: Node) -> int:
    """Return the oldest version of a node's operator that can run it."""
    result, record = graph.tensors.get(node.output), node.record
    if result is None or result.dtype not in ("int8", "int16"):
        return record.float_version
    operands = [graph.tensors[name] for name in node.inputs if name]
    versions = [record.versions[result.dtype == "int16"]]
    if len(result.shape) > 4:
        versions.append(record.five_axes_version)
    if node.op == "TRANSPOSE" and len(result.shape) > 5:
        versions.append(_SIX_AXIS_TRANSPOSE)
    if node.op == "CONV_2D" and operands[0].shape[-1:] != operands[1].shape[-1:]:
        versions.append(_GROUPED_CONVOLUTION)
    scales = [x.quantization.scale for x in (*operands, result) if x.quantization]
    if node.op == "MUL" and len(scales) == 3 and scales[0] * scales[1] >= scales[2]:
        versions.append(_AMPLIFYING_MULTIPLY)
    return max(versions)

"""Operator versions: by them an old interpreter refuses a file that it would otherwise misread."""

from muforge_export.graph import Node, TfliteGraph

# The version that added int8, and the one that added int16.
_BY_TYPE = {
    "ABS": (2, 3),
    "ADD": (2, 3),
    "AVERAGE_POOL_2D": (2, 3),
    "BATCH_MATMUL": (2, 3),
    "CONCATENATION": (2, 3),
    "CONV_2D": (3, 4),
    "DEPTHWISE_CONV_2D": (3, 5),
    "EXP": (2, 2),
    "FULLY_CONNECTED": (4, 7),
    "GATHER": (2, 4),
    "GELU": (2, 2),
    "LEAKY_RELU": (1, 2),
    "LOG": (2, 2),
    "LOGISTIC": (2, 3),
    "MAXIMUM": (2, 4),
    "MAX_POOL_2D": (2, 3),
    "MEAN": (2, 3),
    "MINIMUM": (2, 4),
    "MUL": (2, 4),
    "PAD": (2, 3),
    "PADV2": (2, 3),
    "QUANTIZE": (1, 2),
    "REDUCE_MAX": (2, 3),
    "RSQRT": (2, 3),
    "SOFTMAX": (2, 3),
    "SQRT": (2, 2),
    "STRIDED_SLICE": (2, 2),
    "SUB": (2, 5),
    "SUM": (2, 2),
    "TANH": (2, 3),
    "TRANSPOSE": (2, 5),
}
# The version that added a fifth axis.
_FIVE_AXES = {"PAD": 4, "STRIDED_SLICE": 4, "SUB": 3, "TRANSPOSE": 4}
_FIRST_VERSIONS = {"BROADCAST_TO": 2}
_GROUPED_CONVOLUTION = 6
_SIX_AXIS_TRANSPOSE = 6
_AMPLIFYING_MULTIPLY = 3


def operator_version(graph: TfliteGraph, node: Node) -> int:
    """Return the oldest version of a node's operator that can run it."""
    result = graph.tensors[node.output]
    if node.op not in _BY_TYPE or result.dtype not in ("int8", "int16"):
        return _FIRST_VERSIONS.get(node.op, 1)
    operands = [graph.tensors[name] for name in node.inputs if name]
    versions = [_BY_TYPE[node.op][result.dtype == "int16"]]
    if len(result.shape) > 4:
        versions.append(_FIVE_AXES.get(node.op, 1))
    if node.op == "TRANSPOSE" and len(result.shape) > 5:
        versions.append(_SIX_AXIS_TRANSPOSE)
    if node.op == "CONV_2D" and operands[0].shape[-1:] != operands[1].shape[-1:]:
        versions.append(_GROUPED_CONVOLUTION)
    scales = [x.quantization.scale for x in (*operands, result) if x.quantization]
    if node.op == "MUL" and len(scales) == 3 and scales[0] * scales[1] >= scales[2]:
        versions.append(_AMPLIFYING_MULTIPLY)
    return max(versions)

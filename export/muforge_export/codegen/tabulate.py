"""Any function of one 8-bit or 16-bit value is a table, whatever operators spell it.

LiteRT runs each such operator on every possible value, so the table has its bytes by construction.
This is also how a float island between DEQUANTIZE and QUANTIZE loses its floats.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_export.codegen.fixed_point import zero_point_of
from muforge_export.errors import NodeError
from muforge_export.graph import Node, Tensor, TfliteGraph
from muforge_export.operators import Trait
from muforge_export.tflite.folding import evaluate, holding

_BYTES = ("int8", "uint8")


def tabulate(graph: TfliteGraph) -> TfliteGraph:
    """Replace each function of one narrow tensor by a TABLE (8 bits) or an ACTIVATION_INT16.

    Their inputs are that tensor and the result for each of its values, from the least up.
    """
    tensors = dict(graph.tensors)
    origins: dict[str, str] = {}
    results: dict[str, NDArray[Any]] = {}
    spelling: dict[str, list[str]] = {}
    nodes = []
    for node in graph.nodes:
        origin = _origin(node, tensors, origins)
        if origin is None:
            nodes.append(node)
            continue
        try:
            results[node.output] = _results(node, tensors, results, tensors[origin])
        except NodeError as error:
            nodes.append(replace(node, obstacle=error.cause))
            continue
        output = tensors[node.output]
        origins[node.output] = origin
        earlier = [op for name in node.inputs if name in origins for op in spelling[name]]
        spelling[node.output] = list(dict.fromkeys([*earlier, node.op]))
        from_byte = tensors[origin].dtype in _BYTES
        only_dequantizes = node.op == "DEQUANTIZE" and node.inputs == (origin,)
        if only_dequantizes or not (from_byte or output.dtype in ("int8", "int16")):
            nodes.append(node)
            continue
        table = holding(replace(output, name=f"{output.name}#table"), results[node.output])
        tensors[table.name] = table
        op, options = (
            "TABLE" if from_byte else "ACTIVATION_INT16",
            {"label": _label(spelling[node.output])},
        )
        nodes.append(Node(op, (origin, table.name), node.outputs, options))
        if not from_byte:
            del origins[node.output], results[node.output]
    return replace(graph, tensors=tensors, nodes=tuple(nodes))


def _label(ops: list[str]) -> str:
    """Name a table for the report, after the operators that it stands for."""
    return "+".join(op for op in ops if not op.endswith("QUANTIZE")) or "QUANTIZE"


def _origin(node: Node, tensors: dict[str, Tensor], origins: dict[str, str]) -> str | None:
    """Return the one narrow tensor on whose values alone the node's output depends, if any."""
    if node.obstacle or not node.has(Trait.ELEMENTWISE):
        return None
    sources = set()
    for operand in (tensors[name] for name in node.inputs):
        if operand.data is None:
            sources.add(origins.get(operand.name, operand.name))
        elif np.any(operand.data != operand.data.flat[0]):
            return None
    if len(sources) != 1:
        return None
    origin = tensors[sources.pop()]
    if origin.shape != tensors[node.output].shape:
        return None
    # A table of int16 costs a kilobyte or more, so only operators without a kernel start one.
    worth_it = node.has(Trait.INT16_TABLE) or origin.name not in node.inputs
    return origin.name if origin.dtype in _BYTES or (origin.dtype == "int16" and worth_it) else None


def _results(
    node: Node, tensors: dict[str, Tensor], results: dict[str, NDArray[Any]], origin: Tensor
) -> NDArray[Any]:
    limits = np.iinfo(origin.dtype)
    every_value = np.arange(limits.min, limits.max + 1).astype(origin.dtype)
    operands = []
    for position, operand in enumerate(tensors[name] for name in node.inputs):
        if operand.data is None:
            values = results.get(operand.name, every_value)
        else:
            values = np.full(len(every_value), operand.data.flat[0], operand.dtype)
        operands.append(holding(operand, _within_domain(node, position, operand, values)))
    return evaluate(node, operands, replace(tensors[node.output], shape=every_value.shape))


def _within_domain(
    node: Node, position: int, operand: Tensor, values: NDArray[Any]
) -> NDArray[Any]:
    """LiteRT stops at a negative root or a zero divisor. Take the nearest value that it accepts."""
    if operand.quantization is None:
        return values
    zero = zero_point_of(operand)
    if node.has(Trait.REFUSES_NEGATIVE):
        return np.asarray(np.maximum(values, zero))
    if node.op == "DIV" and position == 1:
        beside_zero = zero + 1 if zero < np.iinfo(values.dtype).max else zero - 1
        return np.where(values == zero, beside_zero, values).astype(values.dtype)
    return values

"""Asking LiteRT what one node computes, so that its arithmetic need not be written again."""

from dataclasses import replace

import numpy as np

from muforge_export.arrays import Array
from muforge_export.errors import ModelError, NodeError
from muforge_export.graph import Node, Tensor, TfliteGraph
from muforge_export.operators import Trait
from muforge_export.tflite.reference import run_reference
from muforge_export.tflite.write import write_tflite


def evaluate(node: Node, operands: list[Tensor], output: Tensor) -> Array:
    """Return the output of `node` for `operands`, which all have data and replace its inputs."""
    first, *others = (replace(tensor, name=f"in{i}") for i, tensor in enumerate(operands))
    tensors = [replace(first, data=None), *others, replace(output, name="out", data=None)]
    alone = replace(node, inputs=tuple(tensor.name for tensor in tensors[:-1]), outputs=("out",))
    by_name = {tensor.name: tensor for tensor in tensors}
    graph = TfliteGraph(by_name, (alone,), (first.name,), alone.outputs)
    try:
        return np.asarray(run_reference(write_tflite(graph), np.asarray(first.data)[None])[0])
    except (RuntimeError, ValueError) as error:
        cause = f"LiteRT cannot run it ({str(error).splitlines()[0]})"
        raise NodeError(node.op, node.output, cause) from error


def holding(tensor: Tensor, values: Array) -> Tensor:
    """Return a constant with the name and quantization of `tensor`, and these values."""
    return replace(tensor, shape=values.shape, dtype=values.dtype.name, data=values)


def source_positions(node: Node, tensors: dict[str, Tensor]) -> Array:
    """Return where in its flat input each value of a data movement's output comes from."""
    source, *settings = (tensors[name] for name in node.inputs if name)
    for index, setting in enumerate(settings, 1):
        if setting.data is None:
            cause = f"its input {index} is computed at run time, and must be a constant"
            raise NodeError(node.op, node.output, cause)
    # Every one of these operators takes float32, which is exact for any tensor that fits a chip.
    positions = np.arange(source.size, dtype=np.float32).reshape(source.shape)
    numbered = holding(replace(source, quantization=None), positions)
    output = replace(tensors[node.output], dtype="float32", quantization=None)
    moved = evaluate(node, [numbered, *settings], output)
    # LiteRT takes some settings unchecked, and then reads outside the array or leaves gaps.
    in_range = np.all((moved >= 0) & (moved < source.size) & (moved == np.rint(moved)))
    if not in_range or (node.op == "TRANSPOSE" and len(np.unique(moved)) != source.size):
        raise NodeError(node.op, node.output, "its settings do not fit its input")
    return moved.astype(np.int64)


def fold_constants(graph: TfliteGraph) -> TfliteGraph:
    """Turn what is known before any call into constants. Every shape is."""
    tensors, nodes = dict(graph.tensors), []
    for node in graph.nodes:
        try:
            values = _known_result(node, tensors)
        except ModelError as error:
            cause = error.cause if isinstance(error, NodeError) else str(error)
            node, values = replace(node, obstacle=cause), None
        if values is None:
            nodes.append(node)
        else:
            tensors[node.output] = holding(tensors[node.output], values)
    return replace(graph, tensors=tensors, nodes=tuple(nodes))


def _known_result(node: Node, tensors: dict[str, Tensor]) -> Array | None:
    if node.obstacle or node.body or len(node.outputs) > 1:
        return None
    operands, output = [tensors[name] for name in node.inputs if name], tensors[node.output]
    if node.op == "SHAPE":
        return np.array(operands[0].shape, output.dtype)
    if node.op == "ZEROS_LIKE":
        return output.at_reset
    if any(operand.data is None for operand in operands):
        return None
    values = np.asarray(operands[0].data)
    if node.has(Trait.RESHAPE) and values.size == output.size:
        return values.reshape(output.shape)
    if operands[0].dtype == "float16" and node.op == "DEQUANTIZE":
        return values.astype(np.float32)
    return evaluate(node, operands, output) if output.data is None else output.data

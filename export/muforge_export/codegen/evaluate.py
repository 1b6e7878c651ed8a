"""Asking LiteRT what one node computes, so that its arithmetic need not be written again."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_export.codegen.step import refuse
from muforge_export.graph import Node, Tensor, TfliteGraph
from muforge_export.tflite.reference import run_reference
from muforge_export.tflite.write import write_tflite


def evaluate(node: Node, operands: list[Tensor], output: Tensor) -> NDArray[Any]:
    """Return the output of `node` for `operands`, which all have data and replace its inputs."""
    first, *others = (replace(tensor, name=f"in{i}") for i, tensor in enumerate(operands))
    tensors = [replace(first, data=None), *others, replace(output, name="out", data=None)]
    alone = replace(node, inputs=tuple(tensor.name for tensor in tensors[:-1]), outputs=("out",))
    by_name = {tensor.name: tensor for tensor in tensors}
    graph = TfliteGraph(by_name, (alone,), (first.name,), alone.outputs)
    try:
        return np.asarray(run_reference(write_tflite(graph), np.asarray(first.data)[None])[0])
    except (RuntimeError, ValueError) as error:
        refuse(node, f"LiteRT cannot run it ({str(error).splitlines()[0]})")


def holding(tensor: Tensor, values: NDArray[Any]) -> Tensor:
    """Return a constant with the name and quantization of `tensor`, and these values."""
    return replace(tensor, shape=values.shape, dtype=values.dtype.name, data=values)

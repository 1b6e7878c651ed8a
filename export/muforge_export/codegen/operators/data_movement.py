"""Data movement: operators that change no value.

For those with one input, LiteRT moves an array of positions, and the result says where each output
comes from. That map then becomes a view, a strided copy or a gather, whichever is cheapest.
"""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_export.codegen.fixed_point import zero_point_of
from muforge_export.codegen.operators.common import (
    Loop,
    element_size,
    kernel_step,
    merge_axes,
    strides,
    walk,
)
from muforge_export.codegen.step import Context, CStruct, KernelCall, Lowering, Step, View, refuse
from muforge_export.graph import Node
from muforge_export.operators import Trait, names_with
from muforge_export.tflite.folding import source_positions

_HEADER = "mf_data_movement.h"
_GATHER_AXES = 3


def _reshape(node: Node, context: Context) -> View:
    return View(node.inputs[0], node.output, node.options.get("offset", 0))


def _rearrange(node: Node, context: Context) -> Step | View:
    unit = element_size(context.tensors[node.output])
    offsets = unit * source_positions(node, context.tensors)
    start = int(offsets.flat[0])
    tables = _separate(offsets - start)
    steps = [int(table[1]) if len(table) > 1 else 0 for table in tables]
    if any(np.any(np.diff(table) != step) for table, step in zip(tables, steps, strict=True)):
        return kernel_step(node, context, _gather(tables, start, unit))
    counts = [len(table) for table in tables]
    axes = merge_axes(zip(counts, steps, strides(counts, unit), strict=True))
    if not axes or axes == [(offsets.size, unit, unit)]:
        return View(node.inputs[0], node.output, start)
    return kernel_step(node, context, _copy(node, axes, unit, start, 0))


def _separate(offsets: NDArray[Any]) -> list[NDArray[Any]]:
    """Split `offsets`, which start at 0, into as many tables as can be whose outer sum they are."""
    tables, rest, inner = [], offsets.ravel(), 1
    for size in reversed(offsets.shape):
        inner *= size
        rows = rest.reshape(-1, inner)
        if np.array_equal(rows, rows[:, :1] + rows[0]):
            tables.append(rows[0])
            rest, inner = rows[:, 0], 1
    return [table for table in reversed(tables) if len(table) > 1]


def _copy(node: Node, axes: list[Loop], unit: int, source: int, target: int) -> KernelCall:
    run = unit
    if axes and axes[-1][1:] == (unit, unit):
        run, axes = unit * axes[-1][0], axes[:-1]
    return KernelCall(_HEADER, "mf_copy", (walk(node, axes), run, "in0", source, "out", target))


def _gather(tables: list[NDArray[Any]], start: int, unit: int) -> KernelCall:
    run = unit
    while np.all(np.diff(tables[-1]) == run):
        run *= len(tables.pop())
    while len(tables) > _GATHER_AXES:
        tables[:2] = [np.add.outer(*tables[:2]).ravel()]
    tables = [np.zeros(1)] * (_GATHER_AXES - len(tables)) + tables
    tables[0] = tables[0] + start
    parameters = CStruct(
        "mf_gather_params",
        {
            "counts": tuple(len(table) for table in tables),
            "offsets": tuple(table.astype(np.int32) for table in tables),
        },
    )
    return KernelCall(_HEADER, "mf_gather", (parameters, run, "in0", "out"))


def _pad(node: Node, context: Context) -> Step:
    source, output = context.tensors[node.inputs[0]], context.tensors[node.output]
    unit, value = element_size(output), zero_point_of(output)
    if len(context.operands(node)) > 2:
        value = context.constant(node, 2).view(f"int{8 * unit}").item()
    output_steps = strides(output.shape, unit)
    start = int(np.dot(context.constant(node, 1)[:, 0], output_steps))
    axes = merge_axes(zip(source.shape, strides(source.shape, unit), output_steps, strict=True))
    fill = KernelCall(_HEADER, "mf_fill", (output.size, unit, value, "out"))
    return kernel_step(node, context, fill, _copy(node, axes, unit, 0, start))


def _concatenate(node: Node, context: Context) -> Step:
    """PACK lays its inputs out as CONCATENATION does."""
    parts, output = context.operands(node), context.tensors[node.output]
    if node.options.get("fused_activation_function", "NONE") != "NONE":
        refuse(node, "it has a fused activation")
    rows = prod(output.shape[: node.options.get("axis", 0) % len(output.shape)])
    calls, start = [], 0
    for index, part in enumerate(parts):
        arguments = (rows, part.nbytes // rows, f"in{index}", "out", start, output.nbytes // rows)
        calls.append(KernelCall(_HEADER, "mf_insert", arguments))
        start += part.nbytes // rows
    return kernel_step(node, context, *calls, inputs=len(parts))


LOWERINGS: dict[str, Lowering] = {
    **dict.fromkeys(names_with(Trait.DATA_MOVEMENT), _rearrange),
    "CONCATENATION": _concatenate,
    "PACK": _concatenate,
    "PAD": _pad,
    "PADV2": _pad,
    "PART": _reshape,
    **dict.fromkeys(names_with(Trait.RESHAPE), _reshape),
}

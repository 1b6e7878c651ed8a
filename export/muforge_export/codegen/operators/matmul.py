"""Batched matrix products."""

from dataclasses import replace

from muforge_export.codegen.fixed_point import quantize_multiplier, scale_of, zero_point_of
from muforge_export.codegen.operators.common import (
    broadcast_strides,
    element_size,
    kernel_step,
    require_types,
    walk,
)
from muforge_export.codegen.packing import round_up
from muforge_export.codegen.step import Context, CStruct, KernelCall, Lowering, Step, Value
from muforge_export.graph import Node, Tensor

_PANEL_BYTES = 1024
_MOST_PANEL_DEPTH = 512  # A row and four columns then take 5 kB.


def _batch_matmul(node: Node, context: Context) -> Step:
    (first, second), output = context.operands(node), context.tensors[node.output]
    require_types(node, [first, second, output], "int16 int8 int16")
    *first_batch, row_step, first_step = broadcast_strides(first.shape, len(output.shape))
    *second_batch, second_step, column_step = broadcast_strides(second.shape, len(output.shape))
    depth = first.shape[-1]
    if node.options.get("adj_x"):
        row_step, first_step, depth = first_step, row_step, first.shape[-2]
    if node.options.get("adj_y"):
        second_step, column_step = column_step, second_step
    *batch_shape, rows, columns = output.shape
    line = round_up(depth, 8 if context.target.isa == "helium" else 2)
    panel = min(columns, max(_PANEL_BYTES // (2 * line) // 4 * 4, 4))
    ratio = float(scale_of(first)) * float(scale_of(second)) / float(scale_of(output))
    parameters: dict[str, Value] = {
        "first": _factor(first, rows, row_step, first_step),
        "second": _factor(second, columns, column_step, second_step),
        "depth": depth,
        "line": line,
        "panel": panel,
        "output_zero": zero_point_of(output),
        "scaling": quantize_multiplier(ratio),
    }
    batches = walk(node, zip(batch_shape, first_batch, second_batch, strict=True))
    shapes, buffers = (CStruct("mf_matmul_params", parameters), batches), ("in0", "in1", "out")
    sizes = (element_size(first), element_size(second))
    direct = KernelCall("mf_matmul.h", "mf_matmul_direct", (*shapes, *sizes, *buffers))
    step = kernel_step(node, context, direct, inputs=2, macs=output.size * depth)
    if step.shared or depth > _MOST_PANEL_DEPTH or min(depth, max(rows, columns)) < 4:
        return step
    call = KernelCall("mf_matmul.h", "mf_matmul", (*shapes, *buffers, "scratch"))
    return replace(step, calls=(call,), scratch_bytes=2 * line * (panel + 1))


def _factor(matrix: Tensor, count: int, step: int, depth_step: int) -> dict[str, Value]:
    """Return an `mf_factor`."""
    return {
        "count": count,
        "step": step,
        "depth_step": depth_step,
        "zero": zero_point_of(matrix) if matrix.dtype == "int8" else 0,
        "element_size": element_size(matrix),
    }


LOWERINGS: dict[str, Lowering] = {"BATCH_MATMUL": _batch_matmul}

"""Batched matrix products."""

from muforge_export.codegen.fixed_point import quantize_multiplier, scale_of, zero_point_of
from muforge_export.codegen.operators.common import (
    broadcast_strides,
    element_size,
    kernel_step,
    require_types,
    walk,
)
from muforge_export.codegen.step import (
    Arguments,
    Context,
    CStruct,
    KernelCall,
    Lowering,
    Step,
    Value,
)
from muforge_export.graph import Node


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
    steps = ([*first_batch, row_step, 0], [*second_batch, 0, column_step])
    ratio = float(scale_of(first)) * float(scale_of(second)) / float(scale_of(output))
    parameters: dict[str, Value] = {
        "first_zero": zero_point_of(first),
        "second_zero": zero_point_of(second),
        "output_zero": zero_point_of(output),
        "scaling": quantize_multiplier(ratio),
    }
    arguments: Arguments = (
        CStruct("mf_matmul_params", parameters),
        walk(node, zip(output.shape, *steps, strict=True)),
        CStruct("mf_axis", {"count": depth, "first_step": first_step, "second_step": second_step}),
        *([element_size(second)] if output.dtype == "int16" else []),
    )
    call = KernelCall("mf_matmul.h", f"mf_matmul_{output.dtype}", (*arguments, "in0", "in1", "out"))
    return kernel_step(node, context, call, inputs=2, macs=output.size * depth)


LOWERINGS: dict[str, Lowering] = {"BATCH_MATMUL": _batch_matmul}

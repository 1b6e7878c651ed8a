"""Sums, means and extremes over any axes."""

from muforge_export.codegen.fixed_point import (
    activation_range,
    quantize_multiplier,
    scale_of,
    zero_point_of,
)
from muforge_export.codegen.operators.common import (
    element_size,
    kernel_step,
    require_types,
    strides,
    walk,
)
from muforge_export.codegen.step import Arguments, Context, CStruct, KernelCall, Lowering, Step
from muforge_export.graph import Node

_HEADER = "mf_reduce.h"


def _walks(node: Node, context: Context) -> list[CStruct]:
    """Return the loops over the kept axes and over the reduced ones. Each also counts its turns."""
    shape = context.tensors[node.inputs[0]].shape
    reduced = {int(axis) % max(len(shape), 1) for axis in context.constant(node, 1).ravel()}
    walks = []
    for is_reduced in (False, True):
        axes = [axis for axis in range(len(shape)) if (axis in reduced) == is_reduced]
        counts, steps = [shape[axis] for axis in axes], [strides(shape)[axis] for axis in axes]
        walks.append(walk(node, zip(counts, steps, strides(counts), strict=True)))
    return walks


def _sum(node: Node, context: Context) -> Step:
    source, output = context.tensors[node.inputs[0]], context.tensors[node.output]
    require_types(node, [source, output])
    count = source.size // output.size
    multiplier, shift = quantize_multiplier(float(scale_of(source)) / float(scale_of(output)))
    if node.op == "MEAN":
        bits = min(count.bit_length() - 1, 31 + shift)
        multiplier, shift = (multiplier << bits) // count, shift - bits
    low, high = activation_range(output)
    parameters = CStruct(
        "mf_sum_params",
        {
            "offset": -count * zero_point_of(source),
            "scaling": (multiplier, shift),
            "output_zero": zero_point_of(output),
            "low": low,
            "high": high,
        },
    )
    arguments: Arguments = (parameters, *_walks(node, context), element_size(source), "in0", "out")
    return kernel_step(node, context, KernelCall(_HEADER, "mf_sum", arguments))


def _extreme(node: Node, context: Context) -> Step:
    source, output = context.tensors[node.inputs[0]], context.tensors[node.output]
    wants_index = node.op.startswith("ARG")
    require_types(node, [source] if wants_index else [source, output])
    settings = (
        1 if node.op.endswith("MAX") else -1,
        element_size(output) * wants_index,
        element_size(source),
    )
    arguments: Arguments = (*_walks(node, context), *settings, "in0", "out")
    return kernel_step(node, context, KernelCall(_HEADER, "mf_extreme", arguments))


LOWERINGS: dict[str, Lowering] = {
    **dict.fromkeys(("MEAN", "SUM"), _sum),
    **dict.fromkeys(("ARG_MAX", "ARG_MIN", "REDUCE_MAX", "REDUCE_MIN"), _extreme),
}

"""Transposed convolution and bilinear resizing."""

import numpy as np
from numpy.typing import NDArray

from muforge_export.codegen.fixed_point import (
    activation_range,
    quantization_of,
    quantize_multiplier,
    scale_of,
    zero_point_of,
)
from muforge_export.codegen.operators.common import (
    element_size,
    kernel_step,
    leading_padding,
    require_types,
)
from muforge_export.codegen.step import Context, CStruct, KernelCall, Lowering, Step, Value
from muforge_export.graph import Node

_HEADER = "mf_upsample.h"
_ONE = 1024  # LiteRT's positions between pixels have ten fraction bits.


def _transpose_conv(node: Node, context: Context) -> Step:
    _, weights, source, *bias = context.operands(node)
    output = context.tensors[node.output]
    require_types(node, [source, output])
    channels = output.shape[3]
    stride = node.options["stride_h"], node.options["stride_w"]
    # The geometry is that of the convolution that this one transposes, from output to input.
    axes = zip(output.shape[1:3], source.shape[1:3], weights.shape[1:3], stride, strict=True)
    is_same = node.options["padding"] == "SAME"
    rows, columns = (
        (size, steps, taps, step, is_same * leading_padding(size, -(-size // step), taps, step))
        for size, steps, taps, step in axes
    )
    scales = np.broadcast_to(quantization_of(weights).scales, channels)
    ratios = float(scale_of(source)) * scales / float(scale_of(output))
    fields: dict[str, Value] = {
        "batches": source.shape[0],
        "input_channels": source.shape[3],
        "output_channels": channels,
        "rows": rows,
        "columns": columns,
        "input_zero": zero_point_of(source),
        "output_zero": zero_point_of(output),
        "limits": activation_range(output, node.options["fused_activation_function"]),
        "weights": context.constant(node, 1),
        "biases": (context.constant(node, 3) if bias else np.zeros(channels)).astype(np.int64),
        "scalings": np.array([quantize_multiplier(ratio) for ratio in ratios], np.int32),
    }
    arguments = (CStruct("mf_transpose_conv_params", fields), element_size(output), "in0", "out")
    call = KernelCall(_HEADER, "mf_transpose_conv", arguments)
    macs = source.size * weights.size // source.shape[3]
    return kernel_step(Node(node.op, (source.name,), node.outputs), context, call, macs=macs)


def _resize_bilinear(node: Node, context: Context) -> Step:
    source, output = context.tensors[node.inputs[0]], context.tensors[node.output]
    require_types(node, [source, output])
    batches, height, length, channels = source.shape
    fields: dict[str, Value] = {
        "batches": batches,
        "input_size": source.size // batches,
        "height": output.shape[1],
        "width": output.shape[2],
        "channels": channels,
        "rows": _neighbours(node, height, output.shape[1], length * channels),
        "columns": _neighbours(node, length, output.shape[2], channels),
    }
    arguments = (CStruct("mf_bilinear_params", fields), element_size(output), "in0", "out")
    return kernel_step(node, context, KernelCall(_HEADER, "mf_bilinear", arguments))


def _neighbours(node: Node, before: int, after: int, stride: int) -> NDArray[np.int32]:
    """Return for each new position the offsets of its two neighbours, and the second's weight."""
    ends = int(node.options.get("align_corners", False) and after > 1)
    step = (_ONE * (before - ends) + (after - ends) // 2) // (after - ends)
    positions = np.arange(after) * step
    if node.options.get("half_pixel_centers"):
        positions += step // 2 - _ONE // 2
    low = np.clip(positions // _ONE, 0, before - 1)
    high = np.clip(-(-positions // _ONE), 0, before - 1)
    return np.stack([low * stride, high * stride, positions - _ONE * low], 1).astype(np.int32)


LOWERINGS: dict[str, Lowering] = {
    "RESIZE_BILINEAR": _resize_bilinear,
    "TRANSPOSE_CONV": _transpose_conv,
}

"""The convolutions, dense layers and average pools of a uint8 model, once it is shifted to int8."""

import numpy as np

from muforge_export.codegen.fixed_point import (
    activation_range,
    quantization_of,
    quantize_multiplier,
    scale_of,
    zero_point_of,
)
from muforge_export.codegen.operators.common import kernel_step, leading_padding, require_types
from muforge_export.codegen.step import Context, CStruct, KernelCall, Lowering, Step, Value, refuse
from muforge_export.graph import Node, Tensor

_HEADER = "mf_unsigned.h"


def _geometry(
    node: Node, source: Tensor, output: Tensor, taps: tuple[int, ...]
) -> dict[str, Value]:
    """Return the fields of `mf_sliding`."""
    if len(source.shape) != 4 or len(output.shape) != 4:
        refuse(node, "its input and output must have four axes")
    fields: dict[str, Value] = {"batches": source.shape[0], "channels": source.shape[3]}
    for axis, name, letter in ((1, "rows", "h"), (2, "columns", "w")):
        size, count, stride = (
            source.shape[axis],
            output.shape[axis],
            node.options[f"stride_{letter}"],
        )
        dilation = node.options.get(f"dilation_{letter}_factor", 1)
        padding = leading_padding(size, count, (taps[axis - 1] - 1) * dilation + 1, stride)
        fields[name], fields[f"{name}_apart"] = (
            (size, count, taps[axis - 1], stride, padding),
            dilation,
        )
    return fields


def _weighted(node: Node, context: Context) -> Step:
    (source, stored, *bias), output = context.operands(node), context.tensors[node.output]
    require_types(node, [source, stored, output])
    weights = context.constant(node, 1)
    if len(quantization_of(stored).scales) > 1 or node.options.get("weights_format"):
        refuse(node, "its uint8 weights must have one scale, and not be shuffled")
    geometry: dict[str, Value]
    if node.op.endswith("FULLY_CONNECTED"):
        weights, rows = weights[:, None, None], source.size // weights.shape[1]
        point = (1, 1, 1, 1, 0)
        geometry = {"batches": rows, "channels": weights.shape[3], "rows": point, "columns": point}
    else:
        weights = weights.swapaxes(0, 3) if "DEPTHWISE" in node.op else weights
        geometry = _geometry(node, source, output, weights.shape[1:3])
    outputs, depth, channels = len(weights), weights.shape[3], geometry["channels"]
    biases = context.constant(node, 2).ravel() if bias else np.zeros(outputs)
    assert isinstance(channels, int)
    if channels % depth or outputs % (channels // depth) or len(biases) != outputs:
        refuse(node, f"weights of shape {stored.shape} do not fit its input and bias")
    ratio = float(scale_of(source)) * float(scale_of(stored)) / float(scale_of(output))
    fields: dict[str, Value] = {
        "sliding": geometry,
        "outputs": outputs,
        "depth": depth,
        "input_zero": zero_point_of(source),
        "weight_zero": zero_point_of(stored),
        "output_zero": zero_point_of(output),
        "limits": activation_range(output, node.options["fused_activation_function"]),
        "scaling": quantize_multiplier(ratio),
        "weights": np.ascontiguousarray(weights),
        "biases": biases.astype(np.int32),
    }
    if node.op.endswith("FULLY_CONNECTED"):
        fields["dense_scale"] = np.array([ratio]).view(np.uint64)
    arguments = (CStruct("mf_offset_conv_params", fields), "in0", "out")
    call = KernelCall(_HEADER, "mf_offset_conv", arguments)
    return kernel_step(node, context, call, macs=output.size * weights[0].size)


def _average_pool(node: Node, context: Context) -> Step:
    source, output = context.tensors[node.inputs[0]], context.tensors[node.output]
    require_types(node, [source, output])
    taps = node.options["filter_height"], node.options["filter_width"]
    limits = activation_range(output, node.options["fused_activation_function"])
    arguments = (
        CStruct("mf_sliding", _geometry(node, source, output, taps)),
        *limits,
        "in0",
        "out",
    )
    return kernel_step(node, context, KernelCall(_HEADER, "mf_unsigned_average", arguments))


LOWERINGS: dict[str, Lowering] = {
    **{f"UINT8_{op}": _weighted for op in ("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED")},
    "UINT8_AVERAGE_POOL_2D": _average_pool,
}

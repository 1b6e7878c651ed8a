"""From TFLite's operators to layers, with the padding before and the activation after fused in."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_export.codegen.conv.layer import Axis, ConvLayer, straighten
from muforge_export.codegen.fixed_point import (
    ACTIVATION_LIMITS,
    activation_range,
    quantization_of,
    quantize_multiplier,
    scale_of,
    scale_twice,
    zero_point_of,
)
from muforge_export.codegen.step import Context, Value, refuse
from muforge_export.graph import Node, Tensor
from muforge_export.operators import Trait, names_with

OPERATORS = (*names_with(Trait.CONVOLUTION | Trait.POOL), "FULLY_CONNECTED")
_MOST_POOLED = 2**16 - 1  # int16 values whose sum fits 32 bits


def parse_layer(node: Node, context: Context) -> ConvLayer | None:
    """Return the layer that starts at `node`: one of `OPERATORS`, or the padding before one."""
    if node.op == "PAD":
        layer = _padded_convolution(node, context)
    else:
        layer = _single_node(node, context) if node.op in OPERATORS else None
    return layer and straighten(_fuse_activations(layer, context))


def next_reader(name: str, context: Context) -> tuple[Node, ...]:
    """Return the only reader of a tensor, after the reshapes that lead to it; or nothing."""
    path: list[Node] = []
    while (node := context.sole_consumer(name)) and node.inputs[0] == name:
        path.append(node)
        if node.op != "RESHAPE":
            return tuple(path)
        name = node.output
    return ()


def _single_node(node: Node, context: Context) -> ConvLayer:
    source, result = context.tensors[node.inputs[0]], context.tensors[node.output]
    activation = node.options.get("fused_activation_function", "NONE")
    if source.dtype not in ("int8", "int16") or result.dtype != source.dtype:
        refuse(node, f"it takes {source.dtype} to {result.dtype}; both must be int8, or int16")
    if source.dtype == "int16" and (zero_point_of(source) or zero_point_of(result)):
        refuse(node, "its int16 tensors have a zero point other than 0")
    if activation not in ACTIVATION_LIMITS:
        refuse(node, f"its fused activation {activation} is not supported")
    point = Axis(1, 1)
    layer = ConvLayer(node.op, (node,), source, result, result, 1, point, point, 1, 1, activation)
    if node.op == "FULLY_CONNECTED":
        return _dense(layer, node, context)
    if len(source.shape) != 4 or len(result.shape) != 4:
        refuse(node, "its input and output must have four axes")
    layer = replace(
        layer, batches=source.shape[0], in_channels=source.shape[3], out_channels=result.shape[3]
    )
    return _pool(layer, node) if node.has(Trait.POOL) else _convolution(layer, node, context)


def _dense(layer: ConvLayer, node: Node, context: Context) -> ConvLayer:
    weights = context.constant(node, 1)
    if node.options.get("weights_format", 0):
        refuse(node, "its weights are in a shuffled format")
    if weights.ndim != 2 or layer.source.size * len(weights) != layer.result.size * len(weights.T):
        refuse(node, f"weights of shape {weights.shape} do not fit its input and output")
    outputs, inputs = weights.shape
    count, spare = divmod(layer.source.size, inputs)
    if spare:
        refuse(node, f"its input does not divide into rows of {inputs}")
    layer = replace(layer, columns=Axis(count, count), in_channels=inputs, out_channels=outputs)
    return _with_weights(layer, weights[:, None, None], node, context)


def _convolution(layer: ConvLayer, node: Node, context: Context) -> ConvLayer:
    weights = stored = context.constant(node, 1)
    if weights.ndim == 4 and node.op == "DEPTHWISE_CONV_2D":
        weights = stored.swapaxes(0, 3)
    if (
        weights.ndim != 4
        or len(weights) != layer.out_channels
        or (node.op == "DEPTHWISE_CONV_2D" and len(stored) != 1)
        or layer.in_channels % weights.shape[3]
        or layer.out_channels % (layer.in_channels // weights.shape[3])
    ):
        refuse(node, f"weights of shape {stored.shape} do not fit its input and output")
    layer = _with_windows(layer, node, weights.shape[1], weights.shape[2])
    return _with_weights(layer, weights, node, context)


def _pool(layer: ConvLayer, node: Node) -> ConvLayer:
    height, width = node.options.get("filter_height", 0), node.options.get("filter_width", 0)
    if layer.in_channels != layer.out_channels:
        refuse(node, "its input and output differ in channels")
    if layer.element_size == 2 and height * width > _MOST_POOLED:
        refuse(node, f"its window has more than {_MOST_POOLED} int16 values")
    return _with_windows(layer, node, height, width)


def _with_windows(layer: ConvLayer, node: Node, height: int, width: int) -> ConvLayer:
    rows = _axis(node, "h", layer.source.shape[1], height)
    columns = _axis(node, "w", layer.source.shape[2], width)
    expected = (layer.batches, rows.count, columns.count, layer.out_channels)
    if layer.result.shape != expected:
        refuse(node, f"its output has shape {layer.result.shape}, but its options give {expected}")
    return replace(layer, rows=rows, columns=columns)


def _axis(node: Node, letter: str, size: int, taps: int) -> Axis:
    stride = node.options.get(f"stride_{letter}", 0)
    dilation = node.options.get(f"dilation_{letter}_factor", 1)
    extent = (taps - 1) * dilation + 1
    if min(taps, stride, dilation) < 1 or max(extent, stride, dilation) > 2**15 - 1:
        refuse(node, "its window, stride and dilation must be from 1 to 32767")
    same = node.options.get("padding", "SAME") == "SAME"
    count = (size - (1 if same else extent)) // stride + 1
    pad = max((count - 1) * stride + extent - size, 0) // 2
    return Axis(size, count, taps, stride if count > 1 else 1, dilation if taps > 1 else 1, pad)


def _with_weights(
    layer: ConvLayer, weights: NDArray[Any], node: Node, context: Context
) -> ConvLayer:
    quantization = quantization_of(context.tensors[node.inputs[1]])
    if weights.dtype != np.int8 or any(quantization.zero_points):
        refuse(node, "its weights must be int8 with a zero point of 0")
    if len(quantization.scales) not in (1, layer.out_channels):
        refuse(node, "its weights need one scale, or one for each output channel")
    bias = np.zeros(layer.out_channels, np.int32 if layer.element_size == 1 else np.int64)
    if len(node.inputs) > 2 and node.inputs[2]:
        given = context.constant(node, 2).ravel()
        if given.shape != bias.shape or given.dtype not in (np.int32, bias.dtype):
            refuse(node, f"its bias must be {layer.out_channels} values of {bias.dtype}")
        bias = given
    busy = node.output in context.busiest
    layer = replace(layer, weights=weights, weight_scales=quantization.scales, bias=bias, busy=busy)
    return _tame_idle_channels(layer) if node.op != "FULLY_CONNECTED" else layer


def _tame_idle_channels(layer: ConvLayer) -> ConvLayer:
    """Give channels without weights an ordinary scale and bias, for the same constant output.

    Converters give them extreme ones, which would deny the whole layer its quick rounding.
    """
    idle = np.flatnonzero(layer.weight_sizes == 0)
    if layer.element_size == 2 or len(layer.weight_scales) < layer.out_channels or not len(idle):
        return layer
    scales, bias = list(layer.weight_scales), np.array(layer.bias)
    source, result = float(scale_of(layer.source)), float(scale_of(layer.result))
    for channel in idle:
        if 0 <= (real := source * scales[channel] / result) < 0.5:
            level = scale_twice(int(bias[channel]), real)
            scales[channel], bias[channel] = result / source / 256, 256 * np.clip(level, -256, 256)
    return replace(layer, weight_scales=tuple(scales), bias=bias)


def _padded_convolution(pad: Node, context: Context) -> ConvLayer | None:
    """Return the convolution that reads a PAD, if it can do that padding itself."""
    path = next_reader(pad.output, context)
    source, padded = context.tensors[pad.inputs[0]], context.tensors[pad.output]
    amounts = context.tensors[pad.inputs[1]].data
    if not path or not path[-1].has(Trait.CONVOLUTION) or amounts is None:
        return None
    layer = _single_node(path[-1], context)
    long_axes = [axis for axis, size in enumerate(layer.source.shape) if size > 1]
    if (
        amounts.shape != (len(source.shape), 2)
        or amounts.min() < 0
        or tuple(source.shape + amounts.sum(axis=1)) != padded.shape
        or [layer.source.shape[axis] for axis in long_axes] != [n for n in padded.shape if n > 1]
        or (source.dtype, source.quantization) != (layer.source.dtype, layer.source.quantization)
    ):
        return None
    per_axis = np.zeros((4, 2), int)
    per_axis[long_axes] = amounts[np.array(padded.shape) > 1]
    if per_axis[[0, 3]].any():
        return None
    rows, columns = (
        replace(axis, size=axis.size - before - after, pad=axis.pad + before)
        for axis, (before, after) in zip(
            (layer.rows, layer.columns), per_axis[1:3].tolist(), strict=True
        )
    )
    return replace(layer, nodes=(pad, *path), source=source, rows=rows, columns=columns)


def _fuse_activations(layer: ConvLayer, context: Context) -> ConvLayer:
    """Take in the elementwise operators that follow: one of int16, then one of int8."""
    for field in ("rescale", "table"):
        path = next_reader(layer.output.name, context)
        if not path:
            break
        node = path[-1]
        source, output = context.tensors[node.inputs[0]], context.tensors[node.output]
        if output.dtype not in ("int8", "int16") or output.size != source.size:
            break
        value: Value | None = None
        if field == "rescale" and source.dtype == "int16":
            value = _rescale(node, source, output)
        elif field == "table" and node.op == "TABLE":
            value = context.constant(node, 1)
        if value is not None:
            fused = {**(layer.fused or {}), field: value}
            layer = replace(layer, nodes=(*layer.nodes, *path), output=output, fused=fused)
    return layer


def _rescale(node: Node, source: Tensor, output: Tensor) -> dict[str, Value] | None:
    activation = node.options.get("fused_activation_function", "NONE")
    if node.op == "QUANTIZE":
        power, real = 1, float(scale_of(source)) / float(scale_of(output))
    elif node.op == "MUL" and node.inputs == (source.name,) * 2 and activation in ACTIVATION_LIMITS:
        power, real = 2, float(scale_of(source)) ** 2 / float(scale_of(output))
    else:
        return None
    if real * 2 ** (15 * power) >= 2**29 or zero_point_of(source):
        return None
    low, high = activation_range(output, activation)
    return {
        "power": power,
        "scaling": quantize_multiplier(real),
        "zero": zero_point_of(output),
        "low": low,
        "high": high,
    }

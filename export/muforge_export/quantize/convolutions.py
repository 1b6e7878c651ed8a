"""Convolutions and pools as TFLite's operators, which know only two kinds of padding."""

from dataclasses import replace
from typing import Any

import numpy as np

from muforge_export.arrays import Array
from muforge_export.graph import Quantization, Tensor
from muforge_export.operators.sliding import Convolution, Span, Spans
from muforge_export.quantize.assembly import Assembly
from muforge_export.quantize.weights import Rounded


def is_dense(conv: Convolution, input_size: int) -> bool:
    """Tell whether each output of a convolution reads all of the input."""
    return conv.weights[0].size == input_size and not conv.padded


def emit_convolution(
    out: Assembly, x: Tensor, rounded: Rounded, result: Tensor, fused: str
) -> Tensor:
    """Add FULLY_CONNECTED, DEPTHWISE_CONV_2D or CONV_2D, whichever the convolution is."""
    conv = rounded.conv
    weights, bias, scales = rounded.integers(x.scale, result.scale)

    def operands(x: Tensor, stored: Array, axis: int) -> list[Tensor]:
        zeros = (0,) * conv.outputs
        of_weights = Quantization(tuple(scales.tolist()), zeros, axis)
        of_bias = Quantization(tuple((scales * np.float32(x.scale)).tolist()), zeros)
        stored_bias = bias.astype(np.int32 if x.dtype == "int8" else np.int64)
        return [
            x,
            out.constant(f"{result.name}/weights", stored, of_weights),
            out.constant(f"{result.name}/bias", stored_bias, of_bias),
        ]

    options: dict[str, Any] = {"fused_activation_function": fused}
    if is_dense(conv, x.size):
        inputs = operands(out.reshape(x, (1, x.size)), weights.reshape(conv.outputs, -1), 0)
        return out.add(
            "FULLY_CONNECTED", inputs, replace(result, shape=(1, result.size)), **options
        )
    x, sliding = _sliding(out, x, conv.spans, 0.0)
    rows, columns = conv.spans
    options |= sliding | {"dilation_h_factor": rows.dilation, "dilation_w_factor": columns.dilation}
    if conv.groups > 1 and conv.weights.shape[3] == 1:
        options["depth_multiplier"] = conv.outputs // conv.groups
        return out.add(
            "DEPTHWISE_CONV_2D", operands(x, weights.transpose(3, 1, 2, 0), 3), result, **options
        )
    return out.add("CONV_2D", operands(x, weights, 0), result, **options)


def emit_pool(out: Assembly, op: str, x: Tensor, spans: Spans, result: Tensor) -> Tensor:
    """Add a pool. Only maximum pools are ever padded."""
    x, options = _sliding(out, x, spans, -np.inf)
    return out.add(
        op, [x], result, filter_height=spans[0].size, filter_width=spans[1].size, **options
    )


def _sliding(out: Assembly, x: Tensor, spans: Spans, fill: float) -> tuple[Tensor, dict[str, Any]]:
    """Return the input, padded if the padding is not SAME, and the options that go with it."""
    padded = any(span.padded for span in spans)
    same = padded and all(map(_is_same, spans, x.shape[1:3]))
    if padded and not same:
        edges = [(0, 0), *((span.before, span.after) for span in spans), (0, 0)]
        shape = tuple(size + sum(edge) for size, edge in zip(x.shape, edges, strict=True))
        operands = [x, out.indices(edges), *([out.scalar(fill, x)] if fill else [])]
        result = replace(x, name=f"{x.name}/padded", shape=shape)
        x = out.add("PADV2" if fill else "PAD", operands, result)
    padding = "SAME" if same else "VALID"
    return x, {"padding": padding, "stride_h": spans[0].stride, "stride_w": spans[1].stride}


def _is_same(span: Span, length: int) -> bool:
    steps = -(-length // span.stride)
    total = max((steps - 1) * span.stride + span.reach - length, 0)
    return span.output_length(length) == steps and span.before == total // 2

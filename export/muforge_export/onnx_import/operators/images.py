"""Convolution and pooling, in whichever order their input is already stored."""

from dataclasses import replace

import numpy as np

from muforge_export.arrays import Array
from muforge_export.network.layers import Layer
from muforge_export.onnx_import.arithmetic import Arithmetic
from muforge_export.onnx_import.registry import OnnxNode, UnsupportedError, lowers
from muforge_export.onnx_import.views import View, store, view_of
from muforge_export.operators.sliding import POINT, Convolution, Span, Spans, pad, taps

# Orders of ONNX's (batch, channels, height, width).
_UPRIGHT = (0, 2, 3, 1)
_SIDEWAYS = (0, 3, 2, 1)


def _spans(node: OnnxNode, kernel: list[int]) -> Spans:
    rank = len(kernel)
    if rank > 2:
        raise UnsupportedError(f"in {rank} dimensions")
    pads, automatic = node.get("pads", [0] * 2 * rank), node.get("auto_pad", "NOTSET")
    spans = [POINT]
    for axis, length in enumerate(node.x.shape[2:]):
        stride, dilation = (node.get(key, [1] * rank)[axis] for key in ("strides", "dilations"))
        span = Span(kernel[axis], stride, dilation, pads[axis], pads[rank + axis])
        if automatic.startswith("SAME"):
            total = max((length - 1) // stride * stride + span.reach - length, 0)
            before = total // 2 if automatic == "SAME_UPPER" else total - total // 2
            span = replace(span, before=before, after=total - before)
        if min(span.size, stride, dilation) < 1 or span.output_length(length) < 1:
            raise ValueError(f"a kernel of {span.reach} on an axis of {length}")
        spans.append(span)
    return spans[-2], spans[-1]


def _image(x: View) -> View:
    return x if x.ndim == 4 else x.reshape((*x.shape[:2], 1, x.shape[2]))


def _order(x: View, spans: Spans) -> tuple[int, ...]:
    """Choose which axis is stored as the width: the one that is, or else the only long one."""
    if x.shape[3] == 1 and spans[1] == POINT:
        return _SIDEWAYS
    return _SIDEWAYS if x.stored_as(_SIDEWAYS) and not x.stored_as(_UPRIGHT) else _UPRIGHT


def _stored(b: Arithmetic, x: View, order: tuple[int, ...]) -> Layer:
    return store(b, x, order, tuple(x.shape[axis] for axis in order))


def _result(layer: Layer, order: tuple[int, ...], rank: int) -> View:
    result = view_of(layer, [layer.shape[order.index(axis)] for axis in range(4)], order)
    return result if rank == 4 else result.reshape((*result.shape[:2], -1))


def _channels_as_rows(x: View, order: tuple[int, ...], rows: Span) -> tuple[int, ...] | None:
    """Return the order that shows a signal stored channel by channel as an image of one channel."""
    turned = (0, 1, order[2], order[1])
    flat = x.shape[order[1]] == 1 and rows == POINT
    return turned if flat and x.stored_as(turned) and not x.stored_as(order) else None


@lowers("Conv")
def _convolution(b: Arithmetic, node: OnnxNode) -> View:
    weights = node.constant(1)
    spans = _spans(node, list(weights.shape[2:]))
    bias = node.constant(2, default=np.zeros(len(weights)))
    return _convolve(b, node.x, weights, bias, spans, node.get("group", 1))


def _convolve(
    b: Arithmetic, signal: View, weights: Array, bias: Array, spans: Spans, groups: int
) -> View:
    x = _image(signal)
    if x.shape[1] != weights.shape[1] * groups or len(weights) % groups:
        raise ValueError(f"{x.shape[1]} channels for weights of shape {weights.shape}")
    weights = weights.reshape(*weights.shape[:2], spans[0].size, spans[1].size)
    order = _order(x, spans)
    rows, columns = spans if order == _UPRIGHT else spans[::-1]
    turned = _channels_as_rows(x, order, rows) if groups == 1 else None
    if turned:
        rows = Span(x.shape[1])
    conv = Convolution(weights.transpose(turned or order), bias, (rows, columns), groups)
    return _result(b.convolve(_stored(b, x, turned or order), conv), order, signal.ndim)


@lowers("ConvTranspose")
def _transposed_convolution(b: Arithmetic, node: OnnxNode) -> View:
    """Put zeros between the inputs, and convolve with the mirrored kernel."""
    weights, groups = node.constant(1), node.get("group", 1)
    rank = weights.ndim - 2
    if rank > 2:
        raise UnsupportedError(f"in {rank} dimensions")
    x, spans = node.x, [POINT]
    for axis, size in enumerate(weights.shape[2:]):
        stride, dilation = (node.get(key, [1] * rank)[axis] for key in ("strides", "dilations"))
        edge, length = (size - 1) * dilation, x.shape[axis + 2]
        extra = node.get("output_padding", [0] * rank)[axis]
        front, back = _cut(node, axis, (length - 1) * stride + edge + extra + 1, length * stride)
        before, after = edge - front, edge - back + extra
        if min(before, after) < 0:
            raise UnsupportedError("with more padding than kernel")
        if stride > 1:
            zeros = np.zeros((*x.shape[: axis + 2], 1, *x.shape[axis + 3 :]))
            spread = np.arange((length - 1) * stride + 1)
            positions = np.where(spread % stride, length, spread // stride)
            x = b.take(b.concatenate([x, zeros], axis + 2), axis + 2, positions)
        spans.append(Span(size, 1, dilation, before, after))
    grouped = np.flip(weights, tuple(range(2, 2 + rank))).reshape(groups, -1, *weights.shape[1:])
    kernel = grouped.swapaxes(1, 2).reshape(-1, grouped.shape[1], *weights.shape[2:])
    bias = node.constant(2, default=np.zeros(len(kernel)))
    return _convolve(b, x, kernel, bias, (spans[-2], spans[-1]), groups)


def _cut(node: OnnxNode, axis: int, whole: int, same: int) -> tuple[int, int]:
    """Return what a transposed convolution drops from each end of an axis of its `whole` result."""
    rank, automatic = node.x.ndim - 2, node.get("auto_pad", "NOTSET")
    if not (node.get("output_shape") or automatic.startswith("SAME")):
        pads = node.get("pads", [0] * 2 * rank)
        return pads[axis], pads[rank + axis]
    total = whole - node.get("output_shape", [same] * rank)[axis - rank]
    front = max(total // 2 if automatic == "SAME_UPPER" else total - total // 2, 0)
    return front, total - front


@lowers("AveragePool", "MaxPool")
def _pool(b: Arithmetic, node: OnnxNode) -> View:
    stated = _spans(node, node.get("kernel_shape"))
    if any(span.dilation > 1 for span in stated):
        raise UnsupportedError("with dilation")
    x = _image(node.x)
    spans = stated
    if node.get("ceil_mode"):
        spans = _round_up(stated[0], x.shape[2]), _round_up(stated[1], x.shape[3])
    order = _order(x, spans)
    slides = spans if order == _UPRIGHT else (spans[1], spans[0])
    order = _channels_as_rows(x, order, slides[0]) or order
    source = _stored(b, x, order)
    if node.op == "MaxPool":
        return _result(b.add("MAX_POOL_2D", source, spans=slides), order, node.x.ndim)
    if any(span.padded for span in slides):
        source = b.add(
            "PAD", source, edges=((0, 0), *((s.before, s.after) for s in slides), (0, 0))
        )
    rows, columns = (Span(span.size, span.stride) for span in slides)
    result = _result(b.add("AVERAGE_POOL_2D", source, spans=(rows, columns)), order, node.x.ndim)
    counted = stated if node.get("count_include_pad") else (POINT, POINT)
    return b.affine(result, _pool_gain(x, spans, counted).reshape(result.shape[2:]))


def _round_up(span: Span, length: int) -> Span:
    """Pad the end for a last, partial window, if that starts within the data."""
    start = span.output_length(length) * span.stride - span.before
    if start >= length or (length + span.before + span.after - span.size) % span.stride == 0:
        return span
    return replace(span, after=start + span.size - length)


def _pool_gain(x: View, spans: Spans, counted: Spans) -> Array:
    """Return what corrects each average for the padding that ONNX leaves out of its divisor."""
    rows, columns = (
        Span(before=span.before - part.before, after=span.after - part.after)
        for span, part in zip(spans, counted, strict=True)
    )
    counts = pad(pad(np.ones((*x.shape[2:], 1)), counted, 1.0), (rows, columns))
    return np.asarray(1 / np.mean(list(taps(counts, spans)), axis=0))


@lowers("GlobalAveragePool", "GlobalMaxPool")
def _global_pool(b: Arithmetic, node: OnnxNode) -> View:
    op = "MEAN" if node.op == "GlobalAveragePool" else "REDUCE_MAX"
    return b.reduce(op, node.x, range(2, node.x.ndim))

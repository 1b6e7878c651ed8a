"""Rules that reorder and join linear layers. Batch norm and dense layers are convolutions here."""

from dataclasses import replace
from math import prod

import numpy as np

from muforge_export.arrays import Array, compact, without_ones
from muforge_export.network.layers import Layer
from muforge_export.operators.sliding import POINT, Convolution, Span
from muforge_export.rewrites.composition import composable, composed, composed_bias, composed_length
from muforge_export.rewrites.engine import Sweep, pattern

# A merge may double the weights, or add this many, in return for fewer operations.
_SPARE_WEIGHTS = 2048


def is_gain(layer: Layer) -> bool:
    """Tell whether a layer only scales and shifts each channel."""
    if layer.op != "CONV":
        return False
    conv = layer.conv
    return conv.spans == (POINT, POINT) and conv.weights.size == conv.groups


@pattern("PAD", "CONV", through_reshape=True)
def fold_padding(sweep: Sweep, padding: Layer, layer: Layer) -> Layer | None:
    """conv(pad(x)) is a convolution with more padding of its own."""
    image = sweep.source(layer)
    if without_ones(padding.shape) != without_ones(image.shape):
        return None
    stated = zip(padding.options["edges"], padding.shape, strict=True)
    long = (edge for edge, size in stated if size > 1)
    edges = [next(long) if size > 1 else (0, 0) for size in image.shape]
    if any(edges[0]) or any(edges[3]):
        return None
    rows, columns = (
        replace(span, before=span.before + before, after=span.after + after)
        for span, (before, after) in zip(layer.conv.spans, edges[1:3], strict=True)
    )
    shape = tuple(size - sum(edge) for size, edge in zip(image.shape, edges, strict=True))
    source = sweep.reshape(sweep.source(padding), shape)
    return sweep.convolve(source, replace(layer.conv, spans=(rows, columns)))


@pattern(lambda x: is_gain(x) or x.op in ("ADD", "MUL"), "CONV", through_reshape=True)
def fold_constants(sweep: Sweep, source: Layer, layer: Layer) -> Layer | None:
    """conv(g * x + c) is a convolution of x, if each weight always meets the same g and c.

    This takes in the standardising of a signal stored channel by channel.
    """
    x, image, conv = sweep.source(source), sweep.source(layer), layer.conv
    parts = _gain_and_offset(sweep, source)
    if parts is None or conv.groups > 1 or x.shape != source.shape:
        return None
    gain, offset = (compact(np.broadcast_to(p, source.shape).reshape(image.shape)) for p in parts)
    if not fixed_for_each_weight(layer, gain, offset) or (conv.padded and offset.any()):
        return None
    bias = conv.bias + (conv.weights * offset).sum((1, 2, 3))
    folded = replace(conv, weights=conv.weights * gain, bias=bias)
    return sweep.convolve(sweep.reshape(x, image.shape), folded)


@pattern("CONV", "CONV", read_once=True)
def spatial_filter_first(sweep: Sweep, bank: Layer, layer: Layer) -> Layer | None:
    """A bank of filters along one axis commutes with a depthwise filter along the other.

    The bank's bias moves to the end, so that its padding still meets zeros.
    """
    x, first, second = sweep.source(bank), bank.conv, layer.conv
    if not _commute(x, first, second) or _swapped_macs(x, bank, layer) >= bank.macs + layer.macs:
        return None
    mixed = sweep.convolve(x, Convolution(second.weights, np.zeros(second.outputs), second.spans))
    weights = np.repeat(first.weights, second.outputs // first.outputs, axis=0)
    sweep.origin = bank.origin
    return sweep.convolve(
        mixed, Convolution(weights, composed_bias(first, second), first.spans, second.outputs)
    )


@pattern("CONV", "CONV")
def merge_convolutions(sweep: Sweep, earlier: Layer, layer: Layer) -> Layer | None:
    """Two convolutions in a row are one, where that takes no more operations."""
    return _merge(sweep, earlier, layer, layer.conv)


@pattern(lambda x: x.op == "CONV" and not is_gain(x), "AVERAGE_POOL_2D")
def pool_by_stride(sweep: Sweep, earlier: Layer, pool: Layer) -> Layer | None:
    """A convolution and an average pool are one strided convolution."""
    (rows, columns), channels = pool.options["spans"], pool.shape[3]
    box = np.full((channels, rows.size, columns.size, 1), 1 / (rows.size * columns.size))
    return _merge(
        sweep, earlier, pool, Convolution(box, np.zeros(channels), (rows, columns), channels)
    )


@pattern("CONV")
def time_along_width(sweep: Sweep, layer: Layer) -> Layer | None:
    """A kernel as wide as its image reads whole rows: each row becomes a position's channels."""
    x, conv = sweep.source(layer), layer.conv
    (batch, height, width, channels), (rows, columns) = x.shape, conv.spans
    if layer.shape[1] == 1 or columns.size != width or columns.padded:
        return None
    if conv.groups > 1 and width > 1:
        return None
    weights = conv.weights.reshape(conv.outputs, 1, rows.size, -1)
    signal = sweep.reshape(x, (batch, 1, height, width * channels))
    turned = sweep.convolve(signal, replace(conv, weights=weights, spans=(POINT, rows)))
    return sweep.reshape(turned, layer.shape)


def _gain_and_offset(sweep: Sweep, layer: Layer) -> tuple[Array, Array] | None:
    if is_gain(layer):
        return layer.conv.weights.ravel(), layer.conv.bias
    if (other := sweep.source(layer, 1)).op != "CONSTANT":
        return None
    values = other.options["values"]
    return (values, np.zeros(1)) if layer.op == "MUL" else (np.ones(1), values)


def fixed_for_each_weight(layer: Layer, gain: Array, offset: Array) -> bool:
    """Along an axis where the kernel stands still, a constant may differ from tap to tap."""
    still = (
        span.size if outputs == 1 and not span.padded else 1
        for span, outputs in zip(layer.conv.spans, layer.shape[1:3], strict=True)
    )
    varies = np.broadcast_shapes(gain.shape, offset.shape)[:3]
    return all(size in (1, most) for size, most in zip(varies, (1, *still), strict=True))


def _commute(x: Layer, bank: Convolution, second: Convolution) -> bool:
    crossed = all(POINT in pair for pair in zip(bank.spans, second.spans, strict=True))
    depthwise = second.groups == bank.outputs and second.spans != (POINT, POINT)
    return crossed and depthwise and x.shape[3] == 1 and not second.padded


def _swapped_macs(x: Layer, bank: Layer, layer: Layer) -> int:
    positions = x.shape[0] * prod(map(Span.output_length, layer.conv.spans, x.shape[1:3]))
    return positions * layer.conv.weights.size + layer.size * prod(bank.conv.weights.shape[1:])


def _merge(sweep: Sweep, earlier: Layer, layer: Layer, second: Convolution) -> Layer | None:
    first = earlier.conv
    if not composable(first, second):
        return None
    per_output = composed_length(first, second)
    macs = layer.size * second.weights[0].size + (earlier.macs if sweep.read_once(earlier) else 0)
    stored = first.weights.size + second.weights.size
    too_many = second.outputs * per_output > stored + max(stored, _SPARE_WEIGHTS)
    if layer.size * per_output > macs or too_many:
        return None
    if not is_gain(earlier):
        sweep.origin = earlier.origin
    return sweep.convolve(sweep.source(earlier), composed(first, second))

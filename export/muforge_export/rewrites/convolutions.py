"""Rules that reorder and join linear layers. Batch norm and dense layers are convolutions here."""

from dataclasses import replace
from math import gcd, prod

import numpy as np

from muforge_export.arrays import Array, compact, without_ones
from muforge_export.network.layers import Layer
from muforge_export.operators.sliding import POINT, Filter, Span, taps
from muforge_export.rewrites.engine import Sweep

# A merge may double the weights, or add this many, in return for fewer operations.
_SPARE_WEIGHTS = 2048


def fold_padding(sweep: Sweep, layer: Layer) -> Layer | None:
    """conv(pad(x)) is a convolution with more padding of its own."""
    if layer.op != "CONV":
        return None
    image = sweep.source(layer)
    padding = sweep.source(image) if image.op == "RESHAPE" else image
    if padding.op != "PAD" or without_ones(padding.shape) != without_ones(image.shape):
        return None
    stated = zip(padding.options["edges"], padding.shape, strict=True)
    long = (edge for edge, size in stated if size > 1)
    edges = [next(long) if size > 1 else (0, 0) for size in image.shape]
    if any(edges[0]) or any(edges[3]):
        return None
    rows, columns = (
        replace(span, before=span.before + before, after=span.after + after)
        for span, (before, after) in zip(layer.filter.spans, edges[1:3], strict=True)
    )
    shape = tuple(size - sum(edge) for size, edge in zip(image.shape, edges, strict=True))
    source = sweep.reshape(sweep.source(padding), shape)
    return sweep.convolve(source, replace(layer.filter, spans=(rows, columns)))


def fold_constants(sweep: Sweep, layer: Layer) -> Layer | None:
    """conv(g * x + c) is a convolution of x, if each weight always meets the same g and c.

    This takes in the standardising of a signal stored channel by channel.
    """
    if layer.op != "CONV" or layer.filter.groups > 1:
        return None
    image, conv = sweep.source(layer), layer.filter
    source = sweep.source(image) if image.op == "RESHAPE" else image
    if is_gain(source):
        parts = source.filter.weights.ravel(), source.filter.bias
    elif source.op in ("ADD", "MUL") and (other := sweep.source(source, 1)).op == "CONSTANT":
        values = other.options["values"]
        parts = (values, np.zeros(1)) if source.op == "MUL" else (np.ones(1), values)
    else:
        return None
    gain, offset = (compact(np.broadcast_to(p, source.shape).reshape(image.shape)) for p in parts)
    # Along an axis where the kernel stands still, a constant may differ from tap to tap.
    still = (
        s.size if n == 1 and not s.padded else 1
        for s, n in zip(conv.spans, layer.shape[1:3], strict=True)
    )
    varies = np.broadcast_shapes(gain.shape, offset.shape)[:3]
    fits = all(size in (1, most) for size, most in zip(varies, (1, *still), strict=True))
    if not fits or (conv.padded and offset.any()) or sweep.source(source).shape != source.shape:
        return None
    bias = conv.bias + (conv.weights * offset).sum((1, 2, 3))
    x = sweep.reshape(sweep.source(source), image.shape)
    return sweep.convolve(x, replace(conv, weights=conv.weights * gain, bias=bias))


def spatial_filter_first(sweep: Sweep, layer: Layer) -> Layer | None:
    """A bank of filters along one axis commutes with a depthwise filter along the other.

    The bank's bias moves to the end, so that its padding still meets zeros.
    """
    if layer.op != "CONV" or (bank := sweep.source(layer)).op != "CONV":
        return None
    first, second, x = bank.filter, layer.filter, sweep.source(bank)
    crossed = all(POINT in pair for pair in zip(first.spans, second.spans, strict=True))
    if not crossed or second.padded or x.shape[3] > 1 or second.groups != first.outputs:
        return None
    positions = x.shape[0] * prod(map(Span.steps, second.spans, x.shape[1:3]))
    macs = positions * second.weights.size + layer.size * first.weights[0].size
    if not sweep.read_once(bank) or macs >= bank.macs + layer.macs or second.spans == (POINT,) * 2:
        return None
    mixed = sweep.convolve(x, Filter(second.weights, np.zeros(second.outputs), second.spans))
    weights = np.repeat(first.weights, second.outputs // first.outputs, axis=0)
    sweep.origin = bank.origin
    return sweep.convolve(mixed, Filter(weights, _bias(first, second), first.spans, second.outputs))


def merge_filters(sweep: Sweep, layer: Layer) -> Layer | None:
    """Two convolutions in a row are one, where that takes no more operations."""
    return _merge(sweep, layer, layer.filter) if layer.op == "CONV" else None


def pool_by_stride(sweep: Sweep, layer: Layer) -> Layer | None:
    """A convolution and an average pool are one strided convolution."""
    if layer.op != "AVERAGE_POOL_2D" or is_gain(sweep.source(layer)):
        return None
    (rows, columns), channels = layer.options["spans"], layer.shape[3]
    box = np.full((channels, rows.size, columns.size, 1), 1 / (rows.size * columns.size))
    return _merge(sweep, layer, Filter(box, np.zeros(channels), (rows, columns), channels))


def time_along_width(sweep: Sweep, layer: Layer) -> Layer | None:
    """A kernel as wide as its image reads whole rows: each row becomes a position's channels."""
    if layer.op != "CONV":
        return None
    x, conv = sweep.source(layer), layer.filter
    (batch, height, width, channels), (rows, columns) = x.shape, conv.spans
    if layer.shape[1] == 1 or columns.size != width or columns.padded:
        return None
    if conv.groups > 1 and width > 1:
        return None
    weights = conv.weights.reshape(conv.outputs, 1, rows.size, -1)
    signal = sweep.reshape(x, (batch, 1, height, width * channels))
    turned = sweep.convolve(signal, replace(conv, weights=weights, spans=(POINT, rows)))
    return sweep.reshape(turned, layer.shape)


def is_gain(layer: Layer) -> bool:
    """Tell whether a layer only scales and shifts each channel."""
    if layer.op != "CONV":
        return False
    conv = layer.filter
    return conv.spans == (POINT, POINT) and conv.weights.size == conv.groups


def _merge(sweep: Sweep, layer: Layer, second: Filter) -> Layer | None:
    earlier = sweep.source(layer)
    if earlier.op != "CONV":
        return None
    first = earlier.filter
    pairs = list(zip(first.spans, second.spans, strict=True))
    # Padding between the two is zero only where the first makes zeros of zeros.
    if any(outer.padded and (inner != POINT or first.bias.any()) for inner, outer in pairs):
        return None
    rows, columns = (_chained(*pair) for pair in pairs)
    groups = gcd(first.groups, second.groups)
    per_output = rows.size * columns.size * first.weights.shape[3] * first.groups // groups
    macs = layer.size * second.weights[0].size + (earlier.macs if sweep.read_once(earlier) else 0)
    stored = first.weights.size + second.weights.size
    too_many = second.outputs * per_output > stored + max(stored, _SPARE_WEIGHTS)
    if layer.size * per_output > macs or too_many:
        return None
    if not is_gain(earlier):
        sweep.origin = earlier.origin
    weights = _chained_weights(first, second, (rows, columns), groups)
    merged = Filter(weights, _bias(first, second), (rows, columns), groups)
    return sweep.convolve(sweep.source(earlier), merged)


def _chained(inner: Span, outer: Span) -> Span:
    """Return the span of `outer` applied to the result of `inner`."""
    gaps = (inner.dilation, inner.size), (outer.dilation * inner.stride, outer.size)
    dilation = gcd(*(gap for gap, size in gaps if size > 1)) or 1
    size = sum(gap * (size - 1) for gap, size in gaps) // dilation + 1
    before, after = inner.before + outer.before, inner.after + outer.after
    return Span(size, inner.stride * outer.stride, dilation, before, after)


def _chained_weights(first: Filter, second: Filter, spans: tuple[Span, Span], groups: int) -> Array:
    inner, outer = _regrouped(first, groups), _regrouped(second, groups)
    inner = inner.reshape(groups, -1, *inner.shape[1:])
    total = np.zeros((second.outputs, spans[0].size, spans[1].size, inner.shape[-1]))
    # Each tap of the second kernel adds a shifted copy of the first.
    rows, columns = (
        Span(b.size, max(a.dilation // s.dilation, 1), max(b.dilation * a.stride // s.dilation, 1))
        for a, b, s in zip(first.spans, second.spans, spans, strict=True)
    )
    mixes = outer.reshape(groups, second.outputs // groups, -1, outer.shape[3])
    for tap, view in enumerate(taps(total, (rows, columns))):
        view += (mixes[:, :, tap] @ inner.reshape(*inner.shape[:2], -1)).reshape(view.shape)
    return total


def _regrouped(conv: Filter, groups: int) -> Array:
    """Return the weights of the same filter in fewer, larger groups."""
    joined = conv.groups // groups
    place = np.arange(conv.outputs) // (conv.outputs // conv.groups) % joined
    spread = np.zeros((*conv.weights.shape[:3], joined, conv.weights.shape[3]))
    spread[np.arange(conv.outputs), :, :, place] = conv.weights
    return spread.reshape(*conv.weights.shape[:3], -1)


def _bias(first: Filter, second: Filter) -> Array:
    return np.asarray(second.bias + (second.weights * second.per_weight(first.bias)).sum((1, 2, 3)))

"""The arithmetic of two convolutions in a row, as one."""

from math import gcd

import numpy as np

from muforge_export.arrays import Array
from muforge_export.operators.sliding import POINT, Convolution, Span, Spans, taps


def composable(first: Convolution, second: Convolution) -> bool:
    """Padding between the two is zero only where the first makes zeros of zeros."""
    pairs = zip(first.spans, second.spans, strict=True)
    return not any(outer.padded and (inner != POINT or first.bias.any()) for inner, outer in pairs)


def composed_length(first: Convolution, second: Convolution) -> int:
    """Return the number of weights that `composed` has for each output, without computing them."""
    rows, columns = map(_span, first.spans, second.spans)
    joined = first.groups // gcd(first.groups, second.groups)
    return int(rows.size * columns.size * first.weights.shape[3] * joined)


def composed(first: Convolution, second: Convolution) -> Convolution:
    """Return the convolution that computes second(first(x))."""
    rows, columns = map(_span, first.spans, second.spans)
    groups = gcd(first.groups, second.groups)
    weights = _weights(first, second, (rows, columns), groups)
    return Convolution(weights, composed_bias(first, second), (rows, columns), groups)


def composed_bias(first: Convolution, second: Convolution) -> Array:
    """Return second(first(0))."""
    return np.asarray(second.bias + (second.weights * second.per_weight(first.bias)).sum((1, 2, 3)))


def _span(inner: Span, outer: Span) -> Span:
    """Return the span of `outer` applied to the result of `inner`."""
    gaps = (inner.dilation, inner.size), (outer.dilation * inner.stride, outer.size)
    dilation = gcd(*(gap for gap, size in gaps if size > 1)) or 1
    size = sum(gap * (size - 1) for gap, size in gaps) // dilation + 1
    before, after = inner.before + outer.before, inner.after + outer.after
    return Span(size, inner.stride * outer.stride, dilation, before, after)


def _weights(first: Convolution, second: Convolution, spans: Spans, groups: int) -> Array:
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


def _regrouped(conv: Convolution, groups: int) -> Array:
    """Return the weights of the same convolution in fewer, larger groups."""
    joined = conv.groups // groups
    place = np.arange(conv.outputs) // (conv.outputs // conv.groups) % joined
    spread = np.zeros((*conv.weights.shape[:3], joined, conv.weights.shape[3]))
    spread[np.arange(conv.outputs), :, :, place] = conv.weights
    return spread.reshape(*conv.weights.shape[:3], -1)

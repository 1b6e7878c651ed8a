"""Convolution and pooling in NumPy, with their gradients.

Images are (batch, height, width, channels), as in TFLite.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from muforge_export.arrays import Array, Shape

_CHUNK_VALUES = 1 << 20


@dataclass(frozen=True)
class Span:
    """How a kernel slides along one axis, which has `before` and `after` positions of padding."""

    size: int = 1
    stride: int = 1
    dilation: int = 1
    before: int = 0
    after: int = 0

    @property
    def reach(self) -> int:
        """The distance from the first tap to the last, both included."""
        return (self.size - 1) * self.dilation + 1

    @property
    def padded(self) -> bool:
        return bool(self.before or self.after)

    def output_length(self, length: int) -> int:
        """Return the number of outputs on an axis of this length."""
        return (length + self.before + self.after - self.reach) // self.stride + 1


Spans = tuple[Span, Span]
POINT = Span()


@dataclass(frozen=True, eq=False)
class Convolution:
    """A convolution. Dense layers and per-channel gains are convolutions too.

    `weights` is (outputs, height, width, inputs of one group).
    """

    weights: Array
    bias: Array
    spans: Spans = (POINT, POINT)
    groups: int = 1

    @property
    def outputs(self) -> int:
        return len(self.weights)

    @property
    def padded(self) -> bool:
        return any(span.padded for span in self.spans)

    def per_weight(self, per_input: Array) -> Array:
        """Spread a value per input channel so that it broadcasts against the weights."""
        by_group = per_input.reshape(self.groups, 1, 1, -1)
        return np.repeat(by_group, self.outputs // self.groups, axis=0)


def channel_gain(gain: Array, offset: Array) -> Convolution:
    """Return the convolution that computes gain * x + offset in each channel."""
    return Convolution(gain.reshape(-1, 1, 1, 1), offset, groups=len(gain))


def pad(images: Array, spans: Spans, value: float = 0.0) -> Array:
    """Add the padding of `spans` to (..., height, width, channels)."""
    if not any(span.padded for span in spans):
        return images
    edges = [(0, 0)] * (images.ndim - 3) + [(s.before, s.after) for s in spans] + [(0, 0)]
    return np.pad(images, edges, constant_values=value)


def unpad(images: Array, spans: Spans) -> Array:
    """Remove what `pad` added."""
    rows, columns = (
        slice(span.before, size - span.after)
        for span, size in zip(spans, images.shape[-3:-1], strict=True)
    )
    return images[..., rows, columns, :]


def taps(padded: Array, spans: Spans) -> Iterator[Array]:
    """Yield, for each tap of the kernel, a view of the values that it meets."""
    rows, columns = (
        [
            slice(start, size - span.reach + start + 1, span.stride)
            for start in range(0, span.reach, span.dilation)
        ]
        for span, size in zip(spans, padded.shape[-3:-1], strict=True)
    )
    for row in rows:
        for column in columns:
            yield padded[..., row, column, :]


def im2col(images: Array, conv: Convolution) -> Array:
    """Return what each output reads, as (groups, weights of one output, positions)."""
    rows, columns = conv.spans
    planes = np.ascontiguousarray(np.moveaxis(pad(images, conv.spans), -1, 0))
    view = sliding_window_view(planes, (rows.reach, columns.reach), axis=(2, 3))
    view = view[:, :, :: rows.stride, :: columns.stride, :: rows.dilation, :: columns.dilation]
    grouped = view.reshape(conv.groups, -1, *view.shape[1:]).transpose(0, 5, 6, 1, 2, 3, 4)
    return np.ascontiguousarray(grouped).reshape(conv.groups, conv.weights[0].size, -1)


def convolve(images: Array, conv: Convolution) -> Array:
    """Apply a convolution to (images, height, width, channels)."""
    extent = [
        span.output_length(size) for span, size in zip(conv.spans, images.shape[1:3], strict=True)
    ]
    result = np.empty((len(images), *extent, conv.outputs), np.float32)
    matrices = _matrices(conv)
    for part in _chunks(result.shape, conv):
        planes = matrices @ im2col(images[part], conv)
        result[part] = np.moveaxis(planes.reshape(conv.outputs, -1, *extent), 0, -1)
    result += conv.bias.astype(np.float32)
    return result


def convolve_back(gradient: Array, conv: Convolution, input_shape: Shape) -> Array:
    """Carry a gradient from a convolution's output to its input."""
    zeros = pad(np.zeros(input_shape, np.float32), conv.spans)
    total = np.moveaxis(np.ascontiguousarray(np.moveaxis(zeros, -1, 0)), 0, -1)
    matrices = _matrices(conv).transpose(0, 2, 1)
    depth = conv.weights.shape[3]
    for part in _chunks(gradient.shape, conv):
        planes = np.ascontiguousarray(np.moveaxis(gradient[part], -1, 0))
        rows = planes.reshape(conv.groups, matrices.shape[2], -1)
        spread = matrices * rows if matrices.shape[2] == 1 else matrices @ rows
        spread = spread.reshape(conv.groups, -1, depth, *planes.shape[1:])
        for tap, view in enumerate(taps(total[part], conv.spans)):
            view += np.moveaxis(spread[:, tap].reshape(-1, *planes.shape[1:]), 0, -1)
    return np.ascontiguousarray(unpad(total, conv.spans))


def _matrices(conv: Convolution) -> Array:
    return conv.weights.astype(np.float32).reshape(conv.groups, conv.outputs // conv.groups, -1)


def _chunks(output_shape: Shape, conv: Convolution) -> Iterator[slice]:
    count, height, width, _ = output_shape
    step = max(1, _CHUNK_VALUES // (height * width * conv.groups * conv.weights[0].size))
    return (slice(start, start + step) for start in range(0, count, step))

"""Computing only the part of a tensor that is used, such as the last step of a causal network."""

from dataclasses import replace

import numpy as np

from muforge_export.network.layers import Layer, carried_by
from muforge_export.operators import Trait
from muforge_export.operators.sliding import Span
from muforge_export.rewrites.engine import Sweep, pattern


@pattern("STRIDED_SLICE", "STRIDED_SLICE")
def join_crops(sweep: Sweep, first: Layer, crop: Layer) -> Layer:
    """A crop of a crop is one crop."""
    pairs = zip(first.options["slices"], crop.options["slices"], strict=True)
    spans = (range(a.start, a.stop, a.step)[b] for a, b in pairs)
    return sweep.crop(sweep.source(first), tuple(slice(r[0], r[-1] + 1, r.step) for r in spans))


@pattern(Trait.ELEMENTWISE, "STRIDED_SLICE", read_once=True)
def crop_operands(sweep: Sweep, layer: Layer, crop: Layer) -> Layer:
    """crop(f(x, y)) = f(crop(x), crop(y))."""
    sweep.origin, slices = layer.origin, crop.options["slices"]
    cropped = {name: _operand(sweep, sweep.layers[name], slices) for name in layer.inputs}
    return sweep.add(layer.op, *(cropped[name] for name in layer.inputs), **layer.options)


@pattern("CONCATENATION", "STRIDED_SLICE")
def crop_one_part(sweep: Sweep, joined: Layer, crop: Layer) -> Layer | None:
    """A crop that lies within one part of a concatenation is a crop of that part."""
    slices = crop.options["slices"]
    axis = joined.options["axis"]
    wanted, start = slices[axis], 0
    for part in (sweep.layers[name] for name in joined.inputs):
        end = start + part.shape[axis]
        if start <= wanted.start and wanted.stop <= end and part.op != "CONSTANT":
            within = slice(wanted.start - start, wanted.stop - start, wanted.step)
            return sweep.crop(part, (*slices[:axis], within, *slices[axis + 1 :]))
        start = end
    return None


@pattern("CONV", "STRIDED_SLICE", read_once=True)
def crop_before_convolution(sweep: Sweep, layer: Layer, crop: Layer) -> Layer | None:
    """crop(conv(x)) = conv(crop(x)), with the crop grown to what the kernel reads."""
    x, conv, slices = sweep.source(layer), layer.conv, crop.options["slices"]
    kept = np.arange(conv.outputs)[slices[3]]
    if len(kept) < conv.outputs:
        if conv.groups > 1:
            return None
        conv = replace(conv, weights=conv.weights[kept], bias=conv.bias[kept])
    (rows, top), (columns, left) = map(_narrowed, conv.spans, x.shape[1:3], slices[1:3])
    if top.start >= top.stop or left.start >= left.stop:
        return None
    # Cropping the network's input copies it, which pays only if most of it goes.
    stored = sweep.source(x) if x.op == "RESHAPE" else x
    share = (top.stop - top.start) * (left.stop - left.start) / (x.shape[1] * x.shape[2])
    if stored.op == "INPUT" and 0.5 < share < 1:
        return None
    sweep.origin = layer.origin
    source = sweep.crop(x, (slices[0], top, left, slice(None)))
    return sweep.convolve(source, replace(conv, spans=(rows, columns)))


@pattern("LOOP", "STRIDED_SLICE", through_reshape=True)
def last_step_only(sweep: Sweep, stack: Layer, crop: Layer) -> Layer | None:
    """The last row of a state that a loop stacks is that loop's last state."""
    row = sweep.source(stack)
    is_state = any(row.name == written for _, written in carried_by(stack))
    if not (stack.options["stacked"] and is_state and crop.size == row.size):
        return None
    taken = np.arange(stack.size).reshape(sweep.source(crop).shape)[crop.options["slices"]]
    if not np.array_equal(taken.ravel(), np.arange(stack.size - row.size, stack.size)):
        return None
    sweep.origin, options = stack.origin, stack.options | {"stacked": False}
    return sweep.reshape(sweep.insert("LOOP", stack.inputs, row.shape, options), crop.shape)


def _operand(sweep: Sweep, x: Layer, slices: tuple[slice, ...]) -> Layer:
    own = tuple(
        part if size > 1 else slice(None) for part, size in zip(slices, x.shape, strict=True)
    )
    return sweep.constant(x.options["values"][own]) if x.op == "CONSTANT" else sweep.crop(x, own)


def _narrowed(span: Span, length: int, outputs: slice) -> tuple[Span, slice]:
    """Return the span that makes only some outputs, and the inputs that it reads."""
    wanted = range(span.output_length(length))[outputs]
    if len(wanted) == span.output_length(length):
        return span, slice(0, length)
    start = wanted[0] * span.stride - span.before
    stop = wanted[-1] * span.stride - span.before + span.reach
    before, after = max(-start, 0), max(stop - length, 0)
    narrowed = replace(span, stride=span.stride * wanted.step, before=before, after=after)
    return narrowed, slice(start + before, stop - after)

"""Changing the units in which a network takes its input or gives its output.

The change is carried into the network, through data movement and constant gains and offsets, until
weights can absorb it. Where none can, it becomes layers of its own.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from muforge_export.arrays import Array, Shape, compact
from muforge_export.graph import State
from muforge_export.network.builder import Builder
from muforge_export.network.evaluate import Trace
from muforge_export.network.layers import FloatGraph, Layer
from muforge_export.operators import Trait
from muforge_export.operators.sliding import channel_gain
from muforge_export.rewrites.convolutions import fixed_for_each_weight, is_gain

_DEEPEST = 24


class Affine(NamedTuple):
    """x becomes gain * x + offset. Both broadcast against x, and have its rank."""

    gain: Array
    offset: Array

    def then(self, outer: "Affine") -> "Affine":
        return Affine(outer.gain * self.gain, outer.gain * self.offset + outer.offset)

    def full(self, shape: Shape) -> list[Array]:
        return [np.broadcast_to(part, shape) for part in self]


def _compacted(gain: Array, offset: Array) -> Affine:
    return Affine(compact(gain), compact(offset))


def with_input_in_units(network: FloatGraph, real: Affine, index: int = 0) -> FloatGraph:
    """Return the network that takes x as an input where this one took `real` of x."""
    out = _builder(network)
    # By old name: a new layer, and what is still to be applied to it.
    owed: dict[str, tuple[Layer, Affine]] = {}
    paid: dict[str, str] = {}

    def settled(name: str) -> str:
        if name in owed and name not in paid:
            paid[name] = _applied(out, *owed[name]).name
        return paid[name]

    for name, layer in network.layers.items():
        out.origin = layer.origin
        if name == network.inputs[index]:
            out.layers[name], owed[name] = layer, (layer, real)
            continue
        carried = None
        if layer.inputs and layer.inputs[0] in owed:
            carried = _carried_on(out, network, layer, *owed[layer.inputs[0]])
        if isinstance(carried, Layer):
            paid[name] = carried.name
        elif carried:
            owed[name] = carried
        else:
            out.layers[name] = replace(layer, inputs=tuple(map(settled, layer.inputs)))
            paid[name] = name
    state = [State(read, settled(written)) for read, written in network.state]
    return out.finish(network.inputs, map(settled, network.outputs), state)


def _carried_on(
    out: Builder, network: FloatGraph, layer: Layer, x: Layer, change: Affine
) -> Layer | tuple[Layer, Affine] | None:
    """Compute a layer from x, which lacks `change`: exactly, lacking another change, or not."""
    if own := _own_change(network, layer):
        return x, _compacted(*change.then(own))
    if layer.op == "CONV":
        return _absorbed(out, layer, x, change)
    if layer.op == "STEP" and all(part.shape[2] == 1 for part in change):
        return out.insert("STEP", (x.name,), layer.shape, {}), change
    moves = layer.has(Trait.DATA_MOVEMENT) and not (layer.op == "PAD" and change.offset.any())
    if moves or _commutes(layer, change):
        gain, offset = (
            layer.record.run(part[None], **layer.options)[0][0] for part in change.full(x.shape)
        )
        if layer.op == "PAD":
            gain = _padded_gain(change.gain, gain, layer)
        elif layer.op == "SUM":
            gain = gain * layer.size / x.size
        return out.add(layer.op, x, **layer.options), _compacted(gain, offset)
    return None


def _padded_gain(before: Array, padded: Array, layer: Layer) -> Array:
    """Padding is zero at any gain, so keep the gain that goes by fewest axes."""
    fits = all(size in (1, new) for size, new in zip(before.shape, layer.shape, strict=True))
    return before if fits else np.where(padded == 0, 1, padded)


def _commutes(layer: Layer, change: Affine) -> bool:
    """Tell whether a pool or reduction joins only values that have one positive gain and offset."""
    if not layer.has(Trait.POOL | Trait.REDUCTION) or (change.gain <= 0).any():
        return False
    if layer.has(Trait.POOL):
        axes = [1 + i for i, span in enumerate(layer.options["spans"]) if span.size > 1]
    else:
        axes = list(layer.options["axes"])
    return all(part.shape[axis] == 1 for part in change for axis in axes)


def _absorbed(out: Builder, layer: Layer, x: Layer, change: Affine) -> Layer | None:
    """conv(g * x + c) is a convolution of x. Where padding meets c, it is one of x + c / g."""
    conv, (gain, offset) = layer.conv, change
    by_channel = gain.size == gain.shape[3] and offset.size == offset.shape[3]
    if not (by_channel or (conv.groups == 1 and fixed_for_each_weight(layer, gain, offset))):
        return None
    if conv.padded and offset.any():
        if not gain.all():
            return None
        x, offset = _applied(out, x, Affine(np.ones_like(gain), offset / gain)), 0 * offset
    if by_channel:
        gain, offset = (conv.per_weight(np.resize(part, x.shape[3])) for part in (gain, offset))
    bias = conv.bias + (conv.weights * offset).sum((1, 2, 3))
    return out.convolve(x, replace(conv, weights=conv.weights * gain, bias=bias))


def with_output_in_units(trace: Trace, wanted: Mapping[int, Affine]) -> FloatGraph:
    """Return the network that gives `wanted` of the traced one's outputs, by their indices."""
    network = trace.network
    out = _builder(network)
    out.layers |= network.layers
    outputs = list(network.outputs)
    for index, change in wanted.items():
        outputs[index] = _changed(out, trace, network.layers[outputs[index]], change, _DEEPEST).name
    return out.finish(network.inputs, outputs, network.state)


def _changed(out: Builder, trace: Trace, layer: Layer, change: Affine, depth: int) -> Layer:
    """Return a layer that holds `change` of this one."""

    def operand(position: int, gain: Array, offset: Array) -> Layer:
        source = trace.network.layers[layer.inputs[position]]
        result = _changed(out, trace, source, _compacted(gain, offset), depth - 1)
        out.origin = layer.origin
        return result

    out.origin = layer.origin
    gain, offset = change.full(layer.shape)
    shapes = [trace.network.layers[name].shape for name in layer.inputs]
    if layer.op == "CONSTANT":
        return out.constant(gain * layer.options["values"] + offset)
    if not depth:
        return _applied(out, layer, change)
    if own := _own_change(trace.network, layer):
        return operand(0, *own.then(change))
    if layer.op == "CONV" and all(part.size == part.shape[3] for part in change):
        conv, gain, offset = layer.conv, gain[0, 0, 0], offset[0, 0, 0]
        conv = replace(conv, weights=(conv.weights.T * gain).T, bias=conv.bias * gain + offset)
        return out.convolve(out.source(layer), conv)
    if layer.op in ("RESHAPE", "TRANSPOSE"):
        back = np.argsort(layer.options.get("perm", range(gain.ndim)))
        parts = (part.transpose(back).reshape(shapes[0]) for part in (gain, offset))
        return out.add(layer.op, operand(0, *parts), **layer.options)
    if layer.op == "CONCATENATION":
        axis = layer.options["axis"]
        edges = np.cumsum([shape[axis] for shape in shapes])[:-1]
        pairs = zip(np.split(gain, edges, axis), np.split(offset, edges, axis), strict=True)
        return out.add(layer.op, *(operand(i, *p) for i, p in enumerate(pairs)), axis=axis)
    if layer.op in ("ADD", "SUB") and shapes[0] == shapes[1]:
        # Each operand is centred, as either may hold the offset.
        centre = -gain * _typical(trace.values[layer.inputs[1]], change)
        rest = offset - centre if layer.op == "ADD" else offset + centre
        return out.add(layer.op, operand(0, gain, rest), operand(1, gain, centre))
    return _through_gain_keeper(out, layer, change, operand) or _applied(out, layer, change)


def _through_gain_keeper(
    out: Builder, layer: Layer, change: Affine, operand: Callable[..., Layer]
) -> Layer | None:
    """A mean, pool or ReLU lets positive gains past, and all but a ReLU offsets too."""
    if (change.gain <= 0).any():
        return None
    if layer.op in ("MEAN", "REDUCE_MAX") or (layer.has(Trait.POOL) and _commutes(layer, change)):
        return out.add(layer.op, operand(0, *change), **layer.options)
    if layer.op == "CLAMP" and (layer.options["low"], layer.options["high"]) == (0, np.inf):
        rectified = out.add("CLAMP", operand(0, change.gain, 0 * change.gain), **layer.options)
        return _applied(out, rectified, Affine(np.ones_like(change.gain), change.offset))
    return None


def _typical(values: Array, change: Affine) -> Array:
    """Return the median of (windows, *shape) for each feature of a change."""
    shape = np.broadcast_shapes(*(part.shape for part in change))
    axes = (0, *(axis + 1 for axis, size in enumerate(shape) if size == 1))
    return np.asarray(np.median(values, axes, keepdims=True)[0], np.float64)


def _builder(network: FloatGraph) -> Builder:
    builder = Builder()
    builder.reserved = network.layers.keys()
    return builder


def _own_change(network: FloatGraph, layer: Layer) -> Affine | None:
    """Return what a layer does to its first operand, if that is a constant gain and offset."""
    if is_gain(layer):
        parts = layer.conv.weights, layer.conv.bias
        return Affine(*(part.astype(np.float64).reshape(1, 1, 1, -1) for part in parts))
    if layer.op not in ("ADD", "MUL"):
        return None
    x, other = (network.layers[name] for name in layer.inputs)
    if other.op != "CONSTANT" or x.shape != layer.shape:
        return None
    values = other.options["values"].astype(np.float64)
    return Affine(values, 0 * values) if layer.op == "MUL" else Affine(np.ones_like(values), values)


def _applied(out: Builder, x: Layer, change: Affine) -> Layer:
    gain, offset = _compacted(*change)
    scales, shifts = (gain != 1).any(), offset.any()
    by_channel = len(x.shape) == 4 and all(part.size == part.shape[3] for part in (gain, offset))
    if by_channel and (scales or shifts):
        return out.convolve(x, channel_gain(*(np.resize(p, x.shape[3]) for p in (gain, offset))))
    if scales:
        x = out.add("MUL", x, out.constant(gain))
    return out.add("ADD", x, out.constant(offset)) if shifts else x

"""Cross-layer equalisation: bringing a tensor's channels to one size, as they must share one scale.

A convolution's weak output channels are amplified, and those that read them undo it. That keeps
the function wherever only layers with f(g * x) = h(g) * f(x), or a logarithm, stand between.
"""

from dataclasses import replace

import numpy as np

from muforge_export.arrays import Array, compact
from muforge_export.network.evaluate import Trace
from muforge_export.network.layers import FloatGraph, Layer
from muforge_export.operators import Trait
from muforge_export.operators.sliding import Convolution

_LARGEST_GAIN = 1e4
_MOST_BETWEEN = 12

# A tensor has become gain * x + offset. Both are as long as its last axis.
Change = tuple[Array, Array]


def equalise(trace: Trace, spare_windows: bool = True) -> FloatGraph:
    """Return the traced network with the same function and more even channels.

    With `spare_windows`, a channel's size leaves out the few windows in which it is largest.
    """
    layers = dict(trace.network.layers)
    for name, layer in trace.network.layers.items():
        if layer.op != "CONV":
            continue
        gain = _even_gain(trace, layer, spare_windows)
        ends = _follow(trace, layer, (gain, np.zeros_like(gain)), _MOST_BETWEEN)
        if not ends:
            continue
        conv = layers[name].conv
        amplified = replace(conv, weights=(conv.weights.T * gain).T, bias=conv.bias * gain)
        layers[name] = replace(layer, options={"conv": amplified})
        for reader, change in ends:
            undone = _undo(layers[reader.name].conv, change)
            layers[reader.name] = replace(reader, options={"conv": undone})
    return replace(trace.network, layers=layers)


def _even_gain(trace: Trace, layer: Layer, spare: bool) -> Array:
    passed = trace.network.clamp_after(layer) or layer
    # A channel that a ReLU all but shuts may open more on other windows.
    peaks = np.maximum(_peaks(trace, passed, spare), _peaks(trace, layer, spare) / 4)
    alive = peaks > peaks.max() / _LARGEST_GAIN
    return np.asarray(np.divide(peaks.max(), peaks, out=np.ones_like(peaks), where=alive))


def _peaks(trace: Trace, layer: Layer, spare: bool) -> Array:
    values = np.abs(trace.values[layer.name]).reshape(len(trace.outputs), -1, layer.shape[3])
    # Late in a network a window has few values of each channel, so fewer windows can be spared.
    share = 0.9 if values.shape[1] > 16 else 0.97
    return np.asarray(np.quantile(values.max(axis=1), share if spare else 1, axis=0), np.float64)


def _follow(
    trace: Trace, layer: Layer, change: Change, depth: int
) -> list[tuple[Layer, Change]] | None:
    """Return the convolutions that a change reaches, or None where some path cannot carry it."""
    if layer.name in trace.network.kept:
        return None
    ends = []
    for reader in trace.network.readers[layer.name]:
        if reader.op == "CONV" and not (reader.conv.padded and change[1].any()):
            ends.append((reader, change))
            continue
        passed = _through(trace, layer, reader, change) if depth else None
        further = None if passed is None else _follow(trace, reader, passed, depth - 1)
        if not further:
            return None
        ends += further
    return ends


def _through(trace: Trace, source: Layer, layer: Layer, change: Change) -> Change | None:
    gain, offset = change
    if layer.op == "PAD":
        return None if offset.any() or layer.shape[-1] != len(gain) else change
    if layer.has(Trait.DATA_MOVEMENT):
        gain, offset = (_moved(source, layer, part) for part in change)
        return (gain, offset) if len(gain) == len(offset) == layer.shape[-1] else None
    if offset.any() or layer.shape[-1] != len(gain):
        return change if layer.has(Trait.POOL) else None
    if layer.has(Trait.KEEPS_GAIN) or (layer.op == "CLAMP" and _only_rectifies(trace, layer)):
        return change
    if layer.op == "MUL" and set(layer.inputs) == {source.name}:
        return gain**2, offset
    if layer.op == "SQRT":
        return np.sqrt(gain), offset
    return (np.ones_like(gain), np.log(gain)) if layer.op == "LOG" else None


def _moved(source: Layer, layer: Layer, per_channel: Array) -> Array:
    """Return a value per channel after data movement, or nothing if it no longer goes by one."""
    full = np.broadcast_to(per_channel, (1, *source.shape))
    moved = compact(layer.record.run(full, **layer.options)[0])
    return np.resize(moved, layer.shape[-1] if moved.size == moved.shape[-1] else 0)


def _only_rectifies(trace: Trace, layer: Layer) -> bool:
    """Tell whether a clamp is a ReLU, or a guard far below all values such as one before a log."""
    low, high = layer.options["low"], layer.options["high"]
    guard = 0 < low < trace.values[layer.inputs[0]].min() / 100
    return bool(high == np.inf and (low == 0 or guard))


def _undo(conv: Convolution, change: Change) -> Convolution:
    gain, offset = map(conv.per_weight, change)
    weights = conv.weights / gain
    return replace(conv, weights=weights, bias=conv.bias - (weights * offset).sum((1, 2, 3)))

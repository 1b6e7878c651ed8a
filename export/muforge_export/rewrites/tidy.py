"""Small rules that clear the way for the others."""

from muforge_export.network.layers import Layer
from muforge_export.operators import Trait
from muforge_export.rewrites.convolutions import is_gain
from muforge_export.rewrites.engine import Sweep


def join_reshapes(sweep: Sweep, layer: Layer) -> Layer | None:
    """Reshapes move past functions of one value, and two in a row are one."""
    if not layer.inputs or (source := sweep.source(layer)).op != "RESHAPE":
        return None
    inner = sweep.source(source)
    if layer.op == "RESHAPE":
        return sweep.reshape(inner, layer.shape)
    if len(set(layer.inputs)) == 1 and (layer.has(Trait.ACTIVATION) or layer.op == "MUL"):
        result = sweep.add(layer.op, *[inner] * len(layer.inputs), **layer.options)
        return sweep.reshape(result, layer.shape)
    return None


def gain_after_pool(sweep: Sweep, layer: Layer) -> Layer | None:
    """pool(a * x + b) = a * pool(x) + b, for a maximum where a > 0. The next filter absorbs it."""
    if not layer.has(Trait.POOL):
        return None
    gain = sweep.source(layer)
    if not is_gain(gain) or not sweep.read_once(gain):
        return None
    if layer.op == "MAX_POOL_2D" and (gain.filter.weights < 0).any():
        return None
    pooled = sweep.add(layer.op, sweep.source(gain), **layer.options)
    sweep.origin = gain.origin
    return sweep.convolve(pooled, gain.filter)


def max_pool_first(sweep: Sweep, layer: Layer) -> Layer | None:
    """max(f(x)) = f(max(x)) for a rising f, which then has fewer values to compute."""
    if layer.op != "MAX_POOL_2D":
        return None
    curve = sweep.source(layer)
    if not curve.has(Trait.AFTER_MAX_POOL) or not sweep.read_once(curve):
        return None
    pooled = sweep.add(layer.op, sweep.source(curve), **layer.options)
    sweep.origin = curve.origin
    return sweep.add(curve.op, pooled, **curve.options)


def whole_pool_as_mean(sweep: Sweep, layer: Layer) -> Layer | None:
    """An average over a whole image is a MEAN, which unlike a pool has a scale of its own."""
    if layer.op != "AVERAGE_POOL_2D":
        return None
    x = sweep.source(layer)
    if tuple(span.size for span in layer.options["spans"]) != x.shape[1:3]:
        return None
    return sweep.add("MEAN", x, axes=(1, 2))

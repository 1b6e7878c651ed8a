"""Small rules that clear the way for the others."""

from muforge_export.network.layers import Layer
from muforge_export.operators import Trait
from muforge_export.rewrites.convolutions import is_gain
from muforge_export.rewrites.engine import Sweep, pattern


def _of_one_value(layer: Layer) -> bool:
    return layer.has(Trait.ACTIVATION) or (layer.op == "MUL" and len(set(layer.inputs)) == 1)


@pattern("RESHAPE", "RESHAPE")
def join_reshapes(sweep: Sweep, first: Layer, second: Layer) -> Layer:
    """Two reshapes in a row are one."""
    return sweep.reshape(sweep.source(first), second.shape)


@pattern("RESHAPE", _of_one_value)
def reshape_last(sweep: Sweep, reshape: Layer, layer: Layer) -> Layer:
    """f(reshape(x)) = reshape(f(x)), for an activation or a square."""
    operands = [sweep.source(reshape)] * len(layer.inputs)
    return sweep.reshape(sweep.add(layer.op, *operands, **layer.options), layer.shape)


@pattern(is_gain, Trait.POOL, read_once=True)
def gain_after_pool(sweep: Sweep, gain: Layer, pool: Layer) -> Layer | None:
    """pool(a * x + b) = a * pool(x) + b, for a maximum where a > 0. The next layer absorbs it."""
    if pool.op == "MAX_POOL_2D" and (gain.conv.weights < 0).any():
        return None
    return _swapped(sweep, gain, pool)


@pattern(Trait.AFTER_MAX_POOL, "MAX_POOL_2D", read_once=True)
def max_pool_first(sweep: Sweep, activation: Layer, pool: Layer) -> Layer:
    """max(f(x)) = f(max(x)) for a rising f, which then has fewer values to compute."""
    return _swapped(sweep, activation, pool)


@pattern("AVERAGE_POOL_2D")
def whole_pool_as_mean(sweep: Sweep, pool: Layer) -> Layer | None:
    """An average over a whole image is a MEAN, which unlike a pool has a scale of its own."""
    x = sweep.source(pool)
    whole = tuple(span.size for span in pool.options["spans"]) == x.shape[1:3]
    return sweep.add("MEAN", x, axes=(1, 2)) if whole else None


def _swapped(sweep: Sweep, layer: Layer, pool: Layer) -> Layer:
    pooled = sweep.add(pool.op, sweep.source(layer), **pool.options)
    sweep.origin = layer.origin
    return sweep.add(layer.op, pooled, **layer.options)

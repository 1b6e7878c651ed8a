"""Before opset 20, ONNX spells GELU with Erf, which TFLite does not have."""

from math import sqrt

import numpy as np

from muforge_export.arrays import Array
from muforge_export.network.layers import Layer
from muforge_export.operators.sliding import channel_gain
from muforge_export.rewrites.convolutions import is_gain
from muforge_export.rewrites.engine import Sweep, pattern


@pattern("MUL")
def gelu_from_erf(sweep: Sweep, layer: Layer) -> Layer | None:
    """u * (1 + erf(u)) = sqrt(2) * gelu(sqrt(2) * u), whatever constants scale the two factors."""
    factors = [_as_affine(sweep, sweep.source(layer, position)) for position in (0, 1)]
    (x, gain, offset), (erf, height, lift) = sorted(factors, key=lambda f: f[0].op == "ERF")
    if erf.op != "ERF" or not np.allclose(height, lift):
        return None
    base, inner_gain, inner_offset = _as_affine(sweep, sweep.source(erf))
    if base is not x or not inner_gain.all():
        return None
    ratio = gain / inner_gain
    if not np.allclose(offset, ratio * inner_offset):
        return None
    argument = _affine(sweep, x, sqrt(2) * inner_gain, sqrt(2) * inner_offset)
    gelu = sweep.add("GELU", argument, approximate=False)
    return _affine(sweep, gelu, sqrt(2) * ratio * height, 0 * offset)


@pattern("ERF")
def erf_as_tanh(sweep: Sweep, layer: Layer) -> Layer:
    """erf(x) is within 0.0004 of tanh(1.1284 x + 0.1009 x^3), and flat beyond 3."""
    x = sweep.add(
        "CLAMP", sweep.reshape(sweep.source(layer), (1, 1, layer.size, 1)), low=-3, high=3
    )
    slope = _affine(sweep, sweep.add("MUL", x, x), np.array([0.100906]), np.array([1.128379]))
    return sweep.reshape(sweep.add("TANH", sweep.add("MUL", x, slope)), layer.shape)


def _as_affine(sweep: Sweep, layer: Layer) -> tuple[Layer, Array, Array]:
    if is_gain(layer):
        return sweep.source(layer), layer.conv.weights.ravel(), layer.conv.bias
    return layer, np.ones(layer.shape[-1]), np.zeros(layer.shape[-1])


def _affine(sweep: Sweep, x: Layer, gain: Array, offset: Array) -> Layer:
    if np.allclose(gain, 1) and not offset.any():
        return x
    return sweep.convolve(x, channel_gain(gain, offset))

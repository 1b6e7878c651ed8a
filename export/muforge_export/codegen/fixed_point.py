"""Real scales and limits as the integers that LiteRT derives from them."""

import math

import numpy as np

from muforge_export.errors import ModelError
from muforge_export.graph import Quantization, Tensor

ACTIVATION_LIMITS = {
    "NONE": (-math.inf, math.inf),
    "RELU": (0.0, math.inf),
    "RELU6": (0.0, 6.0),
    "RELU_N1_TO_1": (-1.0, 1.0),
}


def round_half_away(value: float) -> int:
    """Round as C's `round` does."""
    return int(math.copysign(math.floor(abs(value) + 0.5), value))


def quantize_multiplier(real: float) -> tuple[int, int]:
    """Return `multiplier, shift` such that real is nearly multiplier * 2 ** (shift - 31)."""
    fraction, shift = math.frexp(real)
    multiplier = round_half_away(fraction * 2**31)
    if multiplier == 2**31:
        multiplier, shift = 2**30, shift + 1
    if shift > 31:
        raise ModelError(f"a layer whose scales differ by a factor of {real:g}")
    return (0, 0) if shift < -31 else (multiplier, shift)


def scale_twice(value: int, real: float) -> int:
    """Scale by a real number below 1 with LiteRT's two roundings, as `mf_requantize` does."""
    multiplier, shift = quantize_multiplier(real)
    return round_half_away(((value * multiplier + 2**30) >> 31) / 2**-shift)


def quantization_of(tensor: Tensor) -> Quantization:
    """Return a tensor's quantization; a scale of 1 where it has none."""
    return tensor.quantization or Quantization((1.0,), (0,))


def scale_of(tensor: Tensor) -> np.float32:
    """Return a tensor's scale in the file's precision, so that products round as LiteRT's do."""
    return np.float32(quantization_of(tensor).scale)


def zero_point_of(tensor: Tensor) -> int:
    """Return the integer that stands for zero."""
    return quantization_of(tensor).zero_point


def activation_limits(activation: str) -> tuple[float, float]:
    """Return the real values between which a fused activation clips."""
    if activation not in ACTIVATION_LIMITS:
        raise ModelError(f"the fused activation {activation} is not supported")
    return ACTIVATION_LIMITS[activation]


def activation_range(output: Tensor, activation: str = "NONE") -> tuple[int, int]:
    """Return the least and greatest integer that `output` takes after a fused activation."""
    limits = np.iinfo(output.dtype)

    def level(real: float) -> float:
        steps = float(np.float32(real) / scale_of(output))
        return steps if math.isinf(steps) else zero_point_of(output) + round_half_away(steps)

    low, high = activation_limits(activation)
    return int(max(limits.min, level(low))), int(min(limits.max, level(high)))


def power_of_two(tensor: Tensor) -> int | None:
    """Return the exponent of a tensor's scale, if LiteRT takes that scale for a power of two."""
    exponent = math.log2(scale_of(tensor))
    return round(exponent) if abs(exponent - round(exponent)) < 1e-3 else None

"""From a range of real values to a scale and a zero point."""

import numpy as np

from muforge_export.graph import Quantization, Tensor
from muforge_export.quantize.ties import Interval

# The output scales that TFLite prescribes, for int8 and for int16.
FIXED_SCALES = {
    op: {"int8": Quantization((scale,), (zero_point,)), "int16": Quantization((2.0**-15,), (0,))}
    for op, scale, zero_point in (
        ("LOGISTIC", 1 / 256, -128),
        ("SOFTMAX", 1 / 256, -128),
        ("TANH", 1 / 128, 0),
    )
}


def per_tensor(scale: float, zero_point: int = 0) -> Quantization:
    """Return a quantization whose scale is the float32 that a .tflite file will hold."""
    return Quantization((float(np.float32(scale)),), (zero_point,))


def covering(interval: Interval, dtype: str) -> Quantization:
    """Return the finest quantization that holds the interval and zero. int16 is symmetric."""
    low, high = min(interval[0], 0.0), max(interval[1], 0.0)
    if high - low < 1e-30:
        low, high = -1.0, 1.0
    if dtype == "int16":
        return per_tensor(max(-low, high) / 32767)
    scale = (high - low) / 255
    return per_tensor(scale, round(-128 - low / scale))


def limits(x: Tensor) -> Interval:
    """Return the least and greatest real values of an activation."""
    kind = np.iinfo(x.dtype)
    low, high = x.dequantize(np.array([kind.min, kind.max])).tolist()
    return low, high

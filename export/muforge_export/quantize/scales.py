"""From a range of real values to a scale and a zero point."""

import numpy as np

from muforge_export.arrays import Interval
from muforge_export.graph import Quantization, Tensor
from muforge_export.operators import Operator


def fixed_scale(record: Operator, dtype: str) -> Quantization | None:
    """Return the quantization that TFLite prescribes for an operator's result, if any."""
    if record.fixed_scale is None:
        return None
    return per_tensor(*record.fixed_scale) if dtype == "int8" else per_tensor(2.0**-15)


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

"""The constants that turn a filter's sums into its outputs: the fields of `mf_output`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_export.codegen.filters.layer import Filter
from muforge_export.codegen.fixed_point import (
    activation_range,
    quantize_multiplier,
    scale_of,
    zero_point_of,
)
from muforge_export.codegen.step import Value, refuse

Integers = NDArray[np.int64]
_MOST_QUICK_SHIFT = 22  # An int8 zero point, shifted by this, leaves room for a 30-bit product.
_MOST_SHIFT = 7  # LiteRT's own limit for int16; a larger factor would saturate on the least sum.


def largest_sums(layer: Filter) -> Integers:
    """Return, for each channel, a bound on the size of its sum before the bias."""
    assert layer.weights is not None
    largest_value = 2 ** (8 * layer.width - 1) + abs(zero_point_of(layer.source))
    return np.asarray(np.abs(layer.weights.astype(np.int64)).sum(axis=(1, 2, 3)) * largest_value)


def output_fields(layer: Filter, order: NDArray[Any], raw_sums: bool) -> dict[str, Value]:
    """Describe the output, with channels in `order`.

    A kernel with `raw_sums` leaves the input's zero point in, and the bias takes it out.
    """
    low, high = activation_range(layer.result, layer.activation)
    fields: dict[str, Value] = {"low": low, "high": high, "width": layer.out_width}
    fields |= layer.fused or {}
    if layer.weights is None or layer.bias is None:
        return fields
    bias = layer.bias.astype(np.int64)
    if raw_sums:
        bias -= zero_point_of(layer.source) * layer.weights.sum(axis=(1, 2, 3), dtype=np.int64)
    scales = float(scale_of(layer.source)) * np.array(layer.weight_scales)
    scales /= float(scale_of(layer.result))
    if not np.all((scales >= 0) & (scales < 2**_MOST_SHIFT)):
        refuse(layer.nodes[-1], f"its output's scale is over {2**_MOST_SHIFT} times too fine")
    scales = scales[order] if len(scales) > 1 else scales
    reach = (largest_sums(layer) + np.abs(bias.astype(float))).max()
    if layer.op == "FULLY_CONNECTED":
        rounding, factors = "MF_DOUBLE", _dense_factors(scales)
        fields["scales"] = scales.view(np.uint64)
    else:
        rounding, factors = _convolution_factors(layer, scales, reach)

    if rounding == "MF_ONCE" or (rounding == "MF_DOUBLE" and reach >= 2**31 and layer.width == 2):
        fields["wide_bias"] = bias[order]
    else:
        fields["bias"] = (bias[order] * (2 if rounding == "MF_TWICE_QUICK" else 1)).astype(np.int32)
    return fields | {
        "rounding": rounding,
        "zero": zero_point_of(layer.result),
        "factors": np.array(factors, np.int32),
        "factor_count": len(scales),
    }


def _convolution_factors(
    layer: Filter, scales: NDArray[Any], reach: float
) -> tuple[str, list[Integers]]:
    """Return the rounding, and its rows of multipliers, shifts and offsets."""
    multipliers, shifts = np.array([quantize_multiplier(scale) for scale in scales]).T
    general = [multipliers, shifts, np.zeros_like(shifts)]
    if layer.bias is not None and layer.bias.dtype == np.int64:
        right = -shifts - 1
        if reach >= 2**31 or right.min() < 1:
            return "MF_ONCE", general
        reduced = np.minimum((multipliers + 2**15) >> 16, 2**15 - 1)
        return "MF_ONCE_QUICK", [reduced << 16, right, 1 << (right - 1)]
    right = -shifts
    if reach >= 2**30 or right.min() < 1 or right.max() > _MOST_QUICK_SHIFT:
        return "MF_TWICE", general
    offsets = (2 * zero_point_of(layer.result) + 1) << (right - 1)
    return "MF_TWICE_QUICK", [multipliers, right, offsets]


def _dense_factors(scales: NDArray[Any]) -> list[Integers]:
    """Return the rows that `mf_scale_dense` reads. A shift of 0 always takes its slow way."""
    fractions, exponents = np.frexp(scales)
    right = -exponents.astype(np.int64) - 1
    right[(right < 0) | (right > 30)] = 0
    return [(fractions * 2**31).astype(np.int64), right, (1 << right) >> 1]

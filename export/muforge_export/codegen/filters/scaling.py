"""The constants that turn a filter's sums into its outputs: the fields of `mf_output`."""

from typing import Any, NamedTuple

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


class _Scaling(NamedTuple):
    """An `mf_rounding`, with its rows of multipliers, shifts and offsets."""

    rounding: str
    bias: Integers
    factors: list[Integers]
    wide: bool = False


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
    if layer.weights is None:
        return fields
    return fields | _scaling_fields(layer, order, raw_sums)


def _scaling_fields(layer: Filter, order: NDArray[Any], raw_sums: bool) -> dict[str, Value]:
    assert layer.weights is not None and layer.bias is not None
    fields: dict[str, Value] = {}
    bias = layer.bias.astype(np.int64)
    if raw_sums:
        bias -= zero_point_of(layer.source) * layer.weights.sum(axis=(1, 2, 3), dtype=np.int64)
    scales = float(scale_of(layer.source)) * np.array(layer.weight_scales)
    scales /= float(scale_of(layer.result))
    wide_convolution = layer.bias.dtype == np.int64 and layer.op != "FULLY_CONNECTED"
    if not np.all((scales >= 0) & (scales < 2 ** (13 if wide_convolution else 30))):
        refuse(layer.nodes[-1], "its output's scale is too fine for its input's and its weights'")
    scales = scales[order] if len(scales) > 1 else scales
    largest = largest_sums(layer)[order]
    if layer.op == "FULLY_CONNECTED":
        wide = layer.width == 2 and (largest + np.abs(bias[order])).max() >= 2**31
        scaling = _Scaling("MF_DOUBLE", bias[order], _dense_factors(scales), wide)
        fields["scales"] = scales.view(np.uint64)
    elif wide_convolution:
        scaling = _round_once(scales, bias[order], largest)
    else:
        scaling = _round_twice(scales, bias[order], largest, zero_point_of(layer.result))
    if scaling.wide:
        fields["wide_bias"] = scaling.bias
    else:
        fields["bias"] = scaling.bias.astype(np.int32)
    return fields | {
        "rounding": scaling.rounding,
        "zero": zero_point_of(layer.result),
        "factors": np.array(scaling.factors, np.int32),
        "factor_count": len(scaling.factors[0]),
    }


def _fixed_point(scales: NDArray[Any]) -> Integers:
    """Return a row of multipliers and a row of shifts."""
    return np.array([quantize_multiplier(scale) for scale in scales], np.int64).T


def _round_once(scales: NDArray[Any], bias: Integers, largest: Integers) -> _Scaling:
    multipliers, shifts = _fixed_point(scales)
    right = -shifts - 1
    if (largest + np.abs(bias)).max() >= 2**31 or right.min() < 1:
        return _Scaling("MF_ONCE", bias, [multipliers, shifts, 0 * shifts], wide=True)
    reduced = np.minimum((multipliers + 2**15) >> 16, 2**15 - 1)
    return _Scaling("MF_ONCE_QUICK", bias, [reduced << 16, right, 1 << (right - 1)])


def _round_twice(scales: NDArray[Any], bias: Integers, largest: Integers, zero: int) -> _Scaling:
    multipliers, shifts = _fixed_point(scales)
    right = -shifts
    reach = (largest + np.abs(bias)).max()
    if reach >= 2**30 or right.min() < 1 or right.max() > _MOST_QUICK_SHIFT:
        return _Scaling("MF_TWICE", bias, [multipliers, shifts, 0 * shifts])
    return _Scaling("MF_TWICE_QUICK", 2 * bias, [multipliers, right, (2 * zero + 1) << (right - 1)])


def _dense_factors(scales: NDArray[Any]) -> list[Integers]:
    """Return the rows that `mf_scale_dense` reads. A shift of 0 always takes its slow way."""
    fractions, exponents = np.frexp(scales)
    right = -exponents.astype(np.int64) - 1
    right[(right < 0) | (right > 30)] = 0
    return [(fractions * 2**31).astype(np.int64), right, (1 << right) >> 1]

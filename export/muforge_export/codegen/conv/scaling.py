"""The constants that turn a layer's sums into its outputs: the fields of `mf_output`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_export.codegen.conv.layer import ConvLayer
from muforge_export.codegen.fixed_point import (
    activation_range,
    quantize_multiplier,
    scale_of,
    zero_point_of,
)
from muforge_export.codegen.step import Value, refuse

Integers = NDArray[np.int64]
Reals = NDArray[np.float64]
OVERLAID_SHIFT = 8  # MF_OVERLAID weights give sums 256 times too large.
_MOST_QUICK_SHIFT = 22  # An int8 zero point, shifted by this, leaves room for a 30-bit product.


def output_fields(
    layer: ConvLayer, raw_sums: bool = False, order: NDArray[Any] | None = None
) -> dict[str, Value]:
    """Describe the output, with channels in `order` if one is given.

    A kernel with `raw_sums` leaves the input's zero point in, and the bias takes it out.
    """
    low, high = activation_range(layer.result, layer.activation)
    fields: dict[str, Value] = {"low": low, "high": high, "element_size": layer.out_element_size}
    fields |= layer.fused or {}
    if layer.weights is None:
        return fields
    order = np.arange(layer.out_channels) if order is None else order
    return fields | _scaling_fields(layer, order, raw_sums)


def preload(
    fields: dict[str, Value], channels: int, sum_shift: int
) -> tuple[dict[str, Value], Integers]:
    """Return an output for sums that start at the bias and are 2 ** `sum_shift` times too large.

    Also return those starts. They are zeros where the bias needs 64 bits, and stays in the output.
    """
    fields = fields | {"sum_shift": sum_shift}
    bias, rounds_twice = fields.pop("bias", None), fields["rounding"] == "MF_TWICE_QUICK"
    if not isinstance(bias, np.ndarray):
        return fields, np.zeros(channels, np.int64)
    if rounds_twice and sum_shift == OVERLAID_SHIFT and fields["low"] == fields["zero"]:
        fields |= _round_overlaid(np.asarray(fields["multipliers"]))
    return fields, bias.astype(np.int64) >> rounds_twice << sum_shift


def less_excess(fields: dict[str, Value], excess: Integers) -> dict[str, Value]:
    """Return an output for sums that are 256 times too large, and `excess` more."""
    doubled = fields["rounding"] == "MF_TWICE_QUICK"
    bias = np.asarray(fields["bias"], np.int64) - (excess << doubled >> OVERLAID_SHIFT)
    return fields | {"bias": bias.astype(np.int32), "sum_shift": OVERLAID_SHIFT}


def _round_overlaid(rows: Integers) -> dict[str, Value]:
    """Where no output is negative, seven spare bits let one offset hold both roundings' halves."""
    multipliers, right, offsets = rows
    spare = OVERLAID_SHIFT - 1
    if right.max() + spare > _MOST_QUICK_SHIFT:
        return {}
    rows = np.array([multipliers, right + spare, (2 * offsets + 1) << (spare - 1)], np.int32)
    return {"rounding": "MF_ONCE_QUICK", "multipliers": rows, "sum_shift": 0}


def _scaling_fields(layer: ConvLayer, order: NDArray[Any], raw_sums: bool) -> dict[str, Value]:
    assert layer.weights is not None and layer.bias is not None
    bias, zero = layer.bias.astype(np.int64), zero_point_of(layer.result)
    if raw_sums:
        bias -= zero_point_of(layer.source) * layer.weights.sum(axis=(1, 2, 3), dtype=np.int64)
    scales = float(scale_of(layer.source)) * np.array(layer.weight_scales)
    scales /= float(scale_of(layer.result))
    sums_in_int64 = layer.bias.dtype == np.int64 and layer.op != "FULLY_CONNECTED"
    if not np.all((scales >= 0) & (scales < 2 ** (13 if sums_in_int64 else 30))):
        refuse(layer.nodes[-1], "its output's scale is too fine for its input's and its weights'")
    reach = float((layer.largest_sums + np.abs(bias.astype(float))).max())
    scales, bias = scales[order] if len(scales) > 1 else scales, bias[order]
    if layer.op == "FULLY_CONNECTED":
        fields = _round_as_double(scales, bias, reach, zero, layer.element_size)
    elif sums_in_int64:
        fields = _round_once(scales, bias, reach)
    else:
        fields = _round_twice(scales, bias, reach, zero)
    return {**fields, "zero": zero, "multiplier_count": len(scales)}


def _rounding(name: str, bias: Integers, *rows: Integers, int64: bool = False) -> dict[str, Value]:
    """Return an `mf_rounding`, with its rows of multipliers, shifts and offsets."""
    biases: dict[str, Value] = {"bias_int64": bias} if int64 else {"bias": bias.astype(np.int32)}
    return {"rounding": name, "multipliers": np.array(rows, np.int32), **biases}


def _fixed_point(scales: Reals) -> Integers:
    """Return a row of multipliers and a row of shifts."""
    return np.array([quantize_multiplier(scale) for scale in scales], np.int64).T


def _offsets(zero: int, right: Integers) -> Integers:
    """Return what adds the zero point and a half, before a shift to the right."""
    return np.asarray((2 * zero + 1) << right >> 1)


def _round_once(scales: Reals, bias: Integers, reach: float) -> dict[str, Value]:
    multipliers, shifts = _fixed_point(scales)
    right = -shifts - 1
    if reach >= 2**31 or right.min() < 1:
        return _rounding("MF_ONCE", bias, multipliers, shifts, 0 * shifts, int64=True)
    reduced = np.minimum((multipliers + 2**15) >> 16, 2**15 - 1)
    return _rounding("MF_ONCE_QUICK", bias, reduced << 16, right, _offsets(0, right))


def _round_twice(scales: Reals, bias: Integers, reach: float, zero: int) -> dict[str, Value]:
    multipliers, shifts = _fixed_point(scales)
    right = -shifts
    if reach >= 2**30 or right.min() < 1 or right.max() > _MOST_QUICK_SHIFT:
        return _rounding("MF_TWICE", bias, multipliers, shifts, 0 * shifts)
    return _rounding("MF_TWICE_QUICK", 2 * bias, multipliers, right, _offsets(zero, right))


def _round_as_double(
    scales: Reals, bias: Integers, reach: float, zero: int, element_size: int
) -> dict[str, Value]:
    fractions, exponents = np.frexp(scales)
    below, right = (fractions * 2**31).astype(np.int64), -exponents.astype(np.int64) - 1
    if (
        element_size == 1
        and reach < 2**31
        and right.min() >= 1
        and right.max() <= _MOST_QUICK_SHIFT
    ):
        above = np.minimum(below + 1, 2**31 - 1)
        multipliers = np.where(_rounds_alike(scales, above, right), above, below)
        if _rounds_alike(scales, multipliers, right).all():
            return _rounding("MF_ONCE_QUICK", bias, multipliers, right, _offsets(zero, right))
    right[(right < 0) | (right > 30)] = 0  # With no shift, mf_scale_dense always takes doubles.
    int64 = element_size == 2 and reach >= 2**31
    fields = _rounding("MF_DOUBLE", bias, below, right, _offsets(0, right), int64=int64)
    return fields | {"scales": scales.view(np.uint64)}


def _rounds_alike(scales: Reals, multipliers: Integers, right: Integers) -> NDArray[np.bool_]:
    """Return which multipliers give the int8 outputs that their scales give, for every sum.

    Both only ever rise with the sum, so it is enough to compare them around each step.
    """
    steps = (np.arange(-256, 256)[:, None] + 0.5) / scales
    sums = np.concatenate([steps.round().astype(np.int64) + near for near in (-1, 0, 1)])
    exact = np.sign(sums) * ((2 * np.abs(sums * scales)).astype(np.int64) + 1 >> 1)
    quick = ((sums * multipliers >> 32) + _offsets(0, right)) >> right
    return np.asarray((exact == quick).all(axis=0))

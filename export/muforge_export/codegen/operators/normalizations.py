"""Softmax, log-softmax and unit length along the last axis."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_export.codegen.fixed_point import (
    quantize_multiplier,
    round_half_away,
    scale_of,
    zero_point_of,
)
from muforge_export.codegen.operators.common import element_size, kernel_step, require_types
from muforge_export.codegen.step import Context, CStruct, KernelCall, Lowering, Step, Value, refuse
from muforge_export.graph import Node

_HEADER = "mf_softmax.h"
_ONE = 2**31
_EXPONENT_BITS = 26  # Fraction bits of the argument of exp, which goes down to -32.


def _softmax(node: Node, context: Context) -> Step:
    source, output = context.tensors[node.inputs[0]], context.tensors[node.output]
    require_types(node, [source, output], "int8 int16")
    depth = source.shape[-1]
    rows = source.size // depth
    step = node.options["beta"] * float(scale_of(source))
    if source.dtype == "int8":
        table = _exponentials(node, step)
        call = KernelCall(
            _HEADER, "mf_softmax_int8", (table, rows, depth, element_size(output), "in0", "out")
        )
    else:
        parameters = CStruct(
            "mf_softmax_params",
            {
                "rows": rows,
                "depth": depth,
                "scaling": quantize_multiplier(step / (10 / 65535)),
                "exponential": _knots(np.exp, -10, 0),
                "reciprocal": _knots(lambda x: 1 / (1 + x), 0, 1),
            },
        )
        call = KernelCall(_HEADER, "mf_softmax_int16", (parameters, "in0", "out"))
    return kernel_step(node, context, call, in_place=True)


def _log_softmax(node: Node, context: Context) -> Step:
    source = context.tensors[node.inputs[0]]
    require_types(node, [source])
    step = float(scale_of(source))
    multiplier, shift, reach = _exponent_scaling(node, step)
    fields: dict[str, Value] = {
        "rows": source.size // source.shape[-1],
        "depth": source.shape[-1],
        "scaling": (multiplier, shift),
        "reach": reach,
        "exponentials": _exponentials(node, step),
    }
    arguments = (CStruct("mf_log_softmax_params", fields), "in0", "out")
    call = KernelCall("mf_normalize.h", "mf_log_softmax", arguments)
    return kernel_step(node, context, call, in_place=True)


def _unit_length(node: Node, context: Context) -> Step:
    source = context.tensors[node.inputs[0]]
    require_types(node, [source])
    depth = source.shape[-1]
    arguments = (source.size // depth, depth, zero_point_of(source), "in0", "out")
    call = KernelCall("mf_normalize.h", "mf_unit_length", arguments)
    return kernel_step(node, context, call, in_place=True)


def _exponent_scaling(node: Node, step: float) -> tuple[int, int, int]:
    """Return the multiplier and shift from input steps to an exponent, and the most that fit."""
    if step * 2**_EXPONENT_BITS <= 1:
        refuse(node, f"beta times its input's scale is {step:g}, less than LiteRT can compute")
    multiplier, shift = quantize_multiplier(min(step * 2**_EXPONENT_BITS, _ONE - 1))
    return multiplier, shift, (31 << _EXPONENT_BITS) >> shift


def _exponentials(node: Node, step: float) -> NDArray[np.int32]:
    """Return 2 ** 31 * exp(-step * d) for each distance d of an int8 from its row's greatest."""
    multiplier, shift, reach = _exponent_scaling(node, step)
    values = [_exp(_multiply(-d << shift, multiplier)) if d <= reach else 0 for d in range(256)]
    return np.array(values, np.int32)


def _multiply(a: int, b: int) -> int:
    return (a * b + _ONE // 2) >> 31


def _shift_right(value: int, bits: int) -> int:
    return round_half_away(value / 2**bits)


def _exp(x: int) -> int:
    """LiteRT's exp of x <= 0: a series for the part within a quarter, a factor for each bit."""
    if x == 0:
        return _ONE - 1
    quarter = 1 << (_EXPONENT_BITS - 2)
    small = x % quarter - quarter
    t = (small << (31 - _EXPONENT_BITS)) + _ONE // 8
    t2 = _multiply(t, t)
    t3, t4 = _multiply(t2, t), _multiply(t2, t2)
    series = t + _shift_right(_multiply(_shift_right(t4, 2) + t3, round(_ONE / 3)) + t2, 1)
    centre = round(_ONE * math.exp(-1 / 8))
    result = centre + _multiply(centre, series)
    for bit in range(7):
        if (small - x) & (quarter << bit):
            result = _multiply(result, round(_ONE * math.exp(-(2**bit) / 4)))
    return result


def _knots(function: Callable[[Any], Any], low: float, high: float) -> NDArray[np.int16]:
    """Sample a function 513 times, each knot moved to halve the error half-way to the next."""
    samples = 2**15 * function(np.linspace(low, high, 1025))
    exact, middles = samples[::2], samples[1::2]
    knots = _round(exact)
    knots[:-1] -= _round((_round((exact[1:] + knots[:-1]) / 2) - _round(middles)) / 2)
    return np.asarray(np.minimum(knots, 2**15 - 1), np.int16)


def _round(values: NDArray[Any]) -> NDArray[np.int64]:
    return np.array([round_half_away(value) for value in values.tolist()])


LOWERINGS: dict[str, Lowering] = {
    "L2_NORMALIZATION": _unit_length,
    "LOG_SOFTMAX": _log_softmax,
    "SOFTMAX": _softmax,
}

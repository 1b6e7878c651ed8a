"""Activations that TFLite lacks in int16, or computes too coarsely there."""

from dataclasses import replace
from math import log

from muforge_export.arrays import Interval
from muforge_export.graph import Tensor
from muforge_export.quantize.assembly import Assembly
from muforge_export.quantize.scales import covering, limits

# TFLite interpolates these between 256 points above zero, and is far off below the third.
_FIRST_GOOD_POINT = 3 / 256
_SPLIT = 1 / 32


def _part(result: Tensor, name: str, interval: Interval) -> Tensor:
    return replace(result, name=f"{result.name}/{name}", quantization=covering(interval, "int16"))


def int16_elu(out: Assembly, x: Tensor, result: Tensor) -> Tensor:
    """ELU(x) = max(x, exp(x) - 1), where exp(x) saturates at 1."""
    near = out.convert(x, "int16", covering((-8, 8), "int16"))
    exp = out.add("EXP", [near], _part(result, "exp", (0, 1)))
    below = out.sum("ADD", [exp, out.scalar(-1, exp)], replace(x, name=f"{result.name}/negative"))
    x = out.convert(x, "int16", below.quantization)
    return out.add("MAXIMUM", [x, below], replace(x, name=result.name))


def int16_steep_activation(
    out: Assembly, op: str, x: Tensor, result: Tensor, seen: Interval
) -> Tensor:
    """Add LOG or RSQRT, in two pieces if `x` comes near zero.

    x = max(x, t) * min(x / t, 1), and each factor has a table of its own.
    """
    headroom = 8 if seen[0] > seen[1] / 200 else 2
    top = min(headroom * seen[1], limits(x)[1])
    if top < 0.7 * limits(x)[1]:
        x = out.convert(x, "int16", covering((0, top), "int16"))
    if seen[0] > 2 * _FIRST_GOOD_POINT * top or top <= 0:
        return out.add(op, [x], result)
    split = _SPLIT * top
    large = out.bound("MAXIMUM", x, split, f"{result.name}/large")
    inverse = out.scalar(1 / split, _part(result, "inverse", (0, 1 / split)))
    small = out.add("MUL", [x, inverse], _part(result, "small", (0, 1)))
    # A table's point at zero is the end of its output range, which thus continues the function.
    if op == "LOG":
        coarse = _part(result, "coarse", (0, max(abs(log(split)), abs(log(top)))))
        fine = _part(result, "fine", (-7, 0))
        return out.sum("ADD", [out.add(op, [large], coarse), out.add(op, [small], fine)], result)
    coarse, fine = _part(result, "coarse", (0, split**-0.5)), _part(result, "fine", (0, 32))
    return out.add("MUL", [out.add(op, [large], coarse), out.add(op, [small], fine)], result)

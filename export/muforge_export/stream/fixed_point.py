"""Scale the first filters and the quantizer for mf_fixed_point.h, where 32 bits are enough."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from muforge_export.codegen.step import CStruct, Value
from muforge_export.graph import Tensor
from muforge_export.stream.biquads import for_differences, in_delta
from muforge_train.frontend import description as d

_MOST_BIQUADS = 12  # as MF_MOST_FIXED_BIQUADS
_FULL_SCALE = 0.99 * 2**31  # leaves room for rounding errors
_MOST_MULTIPLIER = 2**31 - 2**15 - 1  # that mf_high_product takes
_LEAST_SHIFT = -29
_JUMP_BITS = 24  # so that samples on an offset of 64 times the greatest jump need no floats
_LONGEST_RESPONSE = 2**20
_USUAL_UV = 10.0
# The most that rounding in the filters may move the network's input, in its steps: less than
# `verify` allows. The estimate of that is about twice too high, or more.
_MOST_ERROR = {"int8": 0.5, "int16": 12.0}
_LEAST_FRACTION_BITS = 3  # of a step, in the quantizer


@dataclass(frozen=True)
class FixedFilter:
    """An `mf_fixed_cascade`. Its output counts in `unit_uv`, and is off by about `error_uv`."""

    cascade: CStruct
    unit_uv: float
    error_uv: float


def fixed_filter(front_end: d.FrontEnd, tensor: Tensor) -> FixedFilter | None:
    """Return the filters that follow the repair, if they have the high-pass and fit 32 bits."""
    repair, first, *later = (s for s in front_end.stages if not isinstance(s, d.Mute))
    if not isinstance(repair, d.Repair) or not isinstance(first, d.Filter):
        return None
    filters = [first]
    while later and isinstance(later[0], d.Filter):
        filters.append(later[0])
        del later[0]
    if not any(stage.removes_offset for stage in filters):
        return None
    (joined,) = for_differences(filters)
    assert isinstance(joined, d.Filter)
    scaled = _scaled(joined.sos, repair.max_jump_uv)
    if (
        scaled
        and _steps_moved(front_end, later, scaled.error_uv, tensor) <= _MOST_ERROR[tensor.dtype]
    ):
        return scaled
    return None


def fixed_lines(lines: d.Array, unit: float) -> tuple[NDArray[np.int32], int] | None:
    """Return the quantizer's gains and offsets for values in `unit`, and their fraction bits."""
    gains, offsets = lines[:, 0] * unit * 2.0**32, lines[:, 1]
    room = min(_MOST_MULTIPLIER / abs(gains).max(), 2**30 / max(abs(offsets).max(), 1))
    bits = math.floor(math.log2(room))
    if bits < _LEAST_FRACTION_BITS:
        return None
    return np.rint(np.stack([gains, offsets], axis=1) * 2.0**bits).astype(np.int32), bits


def _scaled(sos: d.Array, max_jump_uv: float) -> FixedFilter | None:
    """Give each biquad's output as many bits as the worst input allows.

    No difference is greater than `max_jump_uv`, so no output is greater than that times the sum of
    the magnitudes of its impulse response.
    """
    slowest = max(abs(np.roots(row[3:])).max() for row in sos)
    if len(sos) > _MOST_BIQUADS or (1 - slowest) * _LONGEST_RESPONSE < 20:
        return None
    length = 2 ** math.ceil(math.log2(max(20 / (1 - slowest), 64)))
    delta = np.exp(2j * np.pi * np.fft.rfftfreq(length)) - 1
    fraction_bits = _JUMP_BITS - math.ceil(math.log2(max_jump_uv))
    max_jump = bound = max_jump_uv * 2.0**fraction_bits
    response, gain = np.ones_like(delta), 1.0
    noise, bias = np.ones(len(delta)), 0.0  # the power spectrum and the mean of the error
    biquads: list[Value] = []
    for b1, b2, a1, a2 in in_delta(sos).tolist():
        poles = delta**2 + a1 * delta + a2
        own = (delta**2 + b1 * delta + b2) / poles
        unscaled = max_jump * abs(np.fft.irfft(response * own)).sum()
        b0 = 2.0 ** math.floor(math.log2(_FULL_SCALE / unscaled))
        most_change = abs(b0 * b2) * bound + a2 * b0 * unscaled
        fine_bits = min(max(math.floor(math.log2(_FULL_SCALE / most_change)), 0), 20)
        fine = 2.0**fine_bits
        coefficients = [_coefficient(c) for c in (b0, b0 * b1, b0 * b2 * fine, a1, a2 * fine)]
        if min(shift for _, shift in coefficients) < _LEAST_SHIFT:
            return None
        biquads.append((*coefficients, fine_bits))
        # A product is off by about one, before it is shifted.
        errors = [2.0 ** max(shift, 0) * bool(multiplier) for multiplier, shift in coefficients]
        first, second = 1 + errors[1] + errors[3], (errors[2] + errors[4]) / fine
        added = (abs(delta * first) ** 2 + second**2) / abs(poles) ** 2
        noise = noise * abs(b0 * own) ** 2 + (1 + added) / 4
        bias = bias * abs(b0 * own[0]) + second / a2 / 4
        response, gain, bound = response * own * b0, gain * b0, b0 * unscaled
    unit_uv = float(np.prod(sos[:, 0])) / gain / 2.0**fraction_bits
    fields: dict[str, Value] = {"fraction_bits": fraction_bits, "max_jump": round(max_jump)}
    fields |= {"biquads": len(biquads), "biquad": tuple(biquads)}
    error_uv = abs(unit_uv) * (math.sqrt(noise.mean()) + bias)
    return FixedFilter(CStruct("mf_fixed_cascade", fields), unit_uv, error_uv)


def _coefficient(value: float) -> tuple[int, int]:
    """Return an `mf_coefficient`."""
    if not value:
        return 0, 0
    fraction, exponent = math.frexp(value)
    if abs(fraction) * 2**31 > _MOST_MULTIPLIER:
        fraction, exponent = fraction / 2, exponent + 1
    return round(fraction * 2**31), exponent + 1


def _steps_moved(
    front_end: d.FrontEnd, later: Sequence[d.Stage], error_uv: float, tensor: Tensor
) -> float:
    """Return how far an error of this size moves the input, on noise as weak as a good signal."""
    assert tensor.quantization is not None
    shape = (len(front_end.channels), front_end.output_samples * front_end.decimation)
    signal, error = np.random.default_rng(0).normal(size=(2, *shape))
    signal *= np.reshape(front_end.weakest_uv or _USUAL_UV, (-1, 1))
    values = np.stack([signal, signal + error_uv * error])
    values[:, list(front_end.dead_channels)] = 0
    for stage in later:
        if stage.scope == "window":
            values = values[..., -front_end.output_samples :]
        values = stage.apply(values)
    return float(abs(values[1] - values[0]).max() / np.min(tensor.quantization.scale))

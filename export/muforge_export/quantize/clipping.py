"""The range of least error for tensors that share a scale: rounding weighed against clipping."""

from dataclasses import dataclass

import numpy as np

from muforge_export.arrays import Array, Interval

# Later windows may be larger than any in calibration, so each also counts a little at this size.
_STRETCH = 1.5
_STRETCH_WEIGHT = 0.1
# The error power that all other tensors cause. Rounding far below it is not worth any clipping.
_BACKGROUND = 1e-3
_CANDIDATES = 16
# int16 has steps to spare: its range grows by a factor between these, while rounding is negligible.
_INT16_HEADROOM = 1.5, 4.0
_NEGLIGIBLE = 1e-5


@dataclass(frozen=True)
class Sample:
    """A tensor's values and the output's gradient with respect to them, as (windows, values)."""

    values: Array
    gradient: Array


def least_error(samples: list[Sample], possible: Interval) -> tuple[Interval, Interval]:
    """Return the best limits for int8 and for int16, within those that are `possible`.

    A window counts by its error's amplitude, up to that of the signal. So one wild window, whose
    decision is lost anyway, cannot outweigh the others.
    """
    powers = [np.einsum("ij,ij->i", s.gradient, s.gradient, dtype=np.float64) for s in samples]
    lows, low_errors = _clipping(samples, powers, -1, -possible[0])
    highs, high_errors = _clipping(samples, powers, 1, possible[1])
    clipping = low_errors[:, None] + high_errors

    def best(steps: Array) -> Interval:
        rounding = sum(powers) * steps[..., None, None] ** 2 / 12
        amplitudes = np.sqrt(np.minimum(_BACKGROUND + rounding + clipping, 1))
        costs = amplitudes.mean(axis=-1) @ [1 - _STRETCH_WEIGHT, _STRETCH_WEIGHT]
        low, high = np.unravel_index(costs.argmin(), costs.shape)
        return -float(lows[low]), float(highs[high])

    low, high = best(np.maximum.outer(lows, highs) / 32767)
    noise = np.mean(sum(powers)) * (max(-low, high) / 32767) ** 2 / 12
    headroom = float(np.clip(np.sqrt(_NEGLIGIBLE / (noise + 1e-30)), *_INT16_HEADROOM))
    return best(np.add.outer(lows, highs) / 255), stretched((low, high), headroom, possible)


def stretched(interval: Interval, factor: float, possible: Interval) -> Interval:
    """Return an interval made larger, as far as is possible."""
    return max(interval[0] * factor, possible[0]), min(interval[1] * factor, possible[1])


def _candidates(top: float, usual: float) -> Array:
    """Return falling limits from `top` to a usual window's peak, and more if that is far."""
    limits = np.geomspace(top, np.clip(usual, top / 100, top), _CANDIDATES)
    if not 0 < usual < top / 100:
        return limits
    return np.append(limits[:-1], np.geomspace(top / 100, usual, _CANDIDATES))


def _clipping(
    samples: list[Sample], powers: list[Array], sign: int, bound: float
) -> tuple[Array, Array]:
    """Return limits on one side, and error powers as (limits, plain or stretched, windows)."""
    extreme = np.max if sign > 0 else np.min
    peaks = np.max([sign * extreme(sample.values, axis=1) for sample in samples], axis=0)
    top = min(_STRETCH * float(peaks.max()), bound)
    if top <= 0:
        return np.zeros(1), np.zeros((1, 2, len(peaks)))
    limits = _candidates(top, 0.8 * float(np.median(peaks)))
    errors = np.zeros((len(limits), 2, len(peaks)))
    for sample, power in zip(samples, powers, strict=True):
        for column, stretch in enumerate((sign, sign * _STRETCH)):
            windows, places = np.nonzero(sample.values * stretch > limits[-1])
            tail = np.minimum(sample.values[windows, places] * stretch, bound)
            slopes = sample.gradient[windows, places]
            for row in reversed(range(len(limits))):
                over = tail > limits[row]
                windows, tail, slopes = windows[over], tail[over], slopes[over]
                excess = tail - limits[row]
                # Clipping errors add up in step. A gradient may also be flat where clipping
                # is not harmless, so the window's mean gradient counts as well.
                together = np.bincount(windows, slopes * excess, len(peaks)) ** 2
                apart = np.bincount(windows, excess**2, len(peaks)) * power / sample.values.shape[1]
                errors[row, column] += together + apart
    return limits, errors

"""Stages that repair missing and wild samples."""

from dataclasses import dataclass

import numpy as np

from muforge_train.frontend.base import Array, Stage
from muforge_train.frontend.draft import Draft, Whole, recipe_stage

MIN_JUMP_UV = 2000.0  # between neighbouring samples; blinks and muscle stay far below it


@dataclass(frozen=True, eq=False)
class Repair(Stage):
    """Hold the last value over missing samples, and take out jumps that no EEG makes."""

    max_jump_uv: float

    scope = "sample"
    keeps_channels = commutes_with_difference = True

    def apply(self, values: Array) -> Array:
        values = _hold(values)
        differences = np.diff(values, prepend=values[..., :1])
        jumps = abs(differences) > self.max_jump_uv
        if not jumps.any():
            return values
        # A first sample such as 1e30 would swallow every difference that is added to it.
        level = np.where(abs(values[..., :1]) < 1e9, values[..., :1], 0.0)
        return np.asarray(level + np.where(jumps, 0.0, differences).cumsum(-1))


def repair(draft: Draft) -> None:
    """Choose a jump that the noisiest channel does not come near, even with strong mains hum."""
    some = draft.trials.signals[:: max(1, len(draft.trials) // 64)]
    with np.errstate(invalid="ignore", over="ignore"):
        differences = np.nan_to_num(abs(np.diff(some)), posinf=0.0)
    noisiest = float(np.quantile(differences, 0.9, axis=(0, 2)).max())
    draft.add(Repair(max(MIN_JUMP_UV, round(10 * noisiest))))


@dataclass(frozen=True, eq=False)
class MedianFill(Stage):
    """Replace each missing sample by the median of the `taps` samples around it."""

    taps: int

    scope = "sample"
    host_only = "its median fill looks ahead"

    def apply(self, values: Array) -> Array:
        filled = values.copy()
        half = self.taps // 2
        for *row, sample in np.argwhere(~np.isfinite(values)):
            around = values[tuple(row)][max(0, sample - half) : sample + half + 1]
            if (present := around[np.isfinite(around)]).size:
                filled[(*row, sample)] = np.median(present)
        return _hold(filled)


@recipe_stage
def fill_median(draft: Draft, *, taps: Whole = 255) -> None:
    """Fill missing samples with a running median."""
    draft.add(MedianFill(taps))


@dataclass(frozen=True, eq=False)
class Mute(Stage):
    """Multiply each channel by its `gain`, which is 0 for a dead one and else 1."""

    gain: Array

    scope = "sample"
    keeps_channels = commutes_with_difference = True

    def apply(self, values: Array) -> Array:
        return values * self.gain[:, None]


def _hold(values: Array) -> Array:
    """Fill each gap with the value before it; a gap at the start takes the value after it."""
    present = np.isfinite(values)
    if present.all():
        return values
    first = present.argmax(-1, keepdims=True)
    newest = np.maximum.accumulate(np.where(present, np.arange(values.shape[-1]), first), axis=-1)
    return np.take_along_axis(np.where(present, values, 0.0), newest, axis=-1)

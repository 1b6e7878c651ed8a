"""Stages that scale, limit or compress values."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from muforge_train.frontend.base import Array, Stage
from muforge_train.frontend.draft import Draft, Number, recipe_stage

Per = Literal["channel", "all"]


@dataclass(frozen=True, eq=False)
class Scale(Stage):
    """gain * value + offset, with one of each per row."""

    gain: Array
    offset: Array

    @property
    def commutes_with_difference(self) -> bool:
        return not self.offset.any()

    def apply(self, values: Array) -> Array:
        return values * self.gain[:, None] + self.offset[:, None]


@recipe_stage
def scale(draft: Draft, *, per: Per = "channel", center: bool = False) -> None:
    """A constant gain that gives the typical training trial a standard deviation of one."""
    rows = draft.windows()
    axes = (2,) if per == "channel" else (1, 2)
    mean = np.median(rows.mean(axes, keepdims=True), axis=0) if center else np.zeros((1, 1), "f4")
    spread = np.sqrt(np.median(np.square(rows - mean).mean(axes), axis=0), dtype=np.float64)
    # A channel that was flat in training must not be amplified without bound when it wakes.
    gain = np.ones(rows.shape[1]) / np.maximum(spread, max(0.01 * np.median(spread), 1e-6))
    draft.add(Scale(gain, 0.0 - gain * mean.ravel()))


@dataclass(frozen=True, eq=False)
class Clip(Stage):
    """Saturate at plus and minus `limit`."""

    limit: float

    def apply(self, values: Array) -> Array:
        return values.clip(-self.limit, self.limit)


@recipe_stage
def clip(draft: Draft, *, limit: Number) -> None:
    """Saturate artefacts, which also keeps the quantized input's steps small."""
    draft.add(Clip(limit))


@dataclass(frozen=True, eq=False)
class Normalize(Stage):
    """Scale a window by its own statistics, row by row or as a whole. A flat one gives zeros."""

    method: Literal["zscore", "peak", "minmax"]
    per_row: bool = False

    scope = "window"

    def apply(self, values: Array) -> Array:
        axes = (-1,) if self.per_row else (-2, -1)
        if self.method == "zscore":
            values = values - values.mean(axes, keepdims=True)
            spread = values.std(axes, keepdims=True)
        else:
            if self.method == "minmax":
                values = values - values.min(axes, keepdims=True)
            spread = abs(values).max(axes, keepdims=True)
        return np.asarray(values / np.maximum(spread, 1e-6))


@recipe_stage
def zscore(draft: Draft, *, per: Per = "channel") -> None:
    """Give each window zero mean and unit variance."""
    draft.add(Normalize("zscore", per_row=per == "channel"))


@recipe_stage
def peak(draft: Draft) -> None:
    """Scale each window to a largest magnitude of one."""
    draft.add(Normalize("peak"))


@recipe_stage
def minmax(draft: Draft) -> None:
    """Scale each window to [0, 1]."""
    draft.add(Normalize("minmax"))


@dataclass(frozen=True, eq=False)
class Log(Stage):
    """log(|value| + floor)."""

    floor: float

    scope = "window"

    def apply(self, values: Array) -> Array:
        return np.asarray(np.log(abs(values) + self.floor))


@recipe_stage
def log(draft: Draft, *, floor: Number = 1e-3) -> None:
    """Compress magnitudes."""
    draft.add(Log(floor))

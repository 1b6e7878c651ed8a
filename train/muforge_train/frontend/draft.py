"""A front end while it is being designed, with the training trials that fit it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, TypeVar

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.frontend.apply import apply_front_end, run_stages
from muforge_train.frontend.base import FrontEnd, Stage
from muforge_train.trials import Trials

MIN_SAMPLES = 2

_LARGEST = 100_000
Number = Annotated[float, Meta(gt=0, le=_LARGEST)]
NumberOrZero = Annotated[float, Meta(ge=0, le=_LARGEST)]
Whole = Annotated[int, Meta(gt=0, le=_LARGEST)]
WholeOrZero = Annotated[int, Meta(ge=0, le=_LARGEST)]

RECIPE_STAGES: dict[str, Callable[..., None]] = {}
Fit = TypeVar("Fit", bound=Callable[..., None])


def recipe_stage(fit: Fit) -> Fit:
    """Let recipes name a function that adds to a `Draft`. Its keywords are its table's keys."""
    RECIPE_STAGES[fit.__name__] = fit
    return fit


class Draft:
    """The stages so far. Each new stage is fitted to what they make of the trials."""

    def __init__(self, trials: Trials) -> None:
        self.trials = trials
        samples = trials.window_samples
        shape = (len(trials.channels), samples)
        self.front_end = FrontEnd(
            trials.channels, trials.sfreq, samples, (), trials.sfreq, samples, shape
        )

    @property
    def sfreq(self) -> float:
        return self.front_end.output_sfreq

    @property
    def shape(self) -> tuple[int, ...]:
        return self.front_end.input_shape

    def add(self, stage: Stage, rate_change: float = 1.0) -> None:
        """Append a stage that multiplies the sampling rate by `rate_change`."""
        if stage.scope == "sample" and self.front_end.window_stages:
            raise DataError("it must come before the stages that work on whole windows.")
        samples = int(self.front_end.output_samples * rate_change + 1e-9)
        if samples < MIN_SAMPLES:
            raise DataError("it leaves no samples. Use a longer window or a higher rate.")
        grown = replace(
            self.front_end,
            stages=(*self.front_end.stages, stage),
            output_sfreq=self.sfreq * rate_change,
            output_samples=samples,
        )
        shape = run_stages(grown, self.trials.signals[:1]).shape[1:]
        self.front_end = replace(grown, input_shape=shape)

    def windows(self, *further: Stage) -> NDArray[np.float32]:
        """Return the training windows as they stand, after `further` stages that keep shape."""
        extended = replace(self.front_end, stages=(*self.front_end.stages, *further))
        return apply_front_end(extended, self.trials.signals, self.trials.lead_samples)

    def require_signals(self) -> None:
        """Refuse a stage that needs (channels, samples) after one that made something else."""
        if any(stage.makes_image for stage in self.front_end.stages):
            raise DataError("it needs signals, so it must come before stft and cwt.")

    def check_band(self, low_hz: float, high_hz: float) -> None:
        """Refuse a band that is empty at the present rate."""
        if low_hz >= high_hz:
            raise DataError(f"low_hz ({low_hz:g}) must be below high_hz ({high_hz:g}).")
        if low_hz >= self.sfreq / 2:
            raise DataError(
                f"low_hz ({low_hz:g}) needs a rate above {2 * low_hz:g} Hz, and the signal has "
                f"{self.sfreq:g} Hz. Lower it, or check the recording's rate."
            )

"""A front end while it is being designed, with the training trials that fit it."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.frontend.apply import apply_front_end, run_stages
from muforge_train.frontend.description import FrontEnd, Resize, Spectrum, Stage, TemporalStage
from muforge_train.trials import Trials

MIN_SAMPLES = 2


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
        if isinstance(stage, TemporalStage) and self.front_end.window_stages:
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
        if any(isinstance(stage, Spectrum | Resize) for stage in self.front_end.stages):
            raise DataError("it needs signals, so it must come before stft and cwt.")

"""Stages that change the sampling rate."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from muforge_train.frontend.base import Array, Stage
from muforge_train.frontend.draft import Draft, Number, recipe_stage
from muforge_train.frontend.stages.filters import Filter, lowpass

ALIAS_GAIN = 0.1  # the most that filters may pass above the new Nyquist rate before decimation


@dataclass(frozen=True, eq=False)
class Decimate(Stage):
    """Keep one sample in `factor`, the newest of the window among them."""

    factor: int

    scope = "sample"
    keeps_channels = True

    @property
    def decimation(self) -> int:
        return self.factor

    def apply(self, values: Array) -> Array:
        # The first sample is kept too, so that a later filter starts from the same steady state.
        kept = np.arange(values.shape[-1] - 1, -self.factor, -self.factor)[::-1]
        return values[..., kept.clip(0)]


@dataclass(frozen=True, eq=False)
class Resample(Stage):
    """Polyphase resampling by up / down, which looks ahead."""

    up: int
    down: int

    scope = "sample"
    host_only = "its exact resampling looks ahead"

    def apply(self, values: Array) -> Array:
        from scipy import signal

        # The filter's phases differ slightly in gain, which would turn offset into ripple.
        level = values.mean(-1, keepdims=True)
        varying = signal.resample_poly(values - level, self.up, self.down, axis=-1, padtype="edge")
        return np.asarray(varying + level)


@recipe_stage
def resample(draft: Draft, *, sfreq: Number, exact: bool = False) -> None:
    """Decimate by the whole factor that comes nearest to `sfreq`, or resample exactly to it."""
    if exact:
        ratio = Fraction(sfreq / draft.sfreq).limit_denominator(1000)
        if ratio != 1:
            draft.add(Resample(ratio.numerator, ratio.denominator), float(ratio))
    elif (factor := round(draft.sfreq / sfreq)) > 1:
        nyquist = draft.sfreq / factor / 2
        if _largest_gain_above(draft, 1.2 * nyquist) > ALIAS_GAIN:
            lowpass(draft, high_hz=0.7 * nyquist, order=6)
        draft.add(Decimate(factor), 1 / factor)


def _largest_gain_above(draft: Draft, freq_hz: float) -> float:
    """Return the largest gain, from `freq_hz` up, of the filters at the present rate."""
    from scipy import signal

    above = np.linspace(freq_hz, draft.sfreq / 2, 64)
    gain = np.ones(len(above))
    for stage in draft.front_end.stages:
        if isinstance(stage, Decimate | Resample):
            gain[:] = 1
        elif isinstance(stage, Filter):
            gain *= abs(signal.sosfreqz(stage.sos, above, fs=draft.sfreq)[1])
    return float(gain.max())

"""IIR filters in time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.frontend.base import Array, Stage
from muforge_train.frontend.draft import Draft, Number, Whole, recipe_stage

MAX_ORDER = 16
MAINS_HZ = np.array([50.0, 60.0])
LOWEST_MAINS_ZERO_HZ = 38.0


@dataclass(frozen=True, eq=False)
class Filter(Stage):
    """Biquads, as (biquads, 6) in SciPy's `sos` layout, started in steady state."""

    sos: Array
    zero_phase: bool = False

    scope = "sample"
    keeps_channels = commutes_with_difference = True

    @property
    def zero_at_dc(self) -> NDArray[np.bool_]:
        """Which biquads pass nothing at 0 Hz."""
        numerators = self.sos[:, :3]
        return np.asarray(abs(numerators.sum(1)) <= 1e-12 * abs(numerators).sum(1))

    @property
    def removes_offset(self) -> bool:
        return bool(self.zero_at_dc.any())

    @property
    def host_only_reason(self) -> str:
        return "its zero-phase filter looks ahead" if self.zero_phase else ""

    def apply(self, values: Array) -> Array:
        from scipy import signal

        sos = self.sos
        if self.zero_phase:
            pad = min(values.shape[-1] - 1, 3 * (2 * len(sos) + 1))
            return np.asarray(signal.sosfiltfilt(sos, values, padlen=pad))
        # By linearity, this is the filter started as if the first sample had always stood.
        dc_gain = np.prod(sos[:, :3].sum(1) / sos[:, 3:].sum(1))
        return np.asarray(signal.sosfilt(sos, values - values[..., :1]) + dc_gain * values[..., :1])


@recipe_stage
def notch(draft: Draft, *, freq_hz: Number = 50, q: Number = 30, zero_phase: bool = False) -> None:
    """Remove mains hum, if the rate is high enough to hold any."""
    from scipy import signal

    if freq_hz < draft.sfreq / 2:
        sos = np.concatenate(signal.iirnotch(freq_hz, q, fs=draft.sfreq))
        draft.add(Filter(sos[None], zero_phase))


@recipe_stage
def highpass(draft: Draft, *, low_hz: Number, order: Whole = 2, zero_phase: bool = False) -> None:
    """Butterworth high-pass."""
    draft.add(butterworth(draft, low_hz, np.inf, order, zero_phase))


@recipe_stage
def lowpass(draft: Draft, *, high_hz: Number, order: Whole = 4, zero_phase: bool = False) -> None:
    """Butterworth low-pass, if the rate is high enough to hold anything above it."""
    if high_hz < draft.sfreq / 2:
        draft.add(butterworth(draft, 0, high_hz, order, zero_phase))


@recipe_stage
def mains(draft: Draft, *, high_hz: Number = 34) -> None:
    """A fourth-order low-pass whose zeros lie on both mains frequencies, 50 and 60 Hz.

    With a 1 dB Chebyshev's poles at 34 Hz, it is 70 dB down within 0.2 Hz of either. A rate under
    120 Hz folds the hum, and the zeros follow it until they would reach the EEG's own band.
    """
    from scipy import signal

    nyquist = draft.sfreq / 2
    folded = abs((MAINS_HZ + nyquist) % draft.sfreq - nyquist)
    if folded.max() < LOWEST_MAINS_ZERO_HZ:
        return lowpass(draft, high_hz=high_hz)
    folded[folded < LOWEST_MAINS_ZERO_HZ] = nyquist
    edge_hz = min(high_hz, 0.7 * folded.min())
    poles = signal.cheby1(4, 1, edge_hz, fs=draft.sfreq, output="zpk")[1]
    zeros = np.exp(1j * np.pi * np.concatenate([folded, -folded]) / nyquist)
    unit_gain_at_dc = (np.prod(1 - poles) / np.prod(1 - zeros)).real
    return draft.add(Filter(signal.zpk2sos(zeros, poles, unit_gain_at_dc)))


@recipe_stage
def bandpass(
    draft: Draft, *, low_hz: Number, high_hz: Number, order: Whole = 2, zero_phase: bool = False
) -> None:
    """Butterworth band-pass; `order` is that of each edge."""
    draft.add(butterworth(draft, low_hz, high_hz, order, zero_phase))


def butterworth(
    draft: Draft, low_hz: float, high_hz: float, order: int, zero_phase: bool = False
) -> Filter:
    """Design a Butterworth filter, leaving out an edge at 0 Hz or past the Nyquist rate."""
    from scipy import signal

    draft.check_band(low_hz, high_hz)
    if order > MAX_ORDER:
        raise DataError(f"order is {order}; the most is {MAX_ORDER}.")
    edges: float | list[float]
    if high_hz >= draft.sfreq / 2:
        kind, edges = "highpass", low_hz
    else:
        kind, edges = ("bandpass", [low_hz, high_hz]) if low_hz else ("lowpass", high_hz)
    sos = signal.butter(order, edges, kind, fs=draft.sfreq, output="sos")
    return Filter(sos, zero_phase)

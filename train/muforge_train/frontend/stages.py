"""The stages that a recipe can name. A function's keyword arguments are its table's keys."""

from collections.abc import Callable
from fractions import Fraction
from typing import Literal

import numpy as np
from scipy import signal

from muforge_train.errors import DataError
from muforge_train.frontend import description as d
from muforge_train.frontend import spectra
from muforge_train.frontend.description import Array
from muforge_train.frontend.draft import Draft
from muforge_train.frontend.spatial import fit_csp, whitening

Per = Literal["channel", "all"]

MAX_ORDER = 16
MAX_FREQUENCIES = 512
ALIAS_GAIN = 0.1  # the most that filters may pass above the new Nyquist rate before decimation


def fill_median(draft: Draft, *, taps: int = 255) -> None:
    """Fill missing samples with a running median."""
    draft.add(d.MedianFill(taps))


def reference(draft: Draft) -> None:
    """Common average reference."""
    draft.require_signals()
    if draft.shape[0] < 2:
        raise DataError("it leaves nothing of a single channel. Remove the stage.")
    draft.add(d.Reference())


def notch(draft: Draft, *, freq_hz: float = 50, q: float = 30, zero_phase: bool = False) -> None:
    """Remove mains hum, if the rate is high enough to hold any."""
    if freq_hz < draft.sfreq / 2:
        sos = np.concatenate(signal.iirnotch(freq_hz, q, fs=draft.sfreq))
        draft.add(d.Filter(sos[None], zero_phase))


def highpass(draft: Draft, *, low_hz: float, order: int = 2, zero_phase: bool = False) -> None:
    """Butterworth high-pass."""
    draft.add(_band(draft, low_hz, np.inf, order, zero_phase))


def lowpass(draft: Draft, *, high_hz: float, order: int = 4, zero_phase: bool = False) -> None:
    """Butterworth low-pass, if the rate is high enough to hold anything above it."""
    if high_hz < draft.sfreq / 2:
        draft.add(_band(draft, 0, high_hz, order, zero_phase))


def bandpass(
    draft: Draft, *, low_hz: float, high_hz: float, order: int = 2, zero_phase: bool = False
) -> None:
    """Butterworth band-pass; `order` is that of each edge."""
    draft.add(_band(draft, low_hz, high_hz, order, zero_phase))


def resample(draft: Draft, *, sfreq: float, exact: bool = False) -> None:
    """Decimate by the whole factor that comes nearest to `sfreq`, or resample exactly to it."""
    if exact:
        ratio = Fraction(sfreq / draft.sfreq).limit_denominator(1000)
        if ratio != 1:
            draft.add(d.Resample(ratio.numerator, ratio.denominator), float(ratio))
    elif (factor := round(draft.sfreq / sfreq)) > 1:
        nyquist = draft.sfreq / factor / 2
        if _largest_gain_above(draft, 1.2 * nyquist) > ALIAS_GAIN:
            lowpass(draft, high_hz=0.7 * nyquist, order=6)
        draft.add(d.Decimate(factor), 1 / factor)


def align(draft: Draft) -> None:
    """Euclidean alignment: whiten by the mean covariance."""
    draft.require_signals()
    draft.add(d.Spatial(whitening(draft.windows()), aligns=True))


def csp(draft: Draft, *, pairs: int = 2, low_hz: float = 8, high_hz: float = 30) -> None:
    """Project on common spatial patterns, which are fitted in the given band."""
    draft.require_signals()
    if pairs:
        in_band = draft.windows(_band(draft, low_hz, high_hz, 4))
        draft.add(d.Spatial(fit_csp(in_band, draft.trials.labels, pairs)))


def scale(draft: Draft, *, per: Per = "channel", center: bool = False) -> None:
    """A constant gain that gives the typical training trial a standard deviation of one."""
    rows = draft.windows()
    axes = (2,) if per == "channel" else (1, 2)
    mean = np.median(rows.mean(axes, keepdims=True), axis=0) if center else np.zeros((1, 1), "f4")
    spread = np.sqrt(np.median(np.square(rows - mean).mean(axes), axis=0), dtype=np.float64)
    # A channel that was flat in training must not be amplified without bound when it wakes.
    gain = np.ones(rows.shape[1]) / np.maximum(spread, max(0.01 * np.median(spread), 1e-6))
    draft.add(d.Scale(gain, 0.0 - gain * mean.ravel()))


def clip(draft: Draft, *, limit: float) -> None:
    """Saturate artefacts, which also keeps the quantized input's steps small."""
    draft.add(d.Clip(limit))


def zscore(draft: Draft, *, per: Per = "channel") -> None:
    """Give each window zero mean and unit variance."""
    draft.add(d.Normalize("zscore", per_row=per == "channel"))


def peak(draft: Draft) -> None:
    """Scale each window to a largest magnitude of one."""
    draft.add(d.Normalize("peak"))


def minmax(draft: Draft) -> None:
    """Scale each window to [0, 1]."""
    draft.add(d.Normalize("minmax"))


def stft(
    draft: Draft,
    *,
    low_hz: float = 8,
    high_hz: float = 30,
    step_hz: float = 0.5,
    length_s: float = 1,
    step_s: float = 0.1,
) -> None:
    """Spectrogram magnitudes, with the channels stacked."""
    draft.require_signals()
    length = max(_samples(draft, length_s), 2)
    if length > draft.shape[-1]:
        raise DataError(f"it needs a window of {length_s:g} s or more. Lower length_s.")
    cycles = _frequencies(draft, low_hz, high_hz, step_hz) / draft.sfreq
    draft.add(spectra.stft(cycles, length, _samples(draft, step_s), draft.shape[-1]))


def cwt(
    draft: Draft,
    *,
    low_hz: float = 8,
    high_hz: float = 30,
    step_hz: float = 0.5,
    wavelet: str = "cmor3-3",
    step_s: float = 0,
) -> None:
    """Scalogram magnitudes, with the channels stacked and a column every `step_s`."""
    draft.require_signals()
    cycles = _frequencies(draft, low_hz, high_hz, step_hz) / draft.sfreq
    step = min(_samples(draft, step_s), draft.shape[-1])
    draft.add(spectra.cwt(cycles, wavelet, step, draft.shape[-1]))


def log(draft: Draft, *, floor: float = 1e-3) -> None:
    """Compress magnitudes."""
    draft.add(d.Log(floor))


def resize(draft: Draft, *, rows: float = 0.5, columns: float = 0.5) -> None:
    """Shrink the image to these shares of its height and width."""
    if max(rows, columns) > 1:
        raise DataError("rows and columns are shares of the image, at most 1.")
    height, width = draft.shape[-2:]
    draft.add(d.Resize(max(1, int(height * rows)), max(1, int(width * columns))))


STAGES: dict[str, Callable[..., None]] = {
    stage.__name__: stage
    for stage in (
        *(fill_median, reference, notch, highpass, lowpass, bandpass, resample),
        *(align, csp, scale, clip),
        *(zscore, peak, minmax, stft, cwt, log, resize),
    )
}


def _band(
    draft: Draft, low_hz: float, high_hz: float, order: int, zero_phase: bool = False
) -> d.Filter:
    """Design a Butterworth filter, leaving out an edge at 0 Hz or past the Nyquist rate."""
    _check_band(draft, low_hz, high_hz)
    if order > MAX_ORDER:
        raise DataError(f"order is {order}; the most is {MAX_ORDER}.")
    edges: float | list[float]
    if high_hz >= draft.sfreq / 2:
        kind, edges = "highpass", low_hz
    else:
        kind, edges = ("bandpass", [low_hz, high_hz]) if low_hz else ("lowpass", high_hz)
    sos = signal.butter(order, edges, kind, fs=draft.sfreq, output="sos")
    return d.Filter(sos, zero_phase)


def _check_band(draft: Draft, low_hz: float, high_hz: float) -> None:
    if low_hz >= high_hz:
        raise DataError(f"low_hz ({low_hz:g}) must be below high_hz ({high_hz:g}).")
    if low_hz >= draft.sfreq / 2:
        raise DataError(
            f"low_hz ({low_hz:g}) needs a rate above {2 * low_hz:g} Hz, and the signal has "
            f"{draft.sfreq:g} Hz. Lower it, or check the recording's rate."
        )


def _frequencies(draft: Draft, low_hz: float, high_hz: float, step_hz: float) -> Array:
    """Return low, low + step, ... up to high, as far as they lie below the Nyquist rate."""
    _check_band(draft, low_hz, high_hz)
    count = int((min(high_hz, draft.sfreq / 2 - 1e-6) - low_hz) / step_hz + 1e-9) + 1
    if count > MAX_FREQUENCIES:
        raise DataError(f"{count} frequencies are too many; the most is {MAX_FREQUENCIES}.")
    return low_hz + step_hz * np.arange(count, dtype=np.float64)


def _samples(draft: Draft, seconds: float) -> int:
    return max(1, round(seconds * draft.sfreq))


def _largest_gain_above(draft: Draft, freq_hz: float) -> float:
    """Return the largest gain, from `freq_hz` up, of the filters at the present rate."""
    above = np.linspace(freq_hz, draft.sfreq / 2, 64)
    gain = np.ones(len(above))
    for stage in draft.front_end.stages:
        if isinstance(stage, d.Decimate | d.Resample):
            gain[:] = 1
        elif isinstance(stage, d.Filter):
            gain *= abs(signal.sosfreqz(stage.sos, above, fs=draft.sfreq)[1])
    return float(gain.max())

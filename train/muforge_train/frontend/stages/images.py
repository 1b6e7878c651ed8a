"""Stages that make or shrink an image: the STFT and the CWT, as banks of complex FIR kernels."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from muforge_train.errors import DataError
from muforge_train.frontend.base import Array, Stage
from muforge_train.frontend.draft import Draft, Number, NumberOrZero, recipe_stage

MAX_FREQUENCIES = 512
FFT_FROM_OVERLAP = 200  # frames that a sample lies in, above which an FFT is the faster way
NEGLIGIBLE = 1e-3  # of a wavelet's peak: smaller taps at its ends are dropped
MEXICAN_HAT_CENTRE = 0.25  # cycles per unit of its argument, as PyWavelets has it


@dataclass(frozen=True, eq=False)
class Spectrum(Stage):
    """Magnitudes of complex FIR filters, which is what both STFT and CWT are.

    out[row * frequencies + f, j] = |sum over k of kernel[f, k] * in[row, j * step + k - pad]|,
    with zeros outside the window. `real` and `imaginary` are (frequencies, taps).
    """

    real: Array
    imaginary: Array
    step: int
    pad: int
    columns: int

    scope = "window"
    makes_image = True

    def apply(self, values: Array) -> Array:
        taps = self.real.shape[1]
        padded = np.pad(values, [(0, 0), (0, 0), (self.pad, taps)])
        if taps > FFT_FROM_OVERLAP * self.step:
            return self._by_fft(padded)
        kernels = np.concatenate([self.real, self.imaginary]).T
        images = []
        for trial in padded:  # one at a time: the frames of a trial are `taps` times its size
            frames = sliding_window_view(trial, taps, axis=-1)[:, :: self.step][:, : self.columns]
            real, imaginary = np.split(np.ascontiguousarray(frames) @ kernels, 2, axis=-1)
            images.append(np.sqrt(real**2 + imaginary**2).swapaxes(1, 2).reshape(-1, self.columns))
        return np.stack(images)

    def _by_fft(self, padded: Array) -> Array:
        from scipy import fft

        reach = (self.columns - 1) * self.step + 1
        length = fft.next_fast_len(reach + self.real.shape[1] - 1)  # so that nothing wraps around
        responses = fft.fft(self.real - 1j * self.imaginary, length).conj()
        images = [
            abs(fft.ifft(spectra[:, None] * responses)[..., : reach : self.step])
            for spectra in fft.fft(padded, length)
        ]
        return np.stack(images).reshape(len(padded), -1, self.columns)


@recipe_stage
def stft(
    draft: Draft,
    *,
    low_hz: Number = 8,
    high_hz: Number = 30,
    step_hz: Number = 0.5,
    length_s: Number = 1,
    step_s: NumberOrZero = 0.1,
) -> None:
    """Spectrogram magnitudes, with the channels stacked."""
    draft.require_signals()
    length = max(_samples(draft, length_s), 2)
    if length > draft.shape[-1]:
        raise DataError(f"it needs a window of {length_s:g} s or more. Lower length_s.")
    cycles = _frequencies(draft, low_hz, high_hz, step_hz) / draft.sfreq
    draft.add(_fourier_bank(cycles, length, _samples(draft, step_s), draft.shape[-1]))


@recipe_stage
def cwt(
    draft: Draft,
    *,
    low_hz: Number = 8,
    high_hz: Number = 30,
    step_hz: Number = 0.5,
    wavelet: str = "cmor3-3",
    step_s: NumberOrZero = 0,
) -> None:
    """Scalogram magnitudes, with the channels stacked and a column every `step_s`."""
    draft.require_signals()
    cycles = _frequencies(draft, low_hz, high_hz, step_hz) / draft.sfreq
    step = min(_samples(draft, step_s), draft.shape[-1])
    draft.add(_wavelet_bank(cycles, wavelet, step, draft.shape[-1]))


def _fourier_bank(cycles_per_sample: Array, length: int, step: int, samples: int) -> Spectrum:
    """Return Hann-windowed Fourier kernels, scaled as SciPy's `stft` scales them."""
    from scipy import signal

    hann = signal.get_window("hann", length)
    kernels = hann / hann.sum() * np.exp(-2j * np.pi * np.outer(cycles_per_sample, range(length)))
    return Spectrum(kernels.real, kernels.imag, step, 0, (samples - length) // step + 1)


def _wavelet_bank(cycles_per_sample: Array, wavelet: str, step: int, samples: int) -> Spectrum:
    """Return a wavelet per frequency, averaged over each sample period as PyWavelets does."""
    bandwidth, centre = _parse_wavelet(wavelet)
    scales = (centre / cycles_per_sample)[:, None, None]
    within_sample = (np.arange(8) + 0.5) / 8 - 0.5
    t = (np.arange(1 - samples, samples)[:, None] + within_sample) / scales
    if bandwidth is None:
        psi = 2 / (np.sqrt(3) * np.pi**0.25) * (1 - t**2) * np.exp(-(t**2) / 2)
    else:
        psi = np.exp(-(t**2) / bandwidth - 2j * np.pi * centre * t) / np.sqrt(np.pi * bandwidth)
    kernels = (psi / np.sqrt(scales)).mean(-1)
    large = abs(kernels) >= NEGLIGIBLE * abs(kernels).max(1, keepdims=True)
    distance = abs(np.arange(1 - samples, samples))
    reach = (large * distance).max(1, keepdims=True)
    kernels = (kernels * (distance <= reach))[:, distance <= reach.max()]
    # Each column stands at the middle of its `step` samples.
    kernels = np.pad(kernels, [(0, 0), (step // 2, 0)])
    return Spectrum(kernels.real, kernels.imag, step, int(reach.max()), samples // step)


def _parse_wavelet(name: str) -> tuple[float | None, float]:
    if name == "mexh":
        return None, MEXICAN_HAT_CENTRE
    match = re.fullmatch(r"cmor(\d+\.?\d*)-(\d+\.?\d*)", name)
    if not match or not float(match[1]) * float(match[2]):
        raise DataError(f"Unknown wavelet {name!r}. Use 'mexh' or 'cmorB-C', such as 'cmor3-3'.")
    return float(match[1]), float(match[2])


def _frequencies(draft: Draft, low_hz: float, high_hz: float, step_hz: float) -> Array:
    """Return low, low + step, ... up to high, as far as they lie below the Nyquist rate."""
    draft.check_band(low_hz, high_hz)
    count = int((min(high_hz, draft.sfreq / 2 - 1e-6) - low_hz) / step_hz + 1e-9) + 1
    if count > MAX_FREQUENCIES:
        raise DataError(f"{count} frequencies are too many; the most is {MAX_FREQUENCIES}.")
    return low_hz + step_hz * np.arange(count, dtype=np.float64)


def _samples(draft: Draft, seconds: float) -> int:
    return max(1, round(seconds * draft.sfreq))


@dataclass(frozen=True, eq=False)
class Resize(Stage):
    """Shrink an image to (rows, columns) by averaging over areas."""

    rows: int
    columns: int

    scope = "window"
    makes_image = True
    host_only = "it resizes images, which only the host does"

    def apply(self, values: Array) -> Array:
        rows, columns = values.shape[-2:]
        return _area_weights(rows, self.rows) @ values @ _area_weights(columns, self.columns).T


@recipe_stage
def resize(draft: Draft, *, rows: Number = 0.5, columns: Number = 0.5) -> None:
    """Shrink the image to these shares of its height and width."""
    if max(rows, columns) > 1:
        raise DataError("rows and columns are shares of the image, at most 1.")
    height, width = draft.shape[-2:]
    draft.add(Resize(max(1, int(height * rows)), max(1, int(width * columns))))


def _area_weights(before: int, after: int) -> Array:
    """Return (after, before): the share of each output cell that each input cell covers."""
    edges = np.linspace(0, before, after + 1)[:, None]
    covered = np.diff(np.clip(edges - np.arange(before), 0, 1), axis=0)
    return np.asarray(covered * after / before)

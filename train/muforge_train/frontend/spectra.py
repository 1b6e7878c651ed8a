"""The STFT and the CWT as banks of complex FIR kernels."""

import re

import numpy as np
from scipy import signal

from muforge_train.errors import DataError
from muforge_train.frontend.description import Array, Spectrum

NEGLIGIBLE = 1e-3  # of a wavelet's peak: smaller taps at its ends are dropped
MEXICAN_HAT_CENTRE = 0.25  # cycles per unit of its argument, as PyWavelets has it


def stft(cycles_per_sample: Array, length: int, step: int, samples: int) -> Spectrum:
    """Return Hann-windowed Fourier kernels, scaled as SciPy's `stft` scales them."""
    hann = signal.get_window("hann", length)
    kernels = hann / hann.sum() * np.exp(-2j * np.pi * np.outer(cycles_per_sample, range(length)))
    return Spectrum(kernels.real, kernels.imag, step, 0, (samples - length) // step + 1)


def cwt(cycles_per_sample: Array, wavelet: str, step: int, samples: int) -> Spectrum:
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

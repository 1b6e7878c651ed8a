"""A recording's sampling rate and unit: stated by the file, given by the user, or guessed."""

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.limits import MAX_SFREQ
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import Recording

MICROVOLTS = {"V": 1e6, "mV": 1e3, "uV": 1.0, "nV": 1e-3}
_SPELLED_OUT = {"volt": "V", "millivolt": "mV", "microvolt": "uV", "nanovolt": "nV"}

# Bounds on `amplitude`, in microvolts. Scalp EEG lies near 3-50; mains hum adds to that.
_BELIEVABLE = (0.2, 2000.0)
_POSSIBLE = (0.01, 200_000.0)


def settle_rate(stated: float | None, options: ReadOptions, why_unknown: str = "") -> float:
    """Return the rate that the file states or the user gives. They must not disagree."""
    rate = options.sfreq if stated is None else stated
    if rate is None:
        cause = why_unknown or "It does not state its sampling rate."
        raise DataError(f"{cause} Give the rate with --sfreq HZ.")
    if not 1 <= rate <= MAX_SFREQ:
        raise DataError(
            f"A sampling rate of {rate:g} Hz is outside the limits of 1 to {MAX_SFREQ:,} Hz. "
            "Check the file's header and --sfreq."
        )
    if options.sfreq is not None and abs(options.sfreq - rate) > 0.001 * rate:
        raise DataError(
            f"It was recorded at {rate:g} Hz, but --sfreq says {options.sfreq:g}. Leave --sfreq "
            "out; to change the rate, use --resample."
        )
    return float(rate)


def epoch_unit(time: float) -> float | None:
    """Return the seconds in the unit of a Unix time, which its size tells; None if it is none."""
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if 9e8 < time * unit < 4e9), None)


def unit_named(text: str) -> str | None:
    """Return the key of `MICROVOLTS` that `text` spells, if any."""
    word = text.strip().casefold().replace("\N{GREEK SMALL LETTER MU}", "u")
    symbols = {unit.casefold(): unit for unit in MICROVOLTS}
    return symbols.get(word) or _SPELLED_OUT.get(word.removesuffix("s"))


def amplitude(signal: NDArray[np.float32], sfreq: float) -> float:
    """Return the typical deviation within a second, which offsets, drift and spikes hardly move.

    It is the median over the channels that are not flat, and 0 if all are.
    """
    return _typical(_seconds(signal, sfreq).std(axis=2))


def amplitude_without_hum(signal: NDArray[np.float32], sfreq: float) -> float:
    """Return `amplitude`; or where mains hum is most of that, the amplitude of what is left."""
    size = amplitude(signal, sfreq)
    rest, hum = _rest_and_hum(signal, sfreq)
    return max(rest, size / 1000) if hum > 0.7 * size else size


def _seconds(signal: NDArray[np.float32], sfreq: float) -> NDArray[np.float64]:
    """Return (channels, seconds, samples) from all over the signal, each around 0 and NaN as 0."""
    length = min(max(round(sfreq), 8), signal.shape[1])
    starts = np.unique(np.linspace(0, signal.shape[1] - length, 48).astype(int))
    seconds = signal[:, starts[:, None] + np.arange(length)].astype(np.float64)
    present = ~np.isnan(seconds)
    means = np.nansum(seconds, axis=2, keepdims=True) / present.sum(axis=2, keepdims=True).clip(1)
    return np.where(present, seconds - means, 0.0)


def _typical(deviations: NDArray[np.float64]) -> float:
    live = [np.median(row[row > 0]) for row in deviations if (row > 0).any()]
    return float(np.median(live)) if live else 0.0


def _rest_and_hum(signal: NDArray[np.float32], sfreq: float) -> tuple[float, float]:
    """Return the amplitude of what is neither drift nor mains hum, and that of the hum."""
    seconds = _seconds(signal, sfreq)
    taper = np.hanning(seconds.shape[2] + 2)[1:-1]
    power = np.abs(np.fft.rfft(seconds * taper)) ** 2 * 2 / len(taper) / (taper**2).sum()
    hz = np.fft.rfftfreq(len(taper), 1 / sfreq)
    # The two fundamentals as they are aliased, and the harmonics that need no aliasing.
    lines = [abs(f - round(f / sfreq) * sfreq) for f in (50, 60)] + [100, 120, 150, 180, 250, 300]
    is_hum = (np.abs(hz[:, None] - lines) < 3.5).any(axis=1) & (hz > 3)
    rest, hum = (_typical(np.sqrt(power[..., b].sum(axis=2))) for b in (~is_hum & (hz > 3), is_hum))
    return rest, hum


def convert_to_microvolts(recording: Recording, options: ReadOptions) -> float:
    """Scale the signal in place, note every doubt about its unit, and return the factor."""
    size = amplitude(recording.signal, recording.sfreq)
    factor = _given_factor(options.unit) if options.unit else _find_factor(recording, size)
    if size and not _POSSIBLE[0] <= size * factor <= _POSSIBLE[1]:
        raise DataError(
            f"Its amplitude comes to {size * factor:.3g} uV, and EEG has about 3 to 50. Give the "
            "right --unit: V, mV, uV, or the number of microvolts per stored count."
        )
    if size and not _BELIEVABLE[0] <= size * factor <= _BELIEVABLE[1]:
        recording.notes.append("The amplitude is unusual for EEG: check the electrodes and --unit.")
    recording.signal *= np.float32(factor)
    recording.unit = "uV"
    return factor


def _given_factor(unit: str) -> float:
    if named := unit_named(unit):
        return MICROVOLTS[named]
    try:
        if 0 < float(unit) < np.inf:
            return float(unit)
    except ValueError:
        pass
    raise DataError(f"--unit is {unit!r}. Give V, mV, uV, nV, or the microvolts per stored count.")


def _find_factor(recording: Recording, size: float) -> float:
    stated = recording.unit
    if not size or (stated and _BELIEVABLE[0] <= size * MICROVOLTS[stated] <= _BELIEVABLE[1]):
        return MICROVOLTS[stated or "uV"]
    if stated and _BELIEVABLE[1] < size * MICROVOLTS[stated] <= _POSSIBLE[1]:
        # Hum and drift of many millivolts are a bad contact, and no evidence against the unit.
        rest, hum = _rest_and_hum(recording.signal, recording.sfreq)
        if hum > 0.7 * size or rest * MICROVOLTS[stated] < _BELIEVABLE[1] / 4:
            return MICROVOLTS[stated]
    size = amplitude_without_hum(recording.signal, recording.sfreq)
    guess = "uV" if size >= 0.5 else "mV" if size >= 0.5e-3 else "V"
    if guess != stated:
        claim = f"The stated unit, {stated}, does not fit EEG" if stated else "No unit is stated"
        recording.notes.append(f"{claim}: guessed {guess} from the amplitude (--unit sets it).")
    return MICROVOLTS[guess]

"""Landmarks: hashes of short pieces of signal, by which the same signal is known again.

As in audio fingerprinting, the signal itself chooses the pieces: each is centred on the steepest
rise of its neighbourhood, in one channel. Two windows that overlap thus have landmarks in common
wherever they were cut, whatever other channels they have, and whatever gain and offset.
"""

import numpy as np
from numpy.typing import NDArray

PER_WINDOW = 128

# A landmark is a hash above the place of its piece, in milliseconds from the window's start.
Landmarks = NDArray[np.uint64]  # (windows, PER_WINDOW), padded with 0
_PLACE_BITS = np.uint64(20)

_STEP_HZ = 125  # a piece skips samples down to about this rate, as neighbours above it are alike
_RADIUS = 12  # steps from the centre of a piece to either end
_LEVELS = 1000.618  # across a piece's range; not whole, so that ADC counts avoid the boundaries
_LEAST_SURPRISE = 2.0  # levels or ADC counts, by which a piece's typical sample is unforeseen
_BATCH_VALUES = 500_000


def find_landmarks(windows: NDArray[np.float32], sfreq: float) -> Landmarks:
    """Return the landmarks of (windows, channels, samples): in each, those of least hash."""
    found = np.zeros((len(windows), PER_WINDOW), dtype=np.uint64)
    step = max(round(sfreq / _STEP_HZ), 1)
    if not windows.size or windows.shape[-1] <= 2 * _RADIUS * step:
        return found
    batch = max(_BATCH_VALUES // windows[0].size, 1)
    for first in range(0, len(windows), batch):
        window, sample, hashes = _hash_pieces(windows[first : first + batch], step)
        place = np.minimum(sample * 1000 / sfreq + 0.5, 2**20 - 1).astype(np.uint64)
        _keep_least(found[first : first + batch], window, hashes << _PLACE_BITS | place)
    return found


def hashes_of(landmarks: Landmarks) -> NDArray[np.uint64]:
    """Return what each landmark's signal is, with 0 for padding."""
    return landmarks >> _PLACE_BITS


def places_s(landmarks: Landmarks) -> NDArray[np.float64]:
    """Return where in its window each landmark is."""
    return (landmarks - (hashes_of(landmarks) << _PLACE_BITS)).astype(np.float64) / 1000


def mix(columns: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Hash along the first axis. Stored fingerprints depend on these constants."""
    hashes = np.zeros(columns.shape[1:], dtype=np.uint64)
    for column in columns:
        hashes += column
        hashes *= np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(29)
    return hashes


def _hash_pieces(
    windows: NDArray[np.float32], step: int
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.uint64]]:
    """Return the window, the central sample and the hash of each piece that is a surprise."""
    rows = windows.reshape(-1, windows.shape[-1])
    rises = rows[:, step:] - rows[:, :-step]
    row, sample = _steepest(rises, step)
    # Many channels give more pieces than are kept. Each of these comparisons halves them cheaply.
    spare = windows[0].size / (_RADIUS * step * 2 * PER_WINDOW)
    for distance in (12, 3, 7, 10, 5)[: int(np.log2(max(spare, 1)))]:
        kept = rows[row, sample + distance * step] > rows[row, sample - (distance - 1) * step]
        row, sample = row[kept], sample[kept]
    pieces = rows[row, sample + step * np.arange(-_RADIUS, _RADIUS + 1)[:, None]].astype(np.float64)
    level = np.ptp(pieces, axis=0) / _LEVELS
    count = np.where(rises > 0, rises, np.inf).min(axis=1)[row]
    kept = _surprise(pieces) > _LEAST_SURPRISE * np.maximum(level, count)
    pieces = pieces[:, kept]
    levels = ((pieces - pieces.min(axis=0)) / level[kept]).astype(np.uint64)
    return row[kept] // windows.shape[1], sample[kept], mix(levels) >> _PLACE_BITS


def _steepest(rises: NDArray[np.float32], step: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the rows and samples at which the rise is the greatest for half a radius around."""
    reach, margin = _RADIUS * step // 2, _RADIUS * step
    highest, width = rises, 1
    while width < 2 * reach + 1:
        shift = min(width, 2 * reach + 1 - width)
        highest, width = np.maximum(highest[:, shift:], highest[:, :-shift]), width + shift
    end = rises.shape[1] + step - margin
    own = rises[:, margin:end]
    is_peak = (own == highest[:, margin - reach : end - reach]) & (
        own > rises[:, margin - 1 : end - 1]
    )
    row, sample = np.divmod(np.flatnonzero(is_peak), own.shape[1])
    return row, sample + margin


def _surprise(pieces: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the median error in taking each piece for a line, a sinusoid or a decay.

    The differences of all three obey d[n - 1] + d[n + 1] = c d[n]. Flat and railed stretches,
    counters and mains hum are thus no surprise. A piece with a missing sample gives NaN.
    """
    d = np.diff(pieces, axis=0)
    middle, sides = d[1:-1], d[:-2] + d[2:]
    c = (middle * sides).sum(axis=0) / np.maximum((middle * middle).sum(axis=0), 1e-300)
    errors = np.minimum(*(np.median(np.abs(sides - k * middle), axis=0) for k in (c, 2.0)))
    return np.asarray(errors)


def _keep_least(found: Landmarks, window: NDArray[np.int64], landmarks: Landmarks) -> None:
    """Fill each window's row. A piece that recurs in a window is periodic, and marks no place."""
    edges = np.searchsorted(window, np.arange(len(found) + 1))
    for row, first, end in zip(found, edges[:-1], edges[1:], strict=True):
        distinct = np.unique(landmarks[first:end])
        _, where, counts = np.unique(hashes_of(distinct), return_index=True, return_counts=True)
        least = distinct[where[counts == 1][:PER_WINDOW]]
        row[: len(least)] = least

"""Accuracy and its uncertainty. Every interval is a 95 % one."""

from math import sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Z = 1.959964


def wilson_interval(hits: int, trials: int) -> tuple[float, float]:
    """Wilson's score interval, which holds near 0 and 1 and for few trials."""
    centre = (hits + _Z**2 / 2) / (trials + _Z**2)
    reach = _Z * sqrt(hits * (trials - hits) / trials + _Z**2 / 4) / (trials + _Z**2)
    return max(centre - reach, 0.0), min(centre + reach, 1.0)


def paired_interval(gained: int, lost: int, trials: int) -> tuple[float, float]:
    """Agresti and Min's interval for a change in accuracy on the same trials.

    It is Wald's interval after adding half a trial to each cell of the 2 x 2 table.
    """
    total, change = trials + 2, gained - lost
    reach = _Z * sqrt(gained + lost + 1 - change**2 / total) / total
    return max(change / total - reach, -1.0), min(change / total + reach, 1.0)


def chance_level(labels: NDArray[np.int64]) -> float:
    """The accuracy of always answering with the commonest class."""
    return float(np.bincount(labels).max() / len(labels))


def output_snr_db(reference: NDArray[Any], found: NDArray[Any]) -> float | None:
    """Signal is the reference's variation between windows. None when either power is zero."""
    signal = float(np.sum((reference - reference.mean(axis=0, dtype=np.float64)) ** 2))
    noise = float(np.sum((found - reference.astype(np.float64)) ** 2))
    return float(10 * np.log10(signal / noise)) if signal and noise else None

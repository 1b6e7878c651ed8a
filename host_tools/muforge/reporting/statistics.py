"""Accuracy and its uncertainty. Every interval is a 95 % one."""

from math import sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Z, _TAIL = 1.959964, 0.025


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


def beats_chance(hits: NDArray[Any], labels: NDArray[np.int64]) -> bool:
    """Tell whether the accuracy, or else the balanced accuracy, is clearly above a fixed answer's.

    The second finds a model that trades the commonest class for the rare ones.
    """
    if wilson_interval(int(hits.sum()), len(hits))[0] > chance_level(labels):
        return True
    present = np.unique(labels)
    # Each class gains one hit and one miss, so that none has a recall without spread.
    trials = np.bincount(labels)[present] + 2
    recall = (np.bincount(labels, hits)[present] + 1) / trials
    reach = _Z * sqrt((recall * (1 - recall) / trials).sum())
    return bool(recall.sum() - reach > 1)


def mean_interval(values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The normal interval for the mean of each column."""
    count, mean = len(values), values.mean(axis=0)
    reach = _Z * values.std(axis=0, ddof=1) / sqrt(count) if count > 1 else np.inf
    return mean - reach, mean + reach


def clearly_over(counts: NDArray[Any], trials: int, share: float) -> NDArray[np.bool_]:
    """Mark the counts that are too many for this share of the trials, by the binomial test.

    Its level is divided among the counts, so that many outputs raise no more false alarms than one.
    """
    k = np.arange(trials)
    steps = np.log((trials - k) / (k + 1) * share / (1 - share))
    chances = np.exp(trials * np.log1p(-share) + np.append(0, np.cumsum(steps)))
    at_least = np.cumsum(chances[::-1])[::-1]
    return np.asarray(at_least[counts] < _TAIL / len(counts))


def output_snr_db(reference: NDArray[Any], found: NDArray[Any]) -> float | None:
    """Signal is the reference's variation between windows. None when either power is zero."""
    signal = float(np.sum((reference - reference.mean(axis=0, dtype=np.float64)) ** 2))
    noise = float(np.sum((found - reference.astype(np.float64)) ** 2))
    return float(10 * np.log10(signal / noise)) if signal and noise else None

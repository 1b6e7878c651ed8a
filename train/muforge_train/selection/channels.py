"""Choosing a few electrodes, by backward elimination on the covariances of the mu and beta bands.

The criterion is the Riemannian distance between the classes' mean covariances, after Barachant and
Bonnet, "Channel selection procedure using Riemannian distance for BCI applications", 2011. Slower
signal is left out, since a ranking would otherwise pick the electrodes that see the eyes.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigvalsh

from muforge_train.fitting import train_decoder
from muforge_train.frontend.apply import apply_front_end
from muforge_train.frontend.design import design_front_end
from muforge_train.montage import standard_places
from muforge_train.recipes import load_recipe
from muforge_train.records import ChannelChoice, ChannelCount
from muforge_train.selection.folds import trial_folds
from muforge_train.settings import Table
from muforge_train.trials import Trials

_BANDS_HZ = ((8, 14), (14, 30))
_SHRINKAGE = 0.05
_ONE_BY_ONE_FROM = 24  # channels; above that, an eighth go at each step
_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_QUICK_MODEL = "tangent"

Array = NDArray[np.float64]


def choose_channels(trials: Trials, count: int) -> ChannelChoice:
    """Return the best `count` channels, and a quick decoder's accuracy against their number.

    For that accuracy, each fold ranks the channels anew without the trials that it scores.
    """
    covariances, folds = _covariances(trials), trial_folds(trials)
    total, recipe = len(trials.channels), load_recipe(_QUICK_MODEL)
    counts = sorted({count, total, *(n for n in _COUNTS if n < total)})
    right = np.zeros((len(counts), len(trials)))
    for fold in range(folds.count):
        held = folds.numbers == fold
        order = _best_first(covariances[~held], trials.labels[~held])
        for row, kept in zip(right, counts, strict=True):
            few = with_channels(trials, order[:kept])
            logits = train_decoder(few.take(~held), recipe).predict(few.take(held))
            row[held] = logits.argmax(axis=1) == trials.labels[held]
    order = _best_first(covariances, trials.labels)
    return ChannelChoice(
        kept=[trials.channels[row] for row in sorted(order[:count])],
        ranking=[trials.channels[row] for row in order],
        accuracies=[
            ChannelCount(*pair) for pair in zip(counts, right.mean(1).tolist(), strict=True)
        ],
        positions_m={trials.channels[r]: at for r, at in standard_places(trials.channels).items()},
    )


def with_channels(trials: Trials, rows: list[int]) -> Trials:
    rows = sorted(rows)
    channels = tuple(trials.channels[row] for row in rows)
    return replace(trials, signals=trials.signals[:, rows], channels=channels)


def _covariances(trials: Trials) -> Array:
    """Return (trials, bands, channels, channels), with artefacts clipped and dead channels zero."""
    bands = []
    for low_hz, high_hz in _BANDS_HZ:
        stages: list[Table] = [
            {"stage": "bandpass", "low_hz": low_hz, "high_hz": high_hz, "order": 3},
            {"stage": "mains"},
            {"stage": "resample", "sfreq": 125},
            {"stage": "scale"},
            {"stage": "clip", "limit": 5},
        ]
        windows = apply_front_end(
            design_front_end(stages, trials), trials.signals, trials.lead_samples
        )
        bands.append(windows @ windows.swapaxes(1, 2) / windows.shape[-1])
    return np.stack(bands, axis=1).astype(np.float64)


def _best_first(covariances: Array, labels: NDArray[np.int64]) -> list[int]:
    """Drop the channel whose loss leaves the classes furthest apart, again and again."""
    means = np.stack([covariances[labels == label].mean(axis=0) for label in np.unique(labels)])
    means += _SHRINKAGE * np.eye(means.shape[-1])
    kept, dropped = list(range(means.shape[-1])), list[int]()
    while len(kept) > 1:
        without = [_separation(means, [row for row in kept if row != gone]) for gone in kept]
        step = len(kept) // 8 if len(kept) > _ONE_BY_ONE_FROM else 1
        dropped += [kept[place] for place in np.argsort(without, kind="stable")[::-1][:step]]
        kept = [row for row in kept if row not in dropped]
    return kept + dropped[::-1]


def _separation(means: Array, rows: list[int]) -> float:
    """Sum the logarithms of the distances between classes, so that the nearest pair counts most."""
    own = means[:, :, rows][:, :, :, rows]
    squares = [
        sum(np.square(np.log(eigvalsh(a, b))).sum() for a, b in zip(one, other, strict=True))
        for one, other in combinations(own, 2)
    ]
    return float(np.log(np.add(squares, 1e-12)).sum())

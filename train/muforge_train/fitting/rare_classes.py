"""Moving a decoder's thresholds, so that a rare class is found as often as a common one.

Weights make the classes count alike on the training trials. But a decoder learns a rare class's few
trials by heart, and so still misses new ones. Only held-out trials show by how much.
"""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import log_softmax
from sklearn.model_selection import StratifiedGroupKFold

from muforge_train.fitting.trained import Fit, Trained
from muforge_train.trials import Trials

_RARE = 3  # the ratio of the commonest class to the rarest, from which the extra fits pay
_FOLDS, _FEWEST_GROUPS = 3, 9
_LEAST_SHARPNESS = 0.25  # so that outputs which are mostly noise get no boundless offsets
# A held-out fit has fewer rare trials than the final one, and so about twice its bias.
_SHARE_OF_OFFSETS = 0.5


def train_evenly(trials: Trials, fit: Fit) -> Trained:
    """Fit a decoder. If it balances classes and one is rare, correct it on held-out fits."""
    trained, counts = fit(trials, ""), np.bincount(trials.labels)
    groups = min(len(set(trials.groups[trials.labels == label])) for label in range(len(counts)))
    is_rare = counts.max() >= _RARE * counts.min() and groups >= _FEWEST_GROUPS
    if not (is_rare and trained.recipe.training.balance_classes):
        return trained
    logits = np.zeros((len(trials), len(counts)))
    folds = StratifiedGroupKFold(_FOLDS).split(trials.labels, trials.labels, trials.groups)
    for number, (_, left_out) in enumerate(folds, start=1):
        held = np.isin(np.arange(len(trials)), left_out)
        partial = fit(trials.take(~held), f"Held-out fit {number} of {_FOLDS}")
        logits[held] = partial.predict(trials.take(held))
    offsets = _SHARE_OF_OFFSETS * _offsets(logits, trials.labels)
    with torch.no_grad():
        trained.network.classifier.bias.add_(torch.from_numpy(offsets))
    note = "One class is rare, so the thresholds between classes were set on held-out trials."
    return replace(trained, notes=(*trained.notes, note))


def _offsets(logits: NDArray[np.float64], labels: NDArray[np.int64]) -> NDArray[np.float64]:
    """Return what to add to each class's logit for the least loss, with classes weighted alike."""
    weights, classes = 1 / np.bincount(labels)[labels], logits.shape[1]

    def loss(values: NDArray[np.float64]) -> float:
        sharpness, offsets = values[0], values[1:]
        logs = log_softmax(sharpness * (logits + offsets), axis=1)
        return -float(weights @ logs[np.arange(len(labels)), labels])

    bounds = [(_LEAST_SHARPNESS, 1), *[(None, None)] * classes]
    best = minimize(loss, np.r_[1, np.zeros(classes)], bounds=bounds).x[1:]
    return np.asarray(best - best.mean())

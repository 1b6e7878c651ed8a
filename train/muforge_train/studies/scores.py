"""Accuracy, Cohen's kappa and ROC AUC of a model's logits."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax
from sklearn.metrics import roc_auc_score

from muforge_train.metrics import confusion_matrix
from muforge_train.studies.records import Scores


def score(labels: NDArray[np.int64], logits: NDArray[np.floating]) -> Scores:
    """With more than two classes, ROC AUC is the mean of each present class against the rest."""
    log_p = log_softmax(logits.astype(np.float64), axis=1)
    confusion = confusion_matrix(labels, logits.argmax(axis=1), logits.shape[1])
    accuracy = float(np.trace(confusion) / len(labels))
    present = np.unique(labels)
    kappa = roc_auc = None
    if len(present) > 1:
        by_chance = float(confusion.sum(axis=0) @ confusion.sum(axis=1)) / len(labels) ** 2
        kappa = (accuracy - by_chance) / (1 - by_chance)
        roc_auc = float(np.mean([roc_auc_score(labels == k, log_p[:, k]) for k in present]))
    loss = float(-log_p[np.arange(len(labels)), labels].mean())
    return Scores(accuracy, kappa, roc_auc, loss, confusion.tolist())

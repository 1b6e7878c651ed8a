"""Accuracy, Cohen's kappa and ROC AUC of a model's logits."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax
from sklearn.metrics import roc_auc_score

METRICS = ("accuracy", "kappa", "roc_auc")


def score(labels: NDArray[np.int64], logits: NDArray[np.floating]) -> dict[str, Any]:
    """Return the metrics, the mean cross-entropy and the confusion matrix (true by predicted).

    Kappa and ROC AUC are None where the labels hold one class only. With more than two classes,
    ROC AUC is the mean of one class against the rest, over the classes present.
    """
    n_classes = logits.shape[1]
    log_p = log_softmax(logits.astype(np.float64), axis=1)
    confusion = np.zeros((n_classes, n_classes), dtype=np.int64)
    np.add.at(confusion, (labels, logits.argmax(axis=1)), 1)
    accuracy = float(np.trace(confusion) / len(labels))
    present = np.unique(labels)
    kappa = roc_auc = None
    if len(present) > 1:
        by_chance = float(confusion.sum(axis=0) @ confusion.sum(axis=1)) / len(labels) ** 2
        kappa = (accuracy - by_chance) / (1 - by_chance)
        roc_auc = float(np.mean([roc_auc_score(labels == k, log_p[:, k]) for k in present]))
    return {
        "accuracy": accuracy,
        "kappa": kappa,
        "roc_auc": roc_auc,
        "loss": float(-log_p[np.arange(len(labels)), labels].mean()),
        "confusion": confusion.tolist(),
    }

"""Scores that a run's report and a study share. Only NumPy is imported."""

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]


def confusion_matrix(labels: Integers, predicted: Integers, classes: int) -> Integers:
    """Count trials, with a row per true class and a column per predicted one."""
    return np.bincount(labels * classes + predicted, minlength=classes**2).reshape(classes, classes)

"""Common spatial patterns as a network's first layer."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from muforge_train.frontend.stages.spatial import fit_csp


def filter_count(channels: int, classes: int, pairs: int) -> int:
    """Return how many filters `csp_filters` gives."""
    return min(2 * pairs, channels) * (1 if classes == 2 else classes)


def csp_filters(in_band: NDArray[Any], labels: Tensor, pairs: int) -> NDArray[np.float32]:
    """Fit (filters, channels) on band-passed trials. Neighbouring filters form a pair."""
    return fit_csp(in_band, labels.numpy(), pairs).astype(np.float32)

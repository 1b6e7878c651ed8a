"""Logistic regression in the tangent space of band covariances, deployed as spatial filters.

The classifier is that of Barachant et al., "Multiclass brain-computer interface classification by
Riemannian geometry", 2012. Its weights for a band are a symmetric matrix, whose leading
eigenvectors are spatial filters that carry most of its decision: Xu, Grosse-Wentrup and Jayaram,
"Tangent space spatial filters for interpretable and efficient Riemannian classification", 2020.
So the chip needs no matrix logarithm.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.signal import fftconvolve
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from muforge_train.decoders.base import Signal
from muforge_train.decoders.csp_lda import LogPowerLDA
from muforge_train.decoders.fbcsp import band_passes
from muforge_train.decoders.filters import FreeTaps, SpatioTemporal
from muforge_train.settings import Positive, Size

Array = NDArray[np.float64]


class Tangent(LogPowerLDA):
    """The log power of `filters_per_class` in each band, and a second logistic regression.

    `shrinkage` adds that share of the mean variance to each covariance's diagonal. `tangent_c`
    and `classifier_c` are the inverse strengths of the two regressions' penalties.
    """

    def __init__(
        self,
        signal: Signal,
        *,
        band_edges_hz: list[Positive],
        filter_s: Positive,
        filters_per_class: Size,
        shrinkage: Positive,
        tangent_c: Positive,
        classifier_c: Positive,
        log_floor: Positive,
    ) -> None:
        bank = band_passes(signal, band_edges_hz, filter_s)
        # Two classes have one matrix of weights between them.
        matrices, each = (1, 2) if signal.classes == 2 else (signal.classes, 1)
        per_matrix = min(each * filters_per_class, signal.channels)
        taps = FreeTaps(*bank.shape)
        taps.weight.data.copy_(torch.from_numpy(bank))
        filters = SpatioTemporal(signal.channels, taps, depth=matrices * per_matrix)
        super().__init__(signal, log_floor, filters=filters.requires_grad_(False))
        self.bank, self.per_matrix = bank, per_matrix
        self.shrinkage, self.tangent_c, self.classifier_c = shrinkage, tangent_c, classifier_c

    def fit_filters(self, windows: Tensor, labels: Tensor) -> None:
        covariances = np.concatenate(
            [self._covariances(part) for part in torch.split(windows, 128)]
        )
        power = np.median(np.trace(covariances, axis1=-2, axis2=-1), axis=0) / self.signal.channels
        covariances += (self.shrinkage * power + 1e-12)[:, None, None] * np.eye(windows.shape[1])
        whitening = _of_eigenvalues(covariances.mean(axis=0), lambda values: values**-0.5)
        logarithms = _of_eigenvalues(whitening @ covariances @ whitening, np.log)
        vectors = logarithms.reshape(len(labels), -1).astype(np.float32)
        weights = _regression(vectors, labels, self.tangent_c, balanced=True).coef_
        values, directions = np.linalg.eigh(weights.reshape(-1, *whitening.shape))
        leading = np.argsort(-abs(values), kind="stable")[..., None, : self.per_matrix]
        filters = whitening @ np.take_along_axis(directions, leading, axis=-1)
        by_band = filters.transpose(1, 0, 3, 2).reshape(-1, self.signal.channels)
        self.get_parameter("body.filters.spatial.weight").data.copy_(torch.from_numpy(by_band))

    def classifier_for(self, features: Array, labels: Tensor, balanced: bool) -> Any:
        return _regression(features, labels, self.classifier_c, balanced)

    def _covariances(self, windows: Tensor) -> Array:
        """Return (trials, bands, channels, channels)."""
        signals = windows.numpy()[:, None]
        bands = fftconvolve(signals, self.bank[None, :, None], mode="valid", axes=-1)
        return np.asarray(bands @ bands.swapaxes(-1, -2) / bands.shape[-1], np.float64)


def _regression(features: NDArray[Any], labels: Tensor, c: float, balanced: bool) -> Any:
    regression = LogisticRegression(
        C=c, class_weight="balanced" if balanced else None, max_iter=300
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return regression.fit(features, labels.numpy())


def _of_eigenvalues(matrices: Array, function: Callable[[Array], Array]) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * function(values)[..., None, :] @ vectors.swapaxes(-1, -2))

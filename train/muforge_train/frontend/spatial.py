"""Spatial filters learned from trials: common spatial patterns and whitening."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_train.frontend.description import Array

RANK_TOLERANCE = 1e-8  # of the largest variance; below it lie flat and re-referenced directions


def whitening(windows: NDArray[Any]) -> Array:
    """Return the inverse square root of the mean covariance of (trials, rows, samples)."""
    variances, directions = _principal_axes(_covariances(windows).mean(0))
    return np.asarray(directions / np.sqrt(variances) @ directions.T)


def fit_csp(windows: NDArray[Any], labels: NDArray[Any], pairs: int) -> Array:
    """Return CSP filters, (filters, rows), for band-passed (trials, rows, samples).

    They are the `pairs` filters at each end of the spectrum of one class against the rest: once
    for two classes, and for every class where there are more. With too few rows for that, each
    row gives one filter. The count depends on shapes alone, so spare filters are zero.
    """
    covariances = _covariances(windows)
    # Trials count alike whatever their power, so that one artefact cannot claim a filter.
    power = np.trace(covariances, axis1=1, axis2=2)
    covariances *= (np.median(power) / np.maximum(power, 1e-30))[:, None, None]
    classes = np.unique(labels)
    means = np.stack([covariances[labels == label].mean(0) for label in classes])
    variances, directions = _principal_axes(means.mean(0))
    whiten = directions / np.sqrt(variances)
    count = min(2 * pairs, windows.shape[1])
    ends = [-1 - i // 2 if i % 2 == 0 else i // 2 for i in range(min(count, len(variances)))]
    filters = np.zeros((len(classes) if len(classes) > 2 else 1, count, windows.shape[1]))
    for own, mean in zip(filters, means, strict=False):
        own[: len(ends)] = (whiten @ np.linalg.eigh(whiten.T @ mean @ whiten)[1][:, ends]).T
    flat = filters.reshape(-1, windows.shape[1])
    # An eigenvector's sign is arbitrary; fixing it makes runs repeat across LAPACK builds.
    largest = np.take_along_axis(flat, abs(flat).argmax(1, keepdims=True), axis=1)
    return np.asarray(flat * np.sign(largest))


def _covariances(windows: NDArray[Any]) -> Array:
    centred = windows - windows.mean(-1, keepdims=True, dtype=np.float64)
    return np.asarray(centred @ centred.swapaxes(1, 2) / windows.shape[-1])


def _principal_axes(covariance: Array) -> tuple[Array, Array]:
    variances, directions = np.linalg.eigh(covariance)
    kept = variances > RANK_TOLERANCE * max(variances[-1], 1e-30)
    return variances[kept], directions[:, kept]

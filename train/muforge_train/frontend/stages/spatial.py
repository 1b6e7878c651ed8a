"""Stages that mix channels: the common average, whitening and common spatial patterns."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.frontend.base import Array, Stage
from muforge_train.frontend.draft import (
    Draft,
    Number,
    WholeOrZero,
    recipe_stage,
)
from muforge_train.frontend.stages.filters import butterworth

RANK_TOLERANCE = 1e-8  # of the largest variance; below it lie flat and re-referenced directions


@dataclass(frozen=True, eq=False)
class Reference(Stage):
    """Subtract the mean of all rows from each."""

    commutes_with_difference = True

    def apply(self, values: Array) -> Array:
        return np.asarray(values - values.mean(-2, keepdims=True))


@recipe_stage
def reference(draft: Draft) -> None:
    """Common average reference."""
    draft.require_signals()
    if draft.shape[0] < 2:
        raise DataError("it leaves nothing of a single channel. Remove the stage.")
    draft.add(Reference())


@dataclass(frozen=True, eq=False)
class Spatial(Stage):
    """Mix rows by a matrix of (rows out, rows in). `aligns` marks Euclidean alignment."""

    matrix: Array
    aligns: bool = False

    commutes_with_difference = True

    @property
    def adapts(self) -> bool:
        return self.aligns

    def adapted(self, windows: Array) -> Self:
        return replace(self, matrix=whitening(windows))

    def apply(self, values: Array) -> Array:
        return self.matrix @ values


@recipe_stage
def align(draft: Draft) -> None:
    """Euclidean alignment: whiten by the mean covariance."""
    draft.require_signals()
    draft.add(Spatial(whitening(draft.windows()), aligns=True))


@recipe_stage
def csp(draft: Draft, *, pairs: WholeOrZero = 2, low_hz: Number = 8, high_hz: Number = 30) -> None:
    """Project on common spatial patterns, which are fitted in the given band."""
    draft.require_signals()
    if pairs:
        in_band = draft.windows(butterworth(draft, low_hz, high_hz, 4))
        draft.add(Spatial(fit_csp(in_band, draft.trials.labels, pairs)))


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

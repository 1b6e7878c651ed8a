"""Choosing the windows to calibrate on."""

import numpy as np

from muforge_export.arrays import Array
from muforge_export.errors import ModelError
from muforge_export.network.layers import FloatGraph
from muforge_export.quantize.mixed_precision import int8_work

MOST_WINDOWS = 256
_ENOUGH_WINDOWS = 24
_VALUES_HELD = 24_000_000
_MACS_SPENT = 1_500_000_000
_MACS_CHECKED = 200_000_000
# A window may be an artefact when its peak is this many times the upper quartile of the peaks...
_ARTEFACT_FACTOR = 4.0
# ...and such windows are too few to be simply what the data looks like.
_ARTEFACT_SHARE = 0.1
# A sample covers a window that goes past its range by less than this share of that range.
_COVERED = 0.1
_MOST_BEYOND = 32
_MOST_FEATURES = 256


def far_larger(windows: Array) -> Array:
    """Mark the few windows, if any, that are far larger than the others: artefacts, or events."""
    flat = windows.reshape(len(windows), -1)
    if not np.ptp(flat):
        raise ModelError("The calibration windows are all one value. Give recorded windows.")
    centre = np.median(flat[:: max(len(flat) // _ENOUGH_WINDOWS, 1)])
    peaks = np.maximum(flat.max(axis=1) - centre, centre - flat.min(axis=1))
    usual = np.quantile(peaks, 0.75, method="lower") or np.inf
    most = max(int(_ARTEFACT_SHARE * len(peaks)), 1)
    limit = max(_ARTEFACT_FACTOR * usual, np.sort(peaks)[::-1][min(most, len(peaks) - 1)])
    return np.asarray(peaks > limit)


def affordable(windows: Array, network: FloatGraph) -> Array:
    """Return a seeded sample of the windows, as large as time and memory allow for this network."""
    values = network.total(lambda layer: layer.size)
    within = min(_VALUES_HELD / values, _MACS_SPENT / max(network.macs, 1))
    # Ranges from very few windows are poor, so a large network may take four times its share.
    count = int(np.clip(max(within, min(4 * within, _ENOUGH_WINDOWS)), 2, MOST_WINDOWS))
    return windows[np.random.default_rng(0).permutation(len(windows))[:count]]


def checkable(total: int, network: FloatGraph) -> Array:
    """Return the indices of as many windows as LiteRT's slow reference kernels have time for."""
    return np.random.default_rng(1).permutation(total)[
        : max(_MACS_CHECKED // int8_work(network), _ENOUGH_WINDOWS)
    ]


def beyond(windows: Array, outputs: Array | None, sample: Array) -> list[int]:
    """Return the indices of windows whose features or outputs a sample does not cover.

    A rare class is easily missed by a sample, and may be the one that matters.
    """
    extremes = np.hstack([_extremes(values) for values in (windows, outputs) if values is not None])
    low, high = extremes[sample].min(axis=0), extremes[sample].max(axis=0)
    span = np.maximum(high - low, 1e-6 * np.abs(extremes).max(axis=0)) + 1e-30
    excess = (np.maximum(extremes - high, low - extremes) / span).max(axis=1)
    return [int(i) for i in np.argsort(-excess)[:_MOST_BEYOND] if excess[i] > _COVERED]


def _extremes(values: Array) -> Array:
    """Return each window's least and greatest value of each feature along its shortest axis."""
    sizes = [size if size > 1 else np.inf for size in values.shape[1:]]
    axis = int(np.argmin(sizes))
    features = values.shape[axis + 1] if sizes[axis] <= _MOST_FEATURES else 1
    rows = np.moveaxis(values, axis + 1, 1).reshape(len(values), features, -1)
    return np.hstack([rows.min(axis=2), rows.max(axis=2)])

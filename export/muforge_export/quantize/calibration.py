"""Choosing the windows to calibrate on."""

import numpy as np

from muforge_export.arrays import Array
from muforge_export.errors import ModelError
from muforge_export.network.layers import FloatGraph

MOST_WINDOWS = 256
_ENOUGH_WINDOWS = 24
_VALUES_HELD = 24_000_000
_MACS_SPENT = 1_500_000_000
# A window is an artefact when its peak is this many times the upper quartile of the peaks...
_ARTEFACT_FACTOR = 4.0
# ...and such windows are too few to be simply what the data looks like.
_ARTEFACT_SHARE = 0.1


def without_artefacts(windows: Array) -> Array:
    """Return the windows less the few, if any, that are far larger than the others."""
    flat = windows.reshape(len(windows), -1)
    if not np.ptp(flat):
        raise ModelError("The calibration windows are all one value. Give recorded windows.")
    centre = np.median(flat[:: max(len(flat) // _ENOUGH_WINDOWS, 1)])
    peaks = np.maximum(flat.max(axis=1) - centre, centre - flat.min(axis=1))
    usual = np.quantile(peaks, 0.75, method="lower") or np.inf
    most = max(int(_ARTEFACT_SHARE * len(peaks)), 1)
    limit = max(_ARTEFACT_FACTOR * usual, np.sort(peaks)[::-1][min(most, len(peaks) - 1)])
    return windows[peaks <= limit] if peaks.max() > limit else windows


def affordable(windows: Array, network: FloatGraph) -> Array:
    """Return a seeded sample of the windows, as large as time and memory allow for this network."""
    values = sum(layer.size for layer in network.layers.values())
    within = min(_VALUES_HELD / values, _MACS_SPENT / max(network.macs, 1))
    # Ranges from very few windows are poor, so a large network may take four times its share.
    count = int(np.clip(max(within, min(4 * within, _ENOUGH_WINDOWS)), 2, MOST_WINDOWS))
    return windows[np.random.default_rng(0).permutation(len(windows))[:count]]

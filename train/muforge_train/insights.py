"""What a trained decoder has learned, as plain numbers that a report can draw."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from muforge_train.fitting import Trained
from muforge_train.trials import Trials

_MOST_TRIALS = 400
_FEWEST_TRIALS_TO_EMBED = 10
_FREQUENCY_STEP_HZ = 0.5
_HIGHEST_HZ = 64.0


def describe_model(trained: Trained, trials: Trials) -> dict[str, Any]:
    """Return the filters' gains, the gate weights and a t-SNE of the features on `trials`.

    A part is None where the decoder has no such thing. Of many trials, a fixed sample is used.
    """
    sample = trials.take(np.sort(np.random.default_rng(0).permutation(len(trials))[:_MOST_TRIALS]))
    trained.network.eval()
    with torch.no_grad():
        return {
            "classes": list(trained.classes),
            "filters": _filters(trained),
            "gates": _gates(trained, sample),
            "embedding": _embedding(trained.features(sample), sample.labels),
        }


def frequency_response(
    kernels: NDArray[np.floating], sfreq: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return frequencies in Hz, and the gain of each FIR kernel (filters, taps) at them."""
    hz = np.arange(0, min(sfreq / 2, _HIGHEST_HZ) + _FREQUENCY_STEP_HZ / 2, _FREQUENCY_STEP_HZ)
    waves = np.exp(-2j * np.pi * np.outer(np.arange(kernels.shape[1]), hz) / sfreq)
    return hz, np.abs(kernels @ waves)


def _filters(trained: Trained) -> dict[str, Any] | None:
    kernels = trained.network.temporal_kernels()
    if kernels is None:
        return None
    hz, gains = frequency_response(kernels.cpu().numpy(), trained.network.signal.sfreq)
    peaks = np.maximum(gains.max(axis=1, keepdims=True), np.finfo(float).tiny)
    return {"hz": hz.tolist(), "gains": np.round(gains / peaks, 3).tolist()}


def _gates(trained: Trained, trials: Trials) -> dict[str, Any] | None:
    network: Any = trained.network
    if not hasattr(network, "gate_weights"):
        return None
    weights = network.gate_weights(torch.from_numpy(trained.windows(trials)))
    if weights is None:
        return None
    return {
        "weights": weights.mean(dim=0).tolist(),  # (windows, bands)
        "bands_hz": network.sinc.bands_hz().tolist() if hasattr(network.sinc, "bands_hz") else None,
    }


def _embedding(features: NDArray[np.floating], labels: NDArray[np.int64]) -> dict[str, Any] | None:
    from sklearn.manifold import TSNE

    varying = features[:, np.ptp(features, axis=0) > 0]
    if len(labels) < _FEWEST_TRIALS_TO_EMBED or varying.shape[1] < 2:
        return None
    tsne = TSNE(perplexity=min(30, (len(labels) - 1) / 3), max_iter=500, random_state=0)
    points = tsne.fit_transform(varying).astype(np.float64)
    return {"points": np.round(points, 2).tolist(), "labels": labels.tolist()}

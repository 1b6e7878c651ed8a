"""What a trained decoder has learned, as plain numbers that a report can draw."""

import numpy as np
import torch
from numpy.typing import NDArray

from muforge_train.continuous import session_names
from muforge_train.decoders.filters import SincTaps
from muforge_train.decoders.shnn import SHNN
from muforge_train.fitting import Trained
from muforge_train.frontend.apply import apply_front_end
from muforge_train.records import (
    Adaptation,
    Embedding,
    FilterGains,
    GateWeights,
    Insights,
    SessionScore,
)
from muforge_train.trials import Trials

_MOST_TRIALS = 400
_FEWEST_TRIALS_TO_EMBED = 10
_FREQUENCY_STEP_HZ = 0.5
_HIGHEST_HZ = 64.0


@torch.no_grad()
def find_insights(
    trained: Trained, windows: NDArray[np.float32], labels: NDArray[np.int64]
) -> Insights:
    """Return the filters' gains, and the gate weights and a t-SNE of the features on `windows`.

    Of many windows, a fixed sample is used.
    """
    sample = np.sort(np.random.default_rng(0).permutation(len(windows))[:_MOST_TRIALS])
    trained.network.eval()
    return Insights(
        trained.classes,
        _filters(trained),
        _gates(trained, windows[sample]),
        _embedding(trained.features(windows[sample]), labels[sample]),
    )


def frequency_response(
    kernels: NDArray[np.floating], sfreq: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return frequencies in Hz, and the gain of each FIR kernel (filters, taps) at them."""
    hz = np.arange(0, min(sfreq / 2, _HIGHEST_HZ) + _FREQUENCY_STEP_HZ / 2, _FREQUENCY_STEP_HZ)
    waves = np.exp(-2j * np.pi * np.outer(np.arange(kernels.shape[1]), hz) / sfreq)
    return hz, np.abs(kernels @ waves)


def score_adaptation(
    trained: Trained, test: Trials, windows: NDArray[np.float32]
) -> Adaptation | None:
    """Compare an adapting front end's `windows` with those of its starting statistics."""
    if not trained.front_end.follows:
        return None
    unadapted = apply_front_end(trained.front_end, test.signals, test.lead_samples)
    right = np.array(
        [trained.logits(each).argmax(1) == test.labels for each in (windows, unadapted)]
    )
    names, sessions = session_names(test), []
    for name in dict.fromkeys(names.tolist()):
        adapting, fixed = right[:, names == name].mean(axis=1).tolist()
        sessions.append(SessionScore(name.strip("/"), int((names == name).sum()), adapting, fixed))
    return Adaptation(float(right[0].mean()), float(right[1].mean()), sessions)


def _filters(trained: Trained) -> FilterGains | None:
    kernels = trained.network.temporal_kernels()
    if kernels is None:
        return None
    hz, gains = frequency_response(kernels.cpu().numpy(), trained.network.signal.sfreq)
    peaks = np.maximum(gains.max(axis=1, keepdims=True), np.finfo(float).tiny)
    return FilterGains(hz.tolist(), np.round(gains / peaks, 3).tolist())


def _gates(trained: Trained, windows: NDArray[np.float32]) -> GateWeights | None:
    network = trained.network
    if not isinstance(network, SHNN):
        return None
    if (weights := network.gate_weights(torch.from_numpy(windows))) is None:
        return None
    bands_hz = network.sinc.bands_hz().tolist() if isinstance(network.sinc, SincTaps) else None
    return GateWeights(weights.mean(dim=0).tolist(), bands_hz)


def _embedding(features: NDArray[np.floating], labels: NDArray[np.int64]) -> Embedding | None:
    from sklearn.manifold import TSNE

    varying = features[:, np.ptp(features, axis=0) > 0]
    if len(labels) < _FEWEST_TRIALS_TO_EMBED or varying.shape[1] < 2:
        return None
    tsne = TSNE(perplexity=min(30, (len(labels) - 1) / 3), max_iter=500, random_state=0)
    points = tsne.fit_transform(varying).astype(np.float64)
    return Embedding(np.round(points, 2).tolist(), labels.tolist())

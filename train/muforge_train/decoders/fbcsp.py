"""Filter-bank CSP: CSP in each band, and the most informative features kept.

Ang et al., "Filter bank common spatial pattern algorithm on BCI Competition IV datasets 2a and 2b",
Frontiers in Neuroscience 6, 2012.
"""

from itertools import pairwise
from typing import Annotated

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.signal import fftconvolve, firwin
from sklearn.feature_selection import mutual_info_classif
from torch import Tensor

from muforge_train.decoders.base import Signal
from muforge_train.decoders.csp import csp_filters, filter_count
from muforge_train.decoders.csp_lda import LogPowerLDA
from muforge_train.decoders.filters import FreeTaps, SpatioTemporal
from muforge_train.errors import DataError
from muforge_train.settings import (
    SOME,
    Positive,
    Size,
)


def band_passes(signal: Signal, edges_hz: list[float], filter_s: float) -> NDArray[np.float32]:
    """Return (bands, taps) of FIR filters between the edges that lie below half the rate."""
    edges = sorted({edge for edge in edges_hz if 0 < edge < signal.sfreq / 2})
    if len(edges) < 2:
        raise DataError(
            f"The decoder needs a band below {signal.sfreq / 2:g} Hz, half of its input's rate. "
            "Lower network.band_edges_hz."
        )
    taps = signal.samples(filter_s) | 1
    bank = [firwin(taps, band, pass_zero=False, fs=signal.sfreq) for band in pairwise(edges)]
    return np.array(bank, np.float32)


class FBCSP(LogPowerLDA):
    """Only the chosen features are in the network: each is a spatial filter and its band's FIR.

    The paper's bank is Chebyshev filters and its classifier a Parzen window. FIR filters and LDA
    stand in for them, because they are ordinary layers. Bands past half the rate are left out.
    """

    def __init__(
        self,
        signal: Signal,
        *,
        band_edges_hz: Annotated[list[Positive], SOME],
        filter_s: Positive,
        csp_pairs: Size,
        features_per_class: Size,
        log_floor: Positive,
    ) -> None:
        bank = band_passes(signal, band_edges_hz, filter_s)
        candidates = len(bank) * filter_count(signal.channels, signal.classes, csp_pairs)
        kept = min(features_per_class * signal.classes, candidates)
        filters = SpatioTemporal(signal.channels, FreeTaps(kept, bank.shape[1]), depth=1)
        super().__init__(signal, log_floor, filters=filters.requires_grad_(False))
        self.bank, self.pairs = bank, csp_pairs

    def fit_filters(self, windows: Tensor, labels: Tensor) -> None:
        spatial, information = [], []
        for taps in self.bank:
            band = fftconvolve(windows.numpy(), taps[None, None], mode="valid", axes=-1)
            spatial.append(csp_filters(band, labels, self.pairs))
            power = np.log(np.square(spatial[-1] @ band).mean(axis=-1) + 1e-9)
            information.append(mutual_info_classif(power, labels.numpy(), random_state=0))
        bands, rows = self._choose(np.array(information))
        chosen = {"spatial": np.array(spatial)[bands, rows], "taps": self.bank[bands]}
        for name, weight in chosen.items():
            self.get_parameter(f"body.filters.{name}.weight").data.copy_(torch.from_numpy(weight))

    def _choose(self, information: NDArray[np.float64]) -> tuple[NDArray[np.intp], ...]:
        """Pick from (bands, filters). A filter brings its partner from CSP's other end."""
        per_class = min(2 * self.pairs, self.signal.channels)
        place = np.arange(per_class)
        by_class = information.reshape(len(information), -1, per_class)
        of_pair = np.maximum(by_class, by_class[..., np.minimum(place ^ 1, per_class - 1)])
        best = np.argsort(-of_pair.ravel(), kind="stable")[: self.classifier.in_features]
        return np.unravel_index(best, information.shape)

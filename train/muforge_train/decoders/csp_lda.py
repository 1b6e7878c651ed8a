"""CSP + LDA: the log power of common spatial patterns, and a linear classifier.

Ramoser et al., "Optimal spatial filtering of single trial EEG during imagined hand movement", IEEE
Transactions on Rehabilitation Engineering 8(4), 2000.
"""

from collections import OrderedDict
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from torch import Tensor, nn

from muforge_train.decoders.base import Decoder, Signal, output_width
from muforge_train.decoders.csp import csp_filters, filter_count
from muforge_train.decoders.filters import SpatialFilter
from muforge_train.decoders.layers import Log, MeanOverTime, Square
from muforge_train.settings import (
    Positive,
    Size,
)


class LogPowerLDA(Decoder):
    """Fixed filters, their log power over the window, and LDA with Ledoit-Wolf shrinkage."""

    phases = ()

    def __init__(self, signal: Signal, log_floor: float, **filters: nn.Module) -> None:
        super().__init__(signal)
        power = {"square": Square(), "mean": MeanOverTime(), "log": Log(log_floor)}
        self.body = nn.Sequential(OrderedDict(**filters, **power, flatten=nn.Flatten()))
        self.classifier = nn.Linear(output_width(self.body, signal.shape), signal.classes)

    @torch.no_grad()
    def fit_classifier(self, windows: Tensor, labels: Tensor, balanced: bool) -> None:
        features = torch.cat([self.features(batch) for batch in torch.split(windows, 64)])
        fitted = self.classifier_for(features.double().numpy(), labels, balanced)
        weight, bias = fitted.coef_, fitted.intercept_
        if self.signal.classes == 2:  # scikit-learn gives one row: the difference of two logits
            weight, bias = np.concatenate([0 * weight, weight]), np.concatenate([[0.0], bias])
        # What all logits share decides nothing, and would only use up an integer output's range.
        self.classifier.weight.copy_(torch.from_numpy(weight - weight.mean(axis=0)))
        self.classifier.bias.copy_(torch.from_numpy(bias - bias.mean()))

    def classifier_for(self, features: NDArray[np.float64], labels: Tensor, balanced: bool) -> Any:
        """Return one of scikit-learn's linear classifiers, fitted."""
        priors = np.full(self.signal.classes, 1 / self.signal.classes) if balanced else None
        lda = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto", priors=priors)
        return lda.fit(features, labels.numpy())


class CSPLDA(LogPowerLDA):
    """The front end does the band-pass."""

    def __init__(self, signal: Signal, *, csp_pairs: Size, log_floor: Positive) -> None:
        maps = filter_count(signal.channels, signal.classes, csp_pairs)
        super().__init__(signal, log_floor, csp=SpatialFilter(signal.channels, maps, learned=False))
        self.pairs = csp_pairs

    def fit_filters(self, windows: Tensor, labels: Tensor) -> None:
        filters = csp_filters(windows.numpy(), labels, self.pairs)
        self.get_parameter("body.csp.weight").data.copy_(torch.from_numpy(filters))

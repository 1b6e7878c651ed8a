"""SHNN: CSP, gated sinc bands and a CNN on each of four windows, then a GRU.

Liu et al., "SincNet-based hybrid neural network for motor imagery EEG decoding".
"""

from collections import OrderedDict
from typing import Annotated, Any

import numpy as np
import torch
from scipy.signal import butter, sosfiltfilt
from torch import Tensor, nn
from torch.nn import functional

from muforge_train.decoders.base import Decoder, Signal, Taps, WindowTooShortError, output_width
from muforge_train.decoders.csp import csp_filters, filter_count
from muforge_train.decoders.filters import (
    AsMaps,
    FreeTaps,
    SincTaps,
    SpatialFilter,
    TemporalFilter,
)
from muforge_train.decoders.layers import Dropout
from muforge_train.decoders.merged_filters import filter_and_mix, mean_frame, merge_kernels
from muforge_train.settings import (
    THREE,
    TWO,
    Positive,
    PositiveOrZero,
    Share,
    Size,
)

_CSP_BAND_HZ = (8.0, 30.0)
_FIRST_LOWS_HZ, _FIRST_WIDTH_HZ = (4.0, 37.6), 6.4
_CENTRE_RATE = 5e-5


class BandGates(nn.Module):
    """Squeeze and excitation: a weight from 0 to 1 for each band, as (trials, bands)."""

    def __init__(self, bands: int, on_magnitude: bool) -> None:
        super().__init__()
        self.on_magnitude, hidden = on_magnitude, max(1, bands // 3)
        self.excite = nn.Sequential(
            nn.Linear(bands, hidden), nn.ReLU(), nn.Linear(hidden, bands), nn.Sigmoid()
        )

    def forward(self, bands: Tensor) -> Tensor:
        squeezed = (bands.abs() if self.on_magnitude else bands).mean(dim=(2, 3))
        gates: Tensor = self.excite(squeezed)
        return gates


def _band_filters(bands: int, taps: int, sfreq: float, sinc: bool) -> Taps:
    if not sinc:
        return FreeTaps(bands, taps)
    squeeze = min(1.0, sfreq / 100)  # the first bands end at 44 Hz
    lows = torch.linspace(*_FIRST_LOWS_HZ, bands) * squeeze
    widths = torch.full([bands], _FIRST_WIDTH_HZ * squeeze)
    return SincTaps(lows, widths, taps, sfreq, by_width=True)


def _window_cnn(
    bands: int, rows: int, maps: list[int], taps: int, pools: list[int], dropout: float
) -> nn.Sequential:
    (temporal, spatial, last), (first_pool, second_pool) = maps, pools
    layers = OrderedDict[str, nn.Module](
        temporal=nn.Conv2d(bands, temporal, (1, taps), bias=False),
        norm=nn.BatchNorm2d(temporal),
        relu=nn.ReLU(),
        spatial=nn.Conv2d(temporal, spatial, (rows, 1)),
        pool1=nn.MaxPool2d((1, first_pool)),
        mix=nn.Conv2d(spatial, last, (1, 2)),
        pool2=nn.MaxPool2d((1, second_pool)),
        dropout=Dropout(dropout),
        flatten=nn.Flatten(),
    )
    return nn.Sequential(layers)


class SHNN(Decoder):
    """The windows are spread evenly over the trial's window, and share all weights but CSP's.

    Where the paper is silent or contradicts itself: the gate is a sigmoid, since the sparse loss
    of a softmax is constant; and the (2, 2) kernel is (1, 2), since only one row is left and the
    other would meet padding alone. Without `sinc`, freely learned filters take the bands' place.
    """

    def __init__(
        self,
        signal: Signal,
        *,
        windows: Size,
        window_s: Positive,
        csp_pairs: Size,
        sinc: bool,
        bands: Size,
        band_s: Positive,
        band_stride: Size,
        gates: bool,
        gate_on_magnitude: bool,
        maps: Annotated[list[Size], THREE],
        taps: Size,
        pools: Annotated[list[Size], TWO],
        dropout: Share,
        hidden: Size,
        sparse_weight: PositiveOrZero,
        centre_weight: PositiveOrZero,
    ) -> None:
        super().__init__(signal)
        self.pairs, self.sparse_weight, self.centre_weight = csp_pairs, sparse_weight, centre_weight
        length = signal.samples(window_s)
        if signal.shape[-1] < length:
            raise WindowTooShortError
        starts = np.linspace(0, signal.shape[-1] - length, windows).round()
        self.spans = [slice(int(start), int(start) + length) for start in starts]
        rows = filter_count(signal.channels, signal.classes, csp_pairs)
        self.csp = nn.ModuleList(
            SpatialFilter(signal.channels, rows, learned=False) for _ in self.spans
        )
        bank = _band_filters(bands, signal.samples(band_s) | 1, signal.sfreq, sinc)
        self.bands = nn.Sequential(AsMaps(), TemporalFilter(bank, False, band_stride))
        self.gate = BandGates(bands, gate_on_magnitude) if gates else None
        self.body = _window_cnn(bands, rows, maps, taps, pools, dropout)
        width = output_width(nn.Sequential(self.bands, self.body), (rows, length))
        self.dense = nn.Linear(width, hidden)
        self.gru = nn.GRU(hidden, hidden)
        self.classifier = nn.Linear(hidden, signal.classes)
        self.centres = nn.Parameter(torch.randn(signal.classes, hidden))

    @property
    def sinc(self) -> nn.Module:
        """The bank of band filters."""
        return self.bands.get_submodule("1.taps")

    def fit_filters(self, windows: Tensor, labels: Tensor) -> None:
        band = np.minimum(_CSP_BAND_HZ, np.array([0.2, 0.45]) * self.signal.sfreq)
        biquads = butter(4, band, "bandpass", fs=self.signal.sfreq, output="sos")
        passed = sosfiltfilt(biquads, windows.numpy(), padlen=0)
        for index, span in enumerate(self.spans):
            filters = csp_filters(passed[..., span], labels, self.pairs)
            self.get_parameter(f"csp.{index}.weight").data.copy_(torch.from_numpy(filters))

    def _encode(self, projected: Tensor) -> tuple[Tensor, Tensor | None]:
        if self._merges:
            return self._encode_merged(projected)
        bands, gates = self.bands(projected), None
        if self.gate is not None:
            gates = self.gate(bands)
            bands = bands * gates[:, :, None, None]
        return self.dense(self.body(bands)), gates

    @property
    def _merges(self) -> bool:
        """Whether band filters, gates and temporal convolution are quicker as one filter."""
        bank, temporal = self.bands[1], self.get_parameter("body.temporal.weight")
        if not isinstance(bank, TemporalFilter):  # as in the form for export
            return False
        if bank.stride > 1 or not temporal.is_cpu:
            return False
        needs_bands = self.gate is not None and self.gate.on_magnitude
        return not needs_bands and bank.taps.taps < temporal[0].numel()

    def _encode_merged(self, projected: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return what `_encode` does, without computing the bands. See `merged_filters`."""
        temporal, norm, _, spatial, pool, *later = self.body.children()
        assert isinstance(temporal, nn.Conv2d) and isinstance(spatial, nn.Conv2d)
        assert isinstance(norm, nn.BatchNorm2d)
        taps, gates = self.sinc(), None
        if self.gate is not None:
            gates = self.gate.excite(mean_frame(projected, taps.shape[1]) @ taps.T)
        weights = taps.new_ones(len(projected), len(taps)) if gates is None else gates
        kernels = merge_kernels(taps, weights, temporal.weight)
        maps = filter_and_mix(projected, kernels, norm, spatial, pool)
        return self.dense(nn.Sequential(*later)(maps)), gates

    def _state_and_gates(self, windows: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the GRU's last state, and the gates as (windows x trials, bands)."""
        projected = [
            csp(windows[..., span]).flatten(1, 2)
            for csp, span in zip(self.csp, self.spans, strict=True)
        ]
        # Batch norm must learn from all windows together; a chip holds one window at a time.
        batches = [torch.cat(projected)] if self.training else projected
        steps, gates = zip(*map(self._encode, batches), strict=True)
        sequence = torch.cat(steps).view(len(projected), -1, self.gru.input_size)
        return self.gru(sequence)[1][0], None if self.gate is None else torch.cat(gates)

    def features(self, windows: Tensor) -> Tensor:
        return self._state_and_gates(windows)[0]

    def gate_weights(self, windows: Tensor) -> Tensor | None:
        """Return the bands' weights as (trials, windows, bands), or None without gates."""
        gates = self._state_and_gates(windows)[1]
        return None if gates is None else torch.stack(gates.chunk(len(self.spans)), dim=1)

    def parameter_groups(self, phase: str) -> list[dict[str, Any]]:
        others = [weight for weight in self.parameters() if weight is not self.centres]
        return [{"params": others}, {"params": [self.centres], "lr": _CENTRE_RATE}]

    def loss(self, windows: Tensor, labels: Tensor, phase: str) -> tuple[Tensor, Tensor]:
        state, gates = self._state_and_gates(windows)
        logits = self.classifier(state)
        spread = (state - self.centres[labels]).square().sum(dim=1).mean() / 2
        loss = functional.cross_entropy(logits, labels) + self.centre_weight * spread
        if gates is not None:
            loss = loss + self.sparse_weight * gates.sum(dim=1).mean()
        return loss, logits

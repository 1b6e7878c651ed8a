"""Sinc-EEGNet: EEGNet whose first filters are learned band-passes.

Bria, Marrocco and Tortorella, "Sinc-based convolutional neural networks for EEG-BCI-based motor
imagery classification".
"""

from collections import OrderedDict
from typing import Annotated

import torch
from torch import nn

from muforge_train.decoders.base import Decoder, Signal, output_width
from muforge_train.decoders.filters import (
    AsMaps,
    FreeTaps,
    SincTaps,
    SpatioTemporal,
    TemporalFilter,
    same_padding,
)
from muforge_train.decoders.layers import Dropout, LayerNorm
from muforge_train.settings import (
    THREE,
    TWO,
    PositiveOrZero,
    Share,
    Size,
)


def _first_bands(filters: int, taps: int, sfreq: float, spread_hz: list[float]) -> SincTaps:
    """Return bands that overlap evenly across a range, or for [0, 0] the paper's random ones."""
    if any(spread_hz):
        edges = torch.linspace(spread_hz[0], min(spread_hz[-1], 0.45 * sfreq), filters + 2)
        return SincTaps(edges[:-2], edges[2:], taps, sfreq)
    first, second = sfreq / 4 + (sfreq / 4) ** 0.5 * torch.randn(2, filters)
    return SincTaps(first, second, taps, sfreq)


class SincEEGNet(Decoder):
    """The paper does not say what its layer norms average over: `norm_whole_sample` chooses.

    The paper pools by 4 straight after the band-passes, which aliases all above 16 Hz.
    With `spatial_first`, the spatial filters see the bands themselves and can run before them.
    A batch norm then lifts the weak bands to where CELU rectifies them, and the pool comes last.
    """

    def __init__(
        self,
        signal: Signal,
        *,
        sinc_filters: Size,
        sinc_taps: Size,
        spread_hz: Annotated[list[PositiveOrZero], TWO],
        depth: Size,
        spatial_first: bool,
        pools: Annotated[list[Size], THREE],
        separable_taps: Size,
        norm_whole_sample: bool,
        dropout: Share,
    ) -> None:
        super().__init__(signal)
        maps = sinc_filters * depth
        bands = _first_bands(sinc_filters, sinc_taps, signal.sfreq, spread_hz)
        sinc_pool, spatial_pool, last_pool = pools

        def activation(width: int, pool: int) -> nn.Sequential:
            pooling = [nn.AvgPool2d((1, pool))] if pool > 1 else []
            norm = LayerNorm(width, norm_whole_sample)
            return nn.Sequential(*pooling, norm, nn.CELU(), Dropout(dropout))

        layers = OrderedDict[str, nn.Module](padding=same_padding(sinc_taps))
        if spatial_first:
            layers["filters"] = SpatioTemporal(signal.channels, bands, depth)
            envelope = (
                nn.BatchNorm2d(maps),
                nn.CELU(),
                nn.AvgPool2d((1, sinc_pool * spatial_pool)),
            )
            layers["block2"] = nn.Sequential(*envelope, Dropout(dropout))
        else:
            layers["rows"] = AsMaps()
            layers["sinc"] = TemporalFilter(bands, per_map=False)
            layers["block1"] = activation(sinc_filters, sinc_pool)
            layers["spatial"] = nn.Conv2d(
                sinc_filters, maps, (signal.channels, 1), groups=sinc_filters, bias=False
            )
            layers["block2"] = activation(maps, spatial_pool)
        layers.update(
            padding2=same_padding(separable_taps),
            depthwise=TemporalFilter(FreeTaps(maps, separable_taps), per_map=True),
            block3=activation(maps, 1),
            pointwise=nn.Conv2d(maps, maps, 1, bias=False),
            block4=activation(maps, last_pool),
            flatten=nn.Flatten(),
        )
        self.body = nn.Sequential(layers)
        self.classifier = nn.Linear(output_width(self.body, signal.shape), signal.classes)

"""EEGNet: temporal and spatial filters, then a separable convolution.

Lawhern et al., "EEGNet: a compact convolutional neural network for EEG-based brain-computer
interfaces", Journal of Neural Engineering 15(5), 2018.
"""

from collections import OrderedDict

from torch import nn

from muforge_train.decoders.base import Decoder, Signal, limit_norm, output_width
from muforge_train.decoders.filters import FreeTaps, SpatioTemporal, TemporalFilter, same_padding
from muforge_train.decoders.layers import Dropout
from muforge_train.settings import (
    Positive,
    PositiveOrZero,
    Share,
    Size,
)


class EEGNetBlocks(nn.Sequential):
    """EEGNet's two blocks, which EEG-TCNet starts with too.

    The paper has a batch norm between the temporal and the spatial filters. It only scales and
    shifts each map, which the next batch norm undoes, so it is left out.
    """

    filters: SpatioTemporal

    def __init__(
        self,
        channels: int,
        *,
        temporal_filters: int,
        temporal_taps: int,
        depth: int,
        first_pool: int,
        separable_taps: int,
        second_pool: int,
        padded: bool,
        dropout: float,
    ) -> None:
        maps = temporal_filters * depth
        layers = OrderedDict[str, nn.Module](
            padding=same_padding(temporal_taps, padded),
            filters=SpatioTemporal(channels, FreeTaps(temporal_filters, temporal_taps), depth),
            norm1=nn.BatchNorm2d(maps),
            elu1=nn.ELU(),
            pool1=nn.AvgPool2d((1, first_pool)),
            dropout1=Dropout(dropout),
            padding2=same_padding(separable_taps, padded),
            depthwise=TemporalFilter(FreeTaps(maps, separable_taps), per_map=True),
            pointwise=nn.Conv2d(maps, maps, 1, bias=False),
            norm2=nn.BatchNorm2d(maps),
            elu2=nn.ELU(),
            pool2=nn.AvgPool2d((1, second_pool)),
            dropout2=Dropout(dropout),
        )
        super().__init__(layers)


class EEGNet(Decoder):
    """`temporal_filters` and `depth` are the paper's F1 and D, and F2 is their product.

    The first pool is given in seconds: the paper's is 4 samples at 128 Hz and 8 at 250 Hz.
    """

    body: EEGNetBlocks

    def __init__(
        self,
        signal: Signal,
        *,
        temporal_filters: Size,
        temporal_taps: Size,
        depth: Size,
        first_pool_s: Positive,
        separable_taps: Size,
        second_pool: Size,
        padded: bool,
        dropout: Share,
        spatial_max_norm: PositiveOrZero,
        dense_max_norm: PositiveOrZero,
    ) -> None:
        super().__init__(signal)
        self.spatial_max_norm, self.dense_max_norm = spatial_max_norm, dense_max_norm
        self.body = EEGNetBlocks(
            signal.channels,
            temporal_filters=temporal_filters,
            temporal_taps=temporal_taps,
            depth=depth,
            first_pool=signal.samples(first_pool_s),
            separable_taps=separable_taps,
            second_pool=second_pool,
            padded=padded,
            dropout=dropout,
        )
        self.body.add_module("flatten", nn.Flatten())
        self.classifier = nn.Linear(output_width(self.body, signal.shape), signal.classes)

    def constrain(self) -> None:
        limit_norm(self.body.filters.spatial.weight, self.spatial_max_norm)
        limit_norm(self.classifier.weight, self.dense_max_norm)

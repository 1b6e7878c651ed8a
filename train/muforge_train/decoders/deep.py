"""Deep ConvNet: blocks of convolution and max pooling.

Schirrmeister et al., "Deep learning with convolutional neural networks for EEG decoding and
visualization", Human Brain Mapping 38(11), 2017.
"""

from itertools import pairwise

from torch import nn

from muforge_train.decoders.base import Decoder, Signal, output_width
from muforge_train.decoders.filters import FactoredConv, same_padding
from muforge_train.decoders.layers import Dropout
from muforge_train.decoders.wide_conv import WideConv
from muforge_train.settings import (
    Share,
    Size,
    Sizes,
)


def conv_pool_blocks(
    channels: int,
    *,
    filters: list[int],
    temporal_taps: int,
    conv_stride: int,
    first_pool: int,
    taps: int,
    pool: int,
    padded: bool,
    dropout: float,
) -> nn.Sequential:
    """Return a temporal and spatial block, then a block for each further entry of `filters`.

    ELU only rises, so it comes after the max pool, where there are fewer values.
    """

    def finish(maps: int, size: int) -> list[nn.Module]:
        return [nn.BatchNorm2d(maps), nn.MaxPool2d((1, size)), nn.ELU(), Dropout(dropout)]

    layers: list[nn.Module] = [FactoredConv(channels, filters[0], temporal_taps, conv_stride)]
    layers += finish(filters[0], first_pool)
    for inputs, maps in pairwise(filters):
        layers += [same_padding(taps, padded), WideConv(inputs, maps, taps)]
        layers += finish(maps, pool)
    return nn.Sequential(*layers, nn.Flatten())


class DeepNet(Decoder):
    def __init__(
        self,
        signal: Signal,
        *,
        filters: Sizes,
        temporal_taps: Size,
        conv_stride: Size,
        first_pool: Size,
        taps: Size,
        pool: Size,
        padded: bool,
        dropout: Share,
    ) -> None:
        super().__init__(signal)
        self.body = conv_pool_blocks(
            signal.channels,
            filters=filters,
            temporal_taps=temporal_taps,
            conv_stride=conv_stride,
            first_pool=first_pool,
            taps=taps,
            pool=pool,
            padded=padded,
            dropout=dropout,
        )
        self.classifier = nn.Linear(output_width(self.body, signal.shape), signal.classes)

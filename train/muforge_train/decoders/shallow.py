"""Shallow ConvNet: the log power of learned band and spatial filters.

Schirrmeister et al., "Deep learning with convolutional neural networks for EEG decoding and
visualization", Human Brain Mapping 38(11), 2017.
"""

from collections import OrderedDict

from torch import nn

from muforge_train.decoders.base import Decoder, Signal, output_width
from muforge_train.decoders.filters import FactoredConv
from muforge_train.decoders.layers import Dropout, Log, Square
from muforge_train.settings import (
    Positive,
    Share,
    Size,
)


class ShallowNet(Decoder):
    """The temporal convolution has no bias, since the batch norm would remove it."""

    def __init__(
        self,
        signal: Signal,
        *,
        filters: Size,
        temporal_s: Positive,
        conv_stride: Size,
        pool_s: Positive,
        stride_s: Positive,
        log_floor: Positive,
        dropout: Share,
    ) -> None:
        super().__init__(signal)
        pool, stride = (signal.samples(seconds / conv_stride) for seconds in (pool_s, stride_s))
        layers = OrderedDict[str, nn.Module](
            filters=FactoredConv(signal.channels, filters, signal.samples(temporal_s), conv_stride),
            norm=nn.BatchNorm2d(filters),
            square=Square(),
            pool=nn.AvgPool2d((1, pool), (1, stride)),
            log=Log(log_floor),
            dropout=Dropout(dropout),
            flatten=nn.Flatten(),
        )
        self.body = nn.Sequential(layers)
        self.classifier = nn.Linear(output_width(self.body, signal.shape), signal.classes)

"""CNNs on spectrograms or scalograms, with or without an LSTM.

Hernández-González et al., "Bi-dimensional representation of EEGs for BCI classification using CNN
architectures".
"""

from collections import OrderedDict
from typing import Annotated

import torch
from torch import Tensor, nn
from torch.nn import functional

from muforge_train.decoders.base import Decoder, Signal, output_width
from muforge_train.decoders.filters import AsMaps
from muforge_train.decoders.layers import Dropout
from muforge_train.errors import DataError
from muforge_train.settings import (
    TWO,
    Share,
    Size,
    SizeOrZero,
)

_VALUES_IN_CACHE = 2**21


class ConvPool(nn.Sequential):
    """A convolution, a batch norm or none, ReLU, a max pool and dropout.

    A scalogram's maps are so large that moving them costs more than computing them. So where no
    batch norm ties the trials together, a few go through at a time and stay in the CPU's cache,
    with the maps as the last axis in memory. ReLU only rises, so it can follow the pool.
    """

    def forward(self, maps: Tensor) -> Tensor:
        conv, norm, relu, pool, dropout = self
        if not isinstance(norm, nn.Identity) or not maps.is_cpu:
            pooled: Tensor = pool(relu(norm(conv(maps))))
        else:
            assert isinstance(conv, nn.Conv2d)
            weight = conv.weight.to(memory_format=torch.channels_last)
            trials = max(1, _VALUES_IN_CACHE // (len(weight) * maps[0, 0].numel()))
            convolved = (
                functional.conv2d(few, weight, conv.bias, padding=conv.padding)
                for few in torch.split(maps, trials)
            )
            pooled = torch.cat([relu(pool(few)) for few in convolved])
        dropped: Tensor = dropout(pooled)
        return dropped

    def as_convolutions(self) -> nn.Module:
        return nn.Sequential(*self)


class ColumnLSTM(nn.Module):
    """Reads maps a column at a time, and gives its last output."""

    def __init__(self, inputs: int, units: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(inputs, units)

    def forward(self, maps: Tensor) -> Tensor:
        last: Tensor = self.lstm(maps.flatten(1, 2).permute(2, 0, 1))[1][0][0]
        return last


class ImageCNN(Decoder):
    """The paper stacks the channels' images. Without `stacked`, each is an input map instead,
    so that the first convolution can compare electrodes. `lstm_units = 0` leaves out the LSTM.
    """

    def __init__(
        self,
        signal: Signal,
        *,
        stacked: bool,
        filters: Size,
        kernel: Annotated[list[Size], TWO],
        pool: Annotated[list[Size], TWO],
        batch_norm: bool,
        lstm_units: SizeOrZero,
        dense: Size,
        conv_dropout: Share,
        dropout: Share,
    ) -> None:
        super().__init__(signal)
        (height, width), (pool_height, pool_width) = kernel, pool
        rows = signal.shape[0]
        maps = 1 if stacked or not signal.frequencies else rows // signal.frequencies
        if rows // maps < pool_height**2:
            raise DataError(
                f"The image has {rows // maps} rows, and two pools of {pool_height} need "
                f"{pool_height**2}. Use more frequencies, or lower network.pool."
            )
        layers = OrderedDict[str, nn.Module](maps=AsMaps(maps))
        for index, inputs in enumerate((maps, filters), start=1):
            layers[f"block{index}"] = ConvPool(
                nn.Conv2d(inputs, filters, (height, width), padding=(height // 2, width // 2)),
                nn.BatchNorm2d(filters) if batch_norm else nn.Identity(),
                nn.ReLU(),
                nn.MaxPool2d((pool_height, pool_width)),
                Dropout(conv_dropout),
            )
        self.body = nn.Sequential(layers)
        values = output_width(self.body, signal.shape)
        if lstm_units:
            column = output_width(self.body, (rows, pool_width**2))
            self.body.add_module("lstm", ColumnLSTM(column, lstm_units))
        head = (nn.Flatten(), nn.Linear(lstm_units or values, dense), nn.ReLU(), Dropout(dropout))
        self.body.add_module("dense", nn.Sequential(*head))
        self.classifier = nn.Linear(dense, signal.classes)

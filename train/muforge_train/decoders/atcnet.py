"""ATCNet: convolutions, then attention and a temporal convolutional network on sliding windows.

Altaheri, Muhammad and Alsulaiman, "Physics-informed attention temporal convolutional network for
EEG-based motor imagery classification", IEEE Transactions on Industrial Informatics 19(2), 2023.
"""

from collections import OrderedDict

import torch
from torch import Tensor, nn

from muforge_train.decoders.base import (
    Decoder,
    Signal,
    WindowTooShortError,
    limit_norm,
    output_width,
)
from muforge_train.decoders.eeg_tcnet import LastStep, ResidualBlock
from muforge_train.decoders.filters import FreeTaps, SpatioTemporal, same_padding
from muforge_train.decoders.layers import Dropout
from muforge_train.decoders.wide_conv import WideConv
from muforge_train.settings import PositiveOrZero, Share, Size


class SelfAttention(nn.Module):
    """A layer norm and multi-head attention among the steps, beside a skip connection."""

    def __init__(
        self, maps: int, heads: int, head_size: int, weight_dropout: float, dropout: float
    ) -> None:
        super().__init__()
        self.heads, self.head_size = heads, head_size
        self.norm = nn.LayerNorm(maps, eps=1e-6)
        self.query, self.key, self.value = (nn.Linear(maps, heads * head_size) for _ in range(3))
        self.output = nn.Linear(heads * head_size, maps)
        self.weight_dropout, self.dropout = Dropout(weight_dropout), Dropout(dropout)

    def forward(self, maps: Tensor) -> Tensor:
        count, length = int(maps.shape[1]), int(maps.shape[3])
        steps = maps.reshape(-1, count, length).transpose(1, 2)
        normal = self.norm(steps)
        query, key, value = (
            layer(normal).view(-1, length, self.heads, self.head_size).transpose(1, 2)
            for layer in (self.query, self.key, self.value)
        )
        weights = torch.softmax(query @ key.transpose(2, 3) * self.head_size**-0.5, dim=-1)
        attended = (self.weight_dropout(weights) @ value).transpose(1, 2)
        change = self.output(attended.reshape(-1, length, self.heads * self.head_size))
        changed: Tensor = steps + self.dropout(change)
        return changed.transpose(1, 2).unsqueeze(2)


class SlidingWindows(nn.ModuleList):
    """Gives each branch the same number of steps, one later than the last, and joins the results.

    They are divided by their number, so that one dense layer on them is the mean of one on each.
    """

    def forward(self, maps: Tensor) -> Tensor:
        length = int(maps.shape[-1]) - len(self) + 1
        if length < 1:
            raise WindowTooShortError
        each = [branch(maps[..., start : start + length]) for start, branch in enumerate(self)]
        return torch.cat(each, dim=1) / len(self)


class ATCNet(Decoder):
    """`temporal_filters` and `depth` are the paper's F1 and D. Every window has its own weights.

    The first block is EEGNet's, and is without its first batch norm for the same reason.
    """

    def __init__(
        self,
        signal: Signal,
        *,
        temporal_filters: Size,
        temporal_taps: Size,
        depth: Size,
        first_pool: Size,
        conv_taps: Size,
        second_pool: Size,
        padded: bool,
        dropout: Share,
        windows: Size,
        heads: Size,
        head_size: Size,
        attention_dropout: Share,
        tcn_blocks: Size,
        tcn_filters: Size,
        tcn_taps: Size,
        tcn_dropout: Share,
        spatial_max_norm: PositiveOrZero,
        dense_max_norm: PositiveOrZero,
    ) -> None:
        super().__init__(signal)
        self.spatial_max_norm, self.dense_max_norm = spatial_max_norm, dense_max_norm
        self.tcn_filters, maps = tcn_filters, temporal_filters * depth

        def branch() -> nn.Sequential:
            attention = SelfAttention(maps, heads, head_size, attention_dropout, dropout)
            layers = OrderedDict[str, nn.Module](attention=attention)
            for index in range(tcn_blocks):
                inputs = tcn_filters if index else maps
                block = ResidualBlock(inputs, tcn_filters, tcn_taps, 2**index, tcn_dropout)
                layers[f"block{index + 1}"] = block
            layers["last"] = LastStep()
            return nn.Sequential(layers)

        taps = FreeTaps(temporal_filters, temporal_taps)
        layers = OrderedDict[str, nn.Module](
            padding=same_padding(temporal_taps, padded),
            filters=SpatioTemporal(signal.channels, taps, depth),
            norm1=nn.BatchNorm2d(maps),
            elu1=nn.ELU(),
            pool1=nn.AvgPool2d((1, first_pool)),
            dropout1=Dropout(dropout),
            padding2=same_padding(conv_taps, padded),
            conv=WideConv(maps, maps, conv_taps),
            norm2=nn.BatchNorm2d(maps),
            elu2=nn.ELU(),
            pool2=nn.AvgPool2d((1, second_pool)),
            dropout2=Dropout(dropout),
            windows=SlidingWindows(branch() for _ in range(windows)),
        )
        self.body = nn.Sequential(layers)
        self.classifier = nn.Linear(output_width(self.body, signal.shape), signal.classes)

    def constrain(self) -> None:
        limit_norm(self.get_parameter("body.filters.spatial.weight"), self.spatial_max_norm)
        limit_norm(self.classifier.weight.view(-1, self.tcn_filters), self.dense_max_norm)

"""EEG-TCNet: EEGNet's blocks, then a temporal convolutional network.

Ingolfsson et al., "EEG-TCNet: an accurate temporal convolutional network for embedded motor-imagery
brain-machine interfaces", IEEE SMC, 2020.
"""

from collections import OrderedDict

from torch import Tensor, nn
from torch.nn import functional

from muforge_train.decoders.base import Decoder, Signal, limit_norm, output_width
from muforge_train.decoders.eegnet import EEGNetBlocks
from muforge_train.decoders.layers import Dropout
from muforge_train.settings import (
    PositiveOrZero,
    Share,
    Size,
)


class ResidualBlock(nn.Module):
    """Two causal dilated convolutions beside a skip connection."""

    def __init__(self, inputs: int, maps: int, taps: int, dilation: int, dropout: float) -> None:
        super().__init__()
        self.convs = nn.Sequential()
        for width in (inputs, maps):
            self.convs.append(nn.ConstantPad1d(((taps - 1) * dilation, 0), 0.0))
            self.convs.append(nn.Conv2d(width, maps, (1, taps), dilation=(1, dilation)))
            self.convs.extend([nn.BatchNorm2d(maps), nn.ELU(), Dropout(dropout)])
        self.skip = nn.Identity() if inputs == maps else nn.Conv2d(inputs, maps, 1)

    def forward(self, maps: Tensor) -> Tensor:
        return functional.elu(self.convs(maps) + self.skip(maps))


class LastStep(nn.Module):
    def forward(self, maps: Tensor) -> Tensor:
        return maps[..., -1:].flatten(1)


class EEGTCNet(Decoder):
    """The classifier sees the last step, and through it 1 + 2(taps - 1)(2^blocks - 1) steps."""

    def __init__(
        self,
        signal: Signal,
        *,
        temporal_filters: Size,
        temporal_taps: Size,
        depth: Size,
        first_pool: Size,
        separable_taps: Size,
        second_pool: Size,
        padded: bool,
        dropout: Share,
        tcn_blocks: Size,
        tcn_filters: Size,
        tcn_taps: Size,
        tcn_dropout: Share,
        spatial_max_norm: PositiveOrZero,
        dense_max_norm: PositiveOrZero,
    ) -> None:
        super().__init__(signal)
        self.spatial_max_norm, self.dense_max_norm = spatial_max_norm, dense_max_norm
        front = EEGNetBlocks(
            signal.channels,
            temporal_filters=temporal_filters,
            temporal_taps=temporal_taps,
            depth=depth,
            first_pool=first_pool,
            separable_taps=separable_taps,
            second_pool=second_pool,
            padded=padded,
            dropout=dropout,
        )
        layers = OrderedDict[str, nn.Module](front=front)
        inputs = temporal_filters * depth
        for index in range(tcn_blocks):
            block = ResidualBlock(inputs, tcn_filters, tcn_taps, 2**index, tcn_dropout)
            layers[f"block{index + 1}"], inputs = block, tcn_filters
        layers["last"] = LastStep()
        self.body = nn.Sequential(layers)
        self.classifier = nn.Linear(output_width(self.body, signal.shape), signal.classes)

    def constrain(self) -> None:
        limit_norm(self.get_parameter("body.front.filters.spatial.weight"), self.spatial_max_norm)
        limit_norm(self.classifier.weight, self.dense_max_norm)

"""EEG-TCNet (Ingolfsson et al.): EEGNet's blocks, then a temporal convolutional network."""

from collections import OrderedDict
from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from muforge_train.decoders.base import Decoder, Signal, limit_norm, output_width
from muforge_train.decoders.eegnet import EEGNetBlocks
from muforge_train.decoders.layers import Dropout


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
        tcn_blocks: int,
        tcn_filters: int,
        tcn_taps: int,
        tcn_dropout: float,
        spatial_max_norm: float,
        dense_max_norm: float,
        **blocks: Any,
    ) -> None:
        super().__init__(signal)
        self.spatial_max_norm, self.dense_max_norm = spatial_max_norm, dense_max_norm
        layers = OrderedDict[str, nn.Module](front=EEGNetBlocks(signal.channels, **blocks))
        inputs = blocks["temporal_filters"] * blocks["depth"]
        for index in range(tcn_blocks):
            block = ResidualBlock(inputs, tcn_filters, tcn_taps, 2**index, tcn_dropout)
            layers[f"block{index + 1}"], inputs = block, tcn_filters
        layers["last"] = LastStep()
        self.body = nn.Sequential(layers)
        self.classifier = nn.Linear(output_width(self.body, signal.shape), signal.classes)

    def constrain(self) -> None:
        limit_norm(self.get_parameter("body.front.filters.spatial.weight"), self.spatial_max_norm)
        limit_norm(self.classifier.weight, self.dense_max_norm)

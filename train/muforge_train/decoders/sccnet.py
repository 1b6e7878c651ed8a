"""SCCNet: the log power of spatial, then spatio-temporal, components.

Wei, Koike-Akino and Wang, "Spatial component-wise convolutional network (SCCNet) for motor-imagery
EEG classification", 2019.
"""

from collections import OrderedDict

from torch import Tensor, nn

from muforge_train.decoders.base import Decoder, Signal, output_width
from muforge_train.decoders.filters import AsMaps, SpatialFilter, same_padding
from muforge_train.decoders.layers import Dropout, Log, Square
from muforge_train.settings import (
    Positive,
    PositiveOrZero,
    Share,
    Size,
    SizeOrZero,
)


class SCCNet(Decoder):
    """The paper gives no stride for its pool and no logarithm after it; both are braindecode's.

    `spatial_filters` and `spatial_taps` are the paper's Nu and Nt. A filter count of 0 means
    one per channel. The convolutions have no bias, since a batch norm follows each.
    """

    def __init__(
        self,
        signal: Signal,
        *,
        spatial_filters: SizeOrZero,
        spatial_taps: Size,
        mixed_filters: SizeOrZero,
        temporal_s: Positive,
        pool_s: Positive,
        stride_s: Positive,
        padded: bool,
        log_floor: Positive,
        dropout: Share,
        conv_l2: PositiveOrZero,
    ) -> None:
        super().__init__(signal)
        self.conv_l2 = conv_l2
        components = spatial_filters or signal.channels
        maps, taps = mixed_filters or signal.channels, signal.samples(temporal_s)
        spatial: nn.Module = SpatialFilter(signal.channels, components)
        if spatial_taps > 1:
            conv = nn.Conv2d(1, components, (signal.channels, spatial_taps), bias=False)
            spatial = nn.Sequential(AsMaps(), conv)
        layers = OrderedDict[str, nn.Module](
            spatial=spatial,
            norm1=nn.BatchNorm2d(components),
            padding=same_padding(taps, padded),
            temporal=nn.Conv2d(components, maps, (1, taps), bias=False),
            norm2=nn.BatchNorm2d(maps),
            square=Square(),
            dropout=Dropout(dropout),
            pool=nn.AvgPool2d((1, signal.samples(pool_s)), (1, signal.samples(stride_s))),
            log=Log(log_floor),
            flatten=nn.Flatten(),
        )
        self.body = nn.Sequential(layers)
        self.classifier = nn.Linear(output_width(self.body, signal.shape), signal.classes)

    def loss(self, windows: Tensor, labels: Tensor, phase: str) -> tuple[Tensor, Tensor]:
        loss, logits = super().loss(windows, labels, phase)
        kernels = [weight for weight in self.body.parameters() if weight.ndim > 1]
        return loss + self.conv_l2 * sum(kernel.square().sum() for kernel in kernels), logits

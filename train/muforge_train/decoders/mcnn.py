"""MCNN: CNNs of several depths, trained alone and then fused by an MLP.

Amin et al., "Deep learning for EEG motor imagery classification based on multi-layer CNNs feature
fusion", Future Generation Computer Systems 101, 2019.
"""

from typing import Annotated, Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from muforge_train.decoders.base import Decoder, Signal, output_width
from muforge_train.decoders.deep import conv_pool_blocks
from muforge_train.decoders.layers import Dropout
from muforge_train.errors import DataError
from muforge_train.settings import (
    SOME,
    Share,
    Size,
    Sizes,
)


class MCNN(Decoder):
    """The paper's table gives two spatial kernels as 11 x 22, which is read here as 1 x 22.

    The later convolutions are padded: otherwise the deepest CNN runs out of samples on the
    paper's own window. In the first phase the CNNs see the same batches, but share no weight.
    """

    phases = ("branches", "fusion")

    def __init__(
        self,
        signal: Signal,
        *,
        filters: Annotated[list[Sizes], SOME],
        temporal_taps: Sizes,
        conv_stride: Size,
        first_pool: Size,
        taps: Size,
        pool: Size,
        dropout: Share,
        dense: Size,
        fusion: Size,
        fusion_dropout: Share,
    ) -> None:
        super().__init__(signal)
        if len(filters) != len(temporal_taps):
            raise DataError("network.filters and network.temporal_taps need an entry per CNN each.")
        self.branches = nn.ModuleList()
        for widths, first_taps in zip(filters, temporal_taps, strict=True):
            cnn = conv_pool_blocks(
                signal.channels,
                filters=widths,
                temporal_taps=first_taps,
                conv_stride=conv_stride,
                first_pool=first_pool,
                taps=taps,
                pool=pool,
                padded=True,
                dropout=dropout,
            )
            cnn.extend([nn.Linear(output_width(cnn, signal.shape), dense), nn.ELU()])
            self.branches.append(cnn)
        self.heads = nn.ModuleList(nn.Linear(dense, signal.classes) for _ in filters)
        self.body = nn.Sequential()
        for inputs in (dense * len(filters), fusion):
            self.body.extend([nn.Linear(inputs, fusion), nn.ELU(), Dropout(fusion_dropout)])
        self.classifier = nn.Linear(fusion, signal.classes)

    def features(self, windows: Tensor) -> Tensor:
        with torch.no_grad():  # the CNNs learn through their own heads only
            joined = torch.cat([cnn(windows) for cnn in self.branches], dim=1)
        return super().features(joined)

    def begin(self, phase: str) -> None:
        self.train()
        self.branches.train(phase == "branches")

    def parameter_groups(self, phase: str) -> list[dict[str, Any]]:
        parts = (self.branches, self.heads) if phase == "branches" else (self.body, self.classifier)
        return [{"params": list(part.parameters())} for part in parts]

    def loss(self, windows: Tensor, labels: Tensor, phase: str) -> tuple[Tensor, Tensor]:
        if phase == "fusion":
            return super().loss(windows, labels, phase)
        each = [head(cnn(windows)) for cnn, head in zip(self.branches, self.heads, strict=True)]
        loss = torch.stack([functional.cross_entropy(logits, labels) for logits in each]).sum()
        return loss, torch.stack(each).mean(dim=0)

"""MCNN (Amin et al.): CNNs of several depths, trained alone and then fused by an MLP."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from muforge_train.decoders.base import Decoder, Signal, output_width
from muforge_train.decoders.deep import conv_pool_blocks
from muforge_train.decoders.layers import Dropout
from muforge_train.errors import DataError


class MCNN(Decoder):
    """The paper's table gives two spatial kernels as 11 x 22, which is read here as 1 x 22.

    The later convolutions are padded: otherwise the deepest CNN runs out of samples on the
    paper's own window. In the first stage the CNNs see the same batches, but share no weight.
    """

    stages = ("branches", "fusion")

    def __init__(
        self,
        signal: Signal,
        *,
        filters: list[list[int]],
        temporal_taps: list[int],
        dense: int,
        fusion: int,
        fusion_dropout: float,
        **blocks: Any,
    ) -> None:
        super().__init__(signal)
        if len(filters) != len(temporal_taps):
            raise DataError("network.filters and network.temporal_taps need an entry per CNN each.")
        self.branches = nn.ModuleList()
        for widths, taps in zip(filters, temporal_taps, strict=True):
            cnn = conv_pool_blocks(
                signal.channels, filters=widths, temporal_taps=taps, padded=True, **blocks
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

    def begin(self, stage: str) -> None:
        self.train()
        self.branches.train(stage == "branches")

    def parameter_groups(self, stage: str) -> list[dict[str, Any]]:
        parts = (self.branches, self.heads) if stage == "branches" else (self.body, self.classifier)
        return [{"params": list(part.parameters())} for part in parts]

    def loss(self, windows: Tensor, labels: Tensor, stage: str) -> tuple[Tensor, Tensor]:
        if stage == "fusion":
            return super().loss(windows, labels, stage)
        each = [head(cnn(windows)) for cnn, head in zip(self.branches, self.heads, strict=True)]
        loss = torch.stack([functional.cross_entropy(logits, labels) for logits in each]).sum()
        return loss, torch.stack(each).mean(dim=0)

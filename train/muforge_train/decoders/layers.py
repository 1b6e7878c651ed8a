"""Small layers that several decoders share. Maps are (trials, maps, height, samples)."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class Dropout(nn.Module):
    """Dropout from uniform noise, which a CPU draws twice as fast as PyTorch's Bernoulli mask."""

    def __init__(self, share: float) -> None:
        super().__init__()
        self.share = share

    def forward(self, values: Tensor) -> Tensor:
        if not self.training or not self.share:
            return values
        return values * torch.rand_like(values).ge_(self.share).div_(1 - self.share)


class Square(nn.Module):
    def forward(self, values: Tensor) -> Tensor:
        return values * values


class Log(nn.Module):
    """The logarithm of a power, which a small floor keeps finite."""

    def __init__(self, floor: float) -> None:
        super().__init__()
        self.floor = floor

    def forward(self, power: Tensor) -> Tensor:
        return torch.log(power + self.floor)


class MeanOverTime(nn.Module):
    def forward(self, maps: Tensor) -> Tensor:
        return maps.mean(dim=-1, keepdim=True)


class LayerNorm(nn.Module):
    """Layer normalisation with one gain and one bias per map.

    It averages over the whole sample, or else across the maps at each position.
    """

    def __init__(self, maps: int, whole_sample: bool) -> None:
        super().__init__()
        self.whole_sample = whole_sample
        self.gain = nn.Parameter(torch.ones(maps))
        self.bias = nn.Parameter(torch.zeros(maps))

    def forward(self, maps: Tensor) -> Tensor:
        if not self.whole_sample:
            last = maps.permute(0, 2, 3, 1)
            last = functional.layer_norm(last, [len(self.gain)], self.gain, self.bias)
            return last.permute(0, 3, 1, 2)
        normal = functional.layer_norm(maps, [int(size) for size in maps.shape[1:]])
        return normal * self.gain[:, None, None] + self.bias[:, None, None]

"""The linear filters that decoders start with, in the forms that train fastest.

A layer here has a method `as_convolutions`, which gives the same function as ordinary convolutions
with constant weights. That is what gets exported. Maps are (trials, maps, height, samples).
"""

import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn
from torch.nn import functional

from muforge_train.decoders.base import Taps, WindowTooShortError


def uniform_weights(*shape: int) -> nn.Parameter:
    """Return weights drawn as PyTorch draws a convolution's; the first axis is the outputs."""
    bound = math.prod(shape[1:]) ** -0.5
    return nn.Parameter(torch.empty(shape).uniform_(-bound, bound))


def constant_conv(weight: Tensor, groups: int = 1, stride: int = 1) -> nn.Conv2d:
    """Return an unpadded convolution with these weights and no bias."""
    outputs, inputs, height, width = weight.shape
    conv = nn.Conv2d(
        inputs * groups, outputs, (height, width), (1, stride), groups=groups, bias=False
    )
    conv.weight = nn.Parameter(weight.detach().clone())
    return conv


class AsMaps(nn.Module):
    """Shares out the rows of (trials, rows, samples) among maps: (trials, maps, rows, samples)."""

    def __init__(self, maps: int = 1) -> None:
        super().__init__()
        self.maps = maps

    def forward(self, rows: Tensor) -> Tensor:
        return rows.reshape(-1, self.maps, int(rows.shape[1]) // self.maps, int(rows.shape[2]))


def same_padding(taps: int, padded: bool = True) -> nn.Module:
    """Return the zero padding in time that keeps a convolution's length, or no padding."""
    return nn.ConstantPad1d(((taps - 1) // 2, taps // 2), 0.0) if padded else nn.Identity()


class FreeTaps(Taps):
    """Filters whose every tap is learned."""

    def __init__(self, filters: int, taps: int) -> None:
        super().__init__(filters, taps)
        self.weight = uniform_weights(filters, taps)

    def forward(self) -> Tensor:
        return self.weight


class SincTaps(Taps):
    """Band-passes of unit gain with two learned cut-offs each, held in cycles per sample.

    With `by_width` the second number is the band's width rather than its upper edge.
    """

    def __init__(
        self, first_hz: Tensor, second_hz: Tensor, taps: int, sfreq: float, by_width: bool = False
    ) -> None:
        super().__init__(len(first_hz), taps)
        self.sfreq, self.by_width = sfreq, by_width
        self.cutoffs = nn.Parameter(torch.stack([first_hz, second_hz], dim=1) / sfreq)

    def edges(self) -> Tensor:
        """Return (filters, 2): each band's lower and upper edge, in cycles per sample."""
        first, second = self.cutoffs.unbind(1)
        width = second if self.by_width else second - first
        return torch.stack([first.abs(), first.abs() + width.abs()], dim=1).clamp(max=0.5)

    def bands_hz(self) -> Tensor:
        """Return the edges in hertz."""
        return self.edges().detach() * self.sfreq

    def forward(self) -> Tensor:
        device = self.cutoffs.device
        time = torch.arange(self.taps, device=device) - (self.taps - 1) / 2
        edges = self.edges()[..., None]
        low_passes = 2 * edges * torch.sinc(2 * edges * time)
        window = torch.hamming_window(self.taps, periodic=False, device=device)
        return (low_passes[:, 1] - low_passes[:, 0]) * window


class ChannelWeights(nn.Module):
    """A layer whose `weight` has the electrodes on axis 1, so they can be matched by name."""

    weight: Tensor


class SpatialFilter(ChannelWeights):
    """Weighted sums of the channels: (trials, channels, samples) to (trials, maps, 1, samples)."""

    def __init__(self, channels: int, maps: int, learned: bool = True) -> None:
        super().__init__()
        self.weight = uniform_weights(maps, channels).requires_grad_(learned)

    def forward(self, windows: Tensor) -> Tensor:
        return torch.bmm(self.weight.expand(len(windows), -1, -1), windows).unsqueeze(2)

    def as_convolutions(self) -> nn.Module:
        return nn.Sequential(AsMaps(), constant_conv(self.weight[:, None, :, None]))


def _spectrum(signals: Tensor, samples: int) -> Tensor:
    """Return an FFT long enough that no unpadded output of `samples` inputs wraps around."""
    spectrum: Tensor = torch.fft.rfft(signals, 2 * next_fast_len((samples + 1) // 2, real=True))
    return spectrum


def _correlate(spectrum: Tensor, taps: Tensor, samples: int) -> Tensor:
    """Return the unpadded correlation of signals, given as their spectrum, with taps."""
    if samples < taps.shape[-1]:
        raise WindowTooShortError
    product = spectrum * _spectrum(taps, samples).conj()
    filtered: Tensor = torch.fft.irfft(product)[..., : samples - taps.shape[-1] + 1]
    return filtered.contiguous()


class TemporalFilter(nn.Module):
    """An unpadded convolution in time by FFT: a filter per map, or every filter on one map."""

    def __init__(self, taps: Taps, per_map: bool, stride: int = 1) -> None:
        super().__init__()
        self.taps, self.per_map, self.stride = taps, per_map, stride

    def forward(self, maps: Tensor) -> Tensor:
        samples = maps.shape[-1]
        filtered = _correlate(_spectrum(maps, samples), self.taps()[:, None], samples)
        return filtered[..., :: self.stride]

    def as_convolutions(self) -> nn.Module:
        groups = self.taps.filters if self.per_map else 1
        return constant_conv(self.taps()[:, None, None], groups, self.stride)


class SpatioTemporal(nn.Module):
    """EEGNet's temporal filters and its `depth` spatial filters after each, unpadded.

    Both are linear, so the spatial ones go first and far fewer signals are filtered. They are
    applied to the input's spectrum, which needs no gradient, and that saves two FFTs of four.
    """

    def __init__(self, channels: int, taps: Taps, depth: int) -> None:
        super().__init__()
        self.taps, self.depth = taps, depth
        self.spatial = SpatialFilter(channels, taps.filters * depth)

    def _taps_per_map(self) -> Tensor:
        taps: Tensor = self.taps()
        return taps.repeat_interleave(self.depth, dim=0)[:, None]

    def forward(self, windows: Tensor) -> Tensor:
        samples = windows.shape[-1]
        mixed = self.spatial(torch.view_as_real(_spectrum(windows, samples)).flatten(2))
        spectrum = torch.view_as_complex(mixed.unflatten(-1, (-1, 2)))
        return _correlate(spectrum, self._taps_per_map(), samples)

    def as_convolutions(self) -> nn.Module:
        taps = self._taps_per_map()[:, None]
        return nn.Sequential(self.spatial.as_convolutions(), constant_conv(taps, groups=len(taps)))


class FactoredConv(ChannelWeights):
    """A temporal convolution, then a spatial one over all its maps, run as one convolution.

    The merged kernel is the sum over temporal filters of spatial weight times tap.
    """

    def __init__(self, channels: int, maps: int, taps: int, stride: int = 1) -> None:
        super().__init__()
        self.taps, self.stride = FreeTaps(maps, taps), stride
        self.weight = uniform_weights(maps, channels, maps)

    def _kernel(self) -> Tensor:
        kernel: Tensor = self.weight @ self.taps()
        return kernel[:, None]

    def forward(self, windows: Tensor) -> Tensor:
        return functional.conv2d(windows[:, None], self._kernel(), stride=(1, self.stride))

    def as_convolutions(self) -> nn.Module:
        return nn.Sequential(AsMaps(), constant_conv(self._kernel(), stride=self.stride))

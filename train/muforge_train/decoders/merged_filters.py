"""SHNN's widest layers in the form that trains fastest.

Its band filters, their gates and the temporal convolution are all linear in the signal. For one
trial they are one FIR filter per map, whose input needs no gradient. The batch norm after them
becomes that filter's gain and bias, as the mean and variance of a filter's output follow from
those of its input. A frame is the run of samples that gives one output.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

_VALUES_IN_CACHE = 2**20


def mean_frame(signals: Tensor, taps: int) -> Tensor:
    """Return the mean of each trial's frames over rows and time, as (trials, taps)."""
    return signals.mean(dim=1).unfold(1, signals.shape[2] - taps + 1, 1).mean(dim=2)


def merge_kernels(band_taps: Tensor, gates: Tensor, weight: Tensor) -> Tensor:
    """Return (trials, taps, maps), of band filters, their gates and a convolution over them.

    Those are given as (bands, taps), (trials, bands) and (maps, bands, 1, taps).
    """
    reach = weight.shape[-1] - 1
    frames = functional.pad(band_taps, (reach, reach)).unfold(1, reach + 1, 1)
    per_band = frames.flip(2) @ weight[:, :, 0].permute(1, 2, 0)
    return torch.einsum("nb,btm->ntm", gates, per_band)


def filter_and_mix(
    signals: Tensor, kernels: Tensor, norm: nn.BatchNorm2d, spatial: nn.Conv2d, pool: nn.Module
) -> Tensor:
    """Return pool(spatial(relu(norm(each trial's rows through its own kernels))))."""
    (_, rows, samples), (_, taps, maps) = signals.shape, kernels.shape
    mean, variance = _statistics(signals, kernels, norm)
    gain = norm.weight * torch.rsqrt(variance + norm.eps)
    kernels, bias = kernels * gain, norm.bias - mean * gain
    mix = spatial.weight.permute(0, 2, 1, 3).flatten(1)
    few, pooled = max(1, _VALUES_IN_CACHE // (rows * samples * maps)), []
    for some, their_kernels in zip(*(torch.split(t, few) for t in (signals, kernels)), strict=True):
        frames = some.unfold(2, taps, 1).transpose(1, 2).flatten(1, 2)
        active = torch.baddbmm(bias, frames, their_kernels).relu_()
        mixed = functional.linear(active.view(len(some), 1, -1, rows * maps), mix)
        pooled.append(pool(mixed.permute(0, 3, 1, 2)))
    assert spatial.bias is not None
    return torch.cat(pooled) + spatial.bias[:, None, None]


def _statistics(signals: Tensor, kernels: Tensor, norm: nn.BatchNorm2d) -> tuple[Tensor, Tensor]:
    """Return the mean and variance that the norm would use, and update its running ones.

    They are found in float64, because the signals may hold far more power than the kernels pass.
    """
    running_mean, running_variance = norm.get_buffer("running_mean"), norm.get_buffer("running_var")
    if not norm.training:
        return running_mean, running_variance
    trials, rows, samples = signals.shape
    signals, precise, taps = signals.double(), kernels.double(), kernels.shape[1]
    count = trials * rows * (samples - taps + 1)
    mean = mean_frame(signals, taps).flatten() @ precise.flatten(0, 1) / trials
    power = (_frame_products(signals, taps) @ precise * precise).sum(dim=(0, 1)) / count
    mean, variance = mean.to(kernels.dtype), (power - mean**2).clamp(min=0).to(kernels.dtype)
    assert norm.momentum is not None
    running_mean.lerp_(mean.detach(), norm.momentum)
    running_variance.lerp_(variance.detach() * count / (count - 1), norm.momentum)
    norm.get_buffer("num_batches_tracked").add_(1)
    return mean, variance


def _frame_products(signals: Tensor, taps: int) -> Tensor:
    """Return (trials, taps, taps): the sum of the outer products of each trial's frames.

    Entry (i + 1, j + 1) is entry (i, j) with a product more at the end and one fewer at the start.
    """
    outputs = signals.shape[2] - taps + 1
    spectra = (
        torch.fft.rfft(signals) * torch.fft.rfft(signals[..., :outputs], signals.shape[2]).conj()
    )
    first_row = torch.fft.irfft(spectra.sum(dim=1), signals.shape[2])[:, :taps]
    start, end = signals[..., : taps - 1], signals[..., outputs:]
    products = signals.new_empty(len(signals), taps, taps)
    products[:, 0] = products[:, :, 0] = first_row
    products[:, 1:, 1:] = end.mT @ end - start.mT @ start
    for row in range(1, taps):
        products[:, row, 1:] += products[:, row - 1, :-1]
    return products

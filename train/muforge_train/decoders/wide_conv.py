"""A convolution in time over many maps, which trains by overlap-save."""

from functools import cache

import torch
from torch import Tensor, nn
from torch.nn import functional

from muforge_train.decoders.filters import constant_conv

# Below any of these, the transforms cost more than they save.
_FEWEST_MAPS, _FEWEST_TAPS, _FEWEST_OUTPUTS = 24, 8, 1500
_BLOCK_PER_TAP = 3


class WideConv(nn.Conv2d):
    """Unpadded and without bias, on (trials, maps, 1, samples).

    In the spectrum of a short block, all the taps are one complex product. That takes a third of
    the multiplications, and they form a few large matrix products.
    """

    def __init__(self, inputs: int, maps: int, taps: int) -> None:
        super().__init__(inputs, maps, (1, taps), bias=False)

    def forward(self, input: Tensor) -> Tensor:
        _, inputs, _, taps = self.weight.shape
        outputs = len(input) * (input.shape[-1] - taps + 1)
        pays = inputs >= _FEWEST_MAPS and taps >= _FEWEST_TAPS and outputs >= _FEWEST_OUTPUTS
        if pays and input.is_cpu:
            return overlap_save(input, self.weight)
        return super().forward(input)

    def as_convolutions(self) -> nn.Module:
        return constant_conv(self.weight)


def overlap_save(maps: Tensor, weight: Tensor) -> Tensor:
    """Return `conv2d(maps, weight)`, where both have one row."""
    count, inputs, _, taps = weight.shape
    to_bins, to_products, to_samples = _transforms(taps, maps.dtype)
    block, hop, outputs = to_bins.shape[1], to_samples.shape[1], maps.shape[-1] - taps + 1
    blocks = functional.pad(maps[:, :, 0].transpose(0, 1), (0, -outputs % hop)).unfold(
        2, block, hop
    )
    spectra = (to_bins @ blocks.reshape(-1, block).T).view(len(to_products), 2 * inputs, -1)
    products = (to_products @ weight.reshape(-1, taps).T).view(-1, 2, 2, count, inputs)
    filtered = products.transpose(2, 3).reshape(-1, 2 * count, 2 * inputs) @ spectra
    samples = filtered.view(len(to_samples), -1).T @ to_samples
    return samples.view(count, len(maps), 1, -1)[..., :outputs].transpose(0, 1).contiguous()


@cache
def _transforms(taps: int, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """Return Fourier transforms as real matrices, in which a bin is a real and an imaginary part.

    The first takes a block to its bins. The second takes taps to a 2 x 2 matrix for each bin,
    which multiplies by the conjugate of their response. The third takes bins to those samples
    that have not wrapped around.
    """
    block = _BLOCK_PER_TAP * taps
    forward = torch.view_as_real(torch.fft.rfft(torch.eye(block, dtype=dtype)))
    real, imaginary = forward[:taps].permute(2, 1, 0)
    products = torch.stack([real, imaginary, -imaginary, real], dim=1)
    parts = torch.eye(forward[0].numel(), dtype=dtype).view(-1, *forward[0].shape)
    inverse = torch.fft.irfft(torch.view_as_complex(parts), block)[:, : block - taps + 1]
    return forward.flatten(1).T.contiguous(), products, inverse.contiguous()

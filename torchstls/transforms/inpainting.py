"""Fill the pixels that are not `valid`, which may hold NaN. Each way costs more than the one before it."""

import torch
from torch import Tensor

from torchstls._tensors import known_true, space
from torchstls.numerics.krylov import conjugate_gradients
from torchstls.transforms.pyramid import box_filter, downsample, upsample, windows

_SMOOTHING_STEPS = 12
"""They settle holes a few pixels wide."""


def fill_with_mean(x: Tensor, valid: Tensor, ndim: int) -> Tensor:
    """With each channel's mean, which is enough where a solver gives those pixels no weight."""
    axes = space(ndim)
    valid = valid.expand_as(x)
    mean = torch.where(valid, x, 0).sum(axes, True) / valid.sum(axes, True).clamp_min(1)
    return torch.where(valid, x, mean)


def inpaint(
    x: Tensor, valid: Tensor | None, ndim: int, *, smooth: bool = False, wait: bool = False
) -> Tensor:
    """With the mean of the nearest valid pixels, or if `smooth` on a thin plate through them.

    Measurements need the plate. To them a cruder fill looks like a wrong PSF, or like a defect.
    With `wait`, a device is read to see whether there is any hole.
    """
    if valid is None or known_true(valid, wait=wait):
        return x
    x = torch.where(valid, x, _push_pull(torch.where(valid, x, 0), valid.to(x.dtype).expand_as(x), ndim))
    if not smooth:
        return x

    def bending(x: Tensor) -> Tensor:
        return _laplacian(_laplacian(x, ndim), ndim).masked_fill(valid, 0)

    return x - conjugate_gradients(bending, bending(x), torch.clone, _SMOOTHING_STEPS, ndim - 1, wait=False)


def _laplacian(x: Tensor, ndim: int) -> Tensor:
    return sum(windows(x, 1, axis).sum(-1) for axis in space(ndim)) - 3 * ndim * x


def _push_pull(sums: Tensor, weights: Tensor, ndim: int) -> Tensor:
    """Weighted means of the neighbours, which fall back on a coarser level where they have little weight."""
    shape = tuple(sums.shape[-ndim:])
    both = torch.stack([sums, weights])
    if max(shape) <= 4:
        sums, weights = both.mean(space(ndim), keepdim=True)
        return (sums / (weights + 1e-12)).expand(*sums.shape[:-ndim], *shape)
    coarse_sums, coarse_weights = downsample(both, 4, ndim)
    coarse = upsample(_push_pull(coarse_sums, coarse_weights, ndim), 4, shape)
    sums, weights = box_filter(both, ndim)
    return (sums + 1e-3 * coarse) / (weights + 1e-3)

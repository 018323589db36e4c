"""The frame that a PSF's light needs, and a change of frame that keeps its centre."""

import torch
from torch import Tensor

from torchstls._tensors import Shape, space
from torchstls.transforms.padding import extend


def resized(psf: Tensor, size: Shape) -> Tensor:
    before = tuple(n // 2 - k // 2 for n, k in zip(size, psf.shape[-len(size) :], strict=True))
    return extend(psf, before, size, "zero")


def lit_size(psf: Tensor, share: float) -> Shape:
    """The least size, up to its own, for one PSF's taps above this share of its peak. It reads the PSF."""
    lit = (psf.abs() > share * psf.abs().max()).to(psf)
    return tuple(support(lit[None], lit.new_zeros(()))[1][0].tolist())


def support(light: Tensor, loss: Tensor, margin: int = 0) -> tuple[Tensor, Tensor]:
    """Where each PSF in a stack has its light, leaving out no more than `loss` on each side.

    Returns a mask of that box with a `margin`, and the least size (N, ndim) about the centre that holds the
    box without one, up to the frame's size.
    """
    mask, extent = torch.ones_like(light, dtype=torch.bool), []
    for axis in space(light.ndim - 1):
        n, others = light.shape[axis], [other for other in space(light.ndim - 1) if other != axis]
        profile = light.sum(others, keepdim=True) if others else light
        sums = torch.stack([profile, profile.flip(axis)]).cumsum(axis)
        before, after = (sums <= loss).sum(axis, keepdim=True)
        index = torch.arange(n, device=light.device).view(n, *[1] * (-1 - axis))
        mask = mask & (index >= before - margin) & (index < n + margin - after)
        reach = (n // 2 - before).maximum((n - 1) // 2 - after)
        extent.append((2 * reach + 1).clamp(1, n).flatten())
    return mask, torch.stack(extent, 1)

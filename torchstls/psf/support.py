"""Change the size of a PSF's frame, and keep its centre."""

import torch
from torch import Tensor

from torchstls._tensors import Shape
from torchstls.transforms.padding import extend


def resized(psf: Tensor, size: Shape) -> Tensor:
    before = tuple(n // 2 - k // 2 for n, k in zip(size, psf.shape[-len(size) :], strict=True))
    return extend(psf, before, size, "zero")


def lit_size(psf: Tensor, share: float, margin: int = 0) -> Shape:
    """The least size, up to the PSF's own, for the taps above this share of the peak, and a `margin`."""
    return _size(psf.abs() > share * psf.abs().max(), 0, margin)


def holding_size(psf: Tensor, share: float, margin: int = 0) -> Shape:
    """The least size, up to the PSF's own, that holds this share of its light and has `margin` to spare."""
    return _size(psf, (1 - share) * psf.sum() / psf.ndim, margin)


def _size(light: Tensor, loss: Tensor | float, margin: int) -> Shape:
    """The size that leaves out no more than `loss` along each axis."""
    size = []
    for axis, n in enumerate(light.shape):
        profile = light.movedim(axis, 0).reshape(n, -1).sum(1)
        distances, order = (torch.arange(n, device=light.device) - n // 2).abs().sort(descending=True)
        kept = distances[profile[order].cumsum(0) > loss]
        size.append(min(2 * (int(kept[0]) + margin) + 1, n) if len(kept) else n)
    return tuple(size)

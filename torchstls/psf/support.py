"""Change the size of a PSF's frame, and keep its centre."""

from torch import Tensor

from torchstls._tensors import Shape, space
from torchstls.transforms.padding import extend


def resized(psf: Tensor, size: Shape) -> Tensor:
    before = tuple(n // 2 - k // 2 for n, k in zip(size, psf.shape[-len(size) :], strict=True))
    return extend(psf, before, size, "zero")


def lit_size(psf: Tensor, ndim: int, floor: Tensor | float = 0.0, margin: int = 0) -> Shape:
    """The least size, up to the PSF's own, that holds the taps above `floor` and `margin` more on each side."""
    lit, size = psf.abs() > floor + 1e-7 * psf.abs().max(), []
    for axis in space(ndim):
        n = psf.shape[axis]
        offsets = lit.movedim(axis, -1).reshape(-1, n).any(0).nonzero() - n // 2
        size.append(min(2 * (int(offsets.abs().max()) + margin) + 1, n) if len(offsets) else n)
    return tuple(size)

"""Local means and interpolation by blocks, in one to three dimensions. Blocks start at the first pixel."""

from torch import Tensor
from torch.nn import functional

from torchstls._tensors import Shape, is_launched, space
from torchstls.transforms.padding import extend


def blocks(x: Tensor, side: int, ndim: int) -> Tensor:
    """(..., *blocks, pixels in a block), with the last blocks filled by mirroring."""
    x = _in_whole_blocks(x, side, ndim)
    for _ in range(ndim):
        x = x.unfold(-ndim, side, side)
    return x.flatten(-ndim)


def downsample(x: Tensor, side: int, ndim: int) -> Tensor:
    """The mean of each block."""
    x = _in_whole_blocks(x, side, ndim)
    for axis in space(ndim):
        x = x.unflatten(axis, (-1, side)).mean(axis)
    return x


def _in_whole_blocks(x: Tensor, side: int, ndim: int) -> Tensor:
    return extend(x, (0,) * ndim, tuple(-(-n // side) * side for n in x.shape[-ndim:]), "reflexive")


def upsample(x: Tensor, side: int, shape: Shape) -> Tensor:
    """Values at the centres of blocks, interpolated linearly to the pixels."""
    ndim = len(shape)
    flat = x.reshape(-1, 1, *x.shape[-ndim:])
    mode = ("linear", "bilinear", "trilinear")[ndim - 1]
    fine = functional.interpolate(flat, scale_factor=float(side), mode=mode)
    return extend(fine, (0,) * ndim, shape, "zero").reshape(*x.shape[:-ndim], *shape)


def windows(x: Tensor, reach: int, axis: int) -> Tensor:
    """Each value's neighbours out to `reach` along `axis`, mirrored at the ends, along a new last axis."""
    before = (reach, *[0] * (-1 - axis))
    shape = (x.shape[axis] + 2 * reach, *x.shape[x.ndim + axis + 1 :])
    return extend(x, before, shape, "reflexive").unfold(axis, 2 * reach + 1, 1)


def box_filter(x: Tensor, ndim: int, times: int = 1) -> Tensor:
    """The mean of three neighbours along each axis, so many `times`."""
    x = extend(x, (times,) * ndim, tuple(n + 2 * times for n in x.shape[-ndim:]), "reflexive")
    for axis in space(ndim) * times:
        triples = x.unfold(axis, 3, 1)
        if is_launched(x):
            x = triples.sum(-1)
        else:
            left, middle, right = triples.unbind(-1)
            x = (left + middle).add_(right)
    return x.div_(3 ** (ndim * times))

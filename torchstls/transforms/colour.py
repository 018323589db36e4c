"""Orthonormal colour axes, along which a photograph's detail lies almost wholly in the first channel."""

import torch
from torch import Tensor

from torchstls._tensors import constant, root, tiny
from torchstls.transforms.pyramid import downsample

_LUMINANCE = (0.299, 0.587, 0.114)
"""From ITU-R BT.601, which JPEG follows."""
_BLOCK = 4
_GREYEST = 0.02
"""No colour is taken to have less than this share of the contrast, which noise would hide."""


def luminance(x: Tensor, ndim: int) -> Tensor:
    """One channel for (..., channels, *space): a JPEG's own for an RGB picture, or else their mean."""
    if ndim != 2 or x.shape[-3] != 3:
        return x.mean(-ndim - 1, True)
    return (x * x.new_tensor(_LUMINANCE)[:, None, None]).sum(-3, True)


@constant
def opponent(like: Tensor, channels: int) -> Tensor:
    """The matrix whose columns are grey, red against blue, and green against both; for one channel, 1."""
    if channels != 3:
        return torch.eye(channels, dtype=like.dtype, device=like.device)
    axes = torch.tensor([[1, 1, -1], [1, 0, 2], [1, -1, -1]], dtype=like.dtype, device=like.device)
    return axes / axes.norm(dim=0)


def palette_of(x: Tensor, deviation: Tensor | float = 0.0) -> Tensor:
    """The covariance (images, 3, 3), with trace 1, of the colours at the edges of (images, ..., 3, h, w).

    Blocks are averaged first, so that a blur matters little, and the share of white noise is taken away.
    """
    coarse = downsample(x, _BLOCK, 2).movedim(-3, 1)
    slopes = torch.cat([coarse.diff(dim=axis).flatten(2) for axis in (-2, -1)], -1)
    count = max(slopes.shape[-1], 1)
    covariance = slopes @ slopes.mT / count
    noise = 2 * (deviation / _BLOCK) ** 2 * torch.eye(3, dtype=x.dtype, device=x.device)
    trace = slopes.square().sum((1, 2), True) / count
    return (covariance - noise) / (trace + tiny(x))


def principal_colours(palette: Tensor) -> tuple[Tensor, Tensor]:
    """The orthonormal axes of a palette, as columns; and the contrast along each over that along the first.

    A few power steps from the opponent colours have a smooth derivative, which an eigensolver lacks at ties.
    """
    usual = opponent(palette, 3)
    matrix = palette + 1e-3 * _usual_palette(palette)
    axes: list[Tensor] = []
    for axis in usual.unbind(1)[:2]:
        axis = axis.expand(palette.shape[0], 3)
        for _ in range(3):
            axis = (matrix @ axis[..., None])[..., 0] + 1e-4 * axis
            for known in axes:
                axis = axis - known * (known * axis).sum(-1, keepdim=True)
            axis = axis / root(axis.square().sum(-1, keepdim=True))
        axes.append(axis)
    basis = torch.stack([*axes, torch.linalg.cross(*axes)], -1)
    variances = (basis * (matrix @ basis)).sum(-2)
    return basis, (variances / variances[:, :1].clamp_min(1e-3)).clamp(_GREYEST**2, 1).sqrt()


@constant
def _usual_palette(like: Tensor) -> Tensor:
    return (opponent(like, 3) * like.new_tensor([1, 0.1, 0.03])) @ opponent(like, 3).mT


def mix(matrix: Tensor, x: Tensor, ndim: int = 2) -> Tensor:
    """`matrix` applied to the channels of `x`."""
    return x if matrix.shape[-1] == 1 else (matrix @ x.flatten(-ndim)).unflatten(-1, x.shape[-ndim:])

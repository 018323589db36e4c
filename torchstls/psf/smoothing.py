"""Gaussian smoothing of a PSF, and the light that it brings out of the noise."""

import math

import torch
from torch import Tensor

from torchstls._tensors import Scalar, root, space, tiny


def smooth(x: Tensor, width: float, ndim: int) -> Tensor:
    """`x`, on black, convolved with a Gaussian of sum 1."""
    for _ in range(ndim):
        bell = _bell(width, x)
        reach = len(bell) // 2
        x = (torch.nn.functional.pad(x, (reach, reach)).unfold(-1, len(bell), 1) @ bell).movedim(-1, -ndim)
    return x


def _bell(width: float, like: Tensor) -> Tensor:
    reach = min(math.ceil(3 * width), like.shape[-1] - 1)
    bell = torch.exp(-((torch.arange(-reach, reach + 1).to(like) / width) ** 2) / 2)
    return bell / bell.sum()


def significant(psf: Tensor, noise: Scalar, ndim: int) -> Tensor:
    """The light that stands out of the noise, each part smoothed just enough to do so.

    What a fine scale finds is taken out before the next, so that a bright core does not pass for a halo.
    """
    size, axes = psf.shape[-ndim:], space(ndim)
    # Three deviations suit 600 taps. With more taps it takes more to keep as few false alarms.
    sigmas = math.sqrt(9 + 2 * math.log(max(math.prod(size) / 600, 1)))
    found, width = _above(psf, 3 * sigmas * noise + tiny(psf)), 0.35  # The brightest taps need no smoothing.
    while width < max(max(size) / 16, 3):
        light = smooth(psf - found, width, ndim)
        spread = noise * math.prod(_bell(width, psf.movedim(axis, -1)).norm() for axis in axes)
        # Only noise is negative, and it shows more at coarse scales if it is correlated.
        plain = smooth(psf, width, ndim)
        spread = torch.maximum(spread, root(_mean_square_of_negatives(plain, ndim)))
        found = found + _above(light, sigmas * spread)
        width *= 2
    return found


def _above(light: Tensor, level: Tensor | float) -> Tensor:
    """A threshold with a soft edge, which leaves no patches."""
    return light * torch.sigmoid(6 * (light / level).clamp_min(tiny(light)).log())


def _mean_square_of_negatives(x: Tensor, ndim: int) -> Tensor:
    count = (x < 0).sum(space(ndim), keepdim=True).clamp_min(1)
    return x.clamp_max(0).square().sum(space(ndim), keepdim=True) / count

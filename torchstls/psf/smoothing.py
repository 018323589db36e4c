"""Gaussian smoothing of a PSF, and the light that it brings out of the noise."""

import math

import torch
from torch import Tensor

from torchstls._tensors import root, space, tiny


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


def significant(psf: Tensor, noise: Tensor) -> Tensor:
    """The light of one PSF that stands out of the noise, each part smoothed just enough to do so.

    What a fine scale finds is taken out before the next, so that a bright core does not pass for a halo.
    """
    size, ndim = psf.shape, psf.ndim
    found, width = _above(psf, 10 * noise + tiny(psf)), 0.35  # The brightest taps need no smoothing.
    while width < max(max(size) / 12, 3):
        gain = math.prod(float(_bell(width, psf.movedim(axis, -1)).norm()) for axis in space(ndim))
        # Only noise is negative, and it shows more at coarse scales if it is correlated.
        negatives = smooth(psf, width, ndim).clamp_max(0)
        spread = root(negatives.square().sum() / negatives.count_nonzero().clamp_min(1)).clamp_min(
            noise * gain
        )
        # Three deviations suit 600 independent values. With more it takes more to have as few false alarms.
        sigmas = math.sqrt(9 + 2 * math.log(max(math.prod(size) * gain**2 / 600, 1)))
        found = found + _above(smooth(psf - found, width, ndim), sigmas * spread)
        width *= 2
    return found


def _above(light: Tensor, level: Tensor | float) -> Tensor:
    """A threshold with a soft edge, which leaves no patches."""
    return light * torch.sigmoid(6 * (light / level).clamp_min(tiny(light)).log())

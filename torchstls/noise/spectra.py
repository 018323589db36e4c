"""The spectra of the noise that cameras leave, as kernels for `Correlated`."""

import math

import torch
from torch import Tensor

from torchstls._tensors import constant, power, space, tiny
from torchstls.transforms.spectral import Fourier

KERNEL_SIZE = 15
"""The side of a kernel, which holds any spectrum here to a few parts in a hundred."""
FLOOR = 2e-3
"""No frequency is trusted to have less than this share of the noise at the lowest."""
_QUANTISATION = 0.5 / 12
"""A step q errs with variance q²/12 where it is fine, and less where it leaves only zeros."""


def roughness(like: Tensor, ndim: int) -> Tensor:
    """|D|² at the frequencies of a kernel, from 0 to 4 along each axis."""
    return Fourier((KERNEL_SIZE,) * ndim).roughness(like)


@constant
def axis_roughness(like: Tensor, ndim: int) -> Tensor:
    """The share of `roughness` that is from each axis, stacked in front."""
    total = roughness(like, ndim)
    lines = [
        total[tuple(slice(None if other == axis else 1) for other in range(ndim))] for axis in range(ndim)
    ]
    return torch.stack(torch.broadcast_tensors(*lines))


def in_band(variance: Tensor, psf: Tensor, ndim: int) -> Tensor:
    """`band_mean` under `psf`, for a `variance` that is given at the frequencies of a kernel."""
    response = power(Fourier((KERNEL_SIZE,) * ndim).eigenvalues(psf, (0,) * ndim))
    return band_mean(variance, response, roughness(psf, ndim), ndim)


def band_mean(variance: Tensor, response: Tensor, roughness: Tensor, ndim: int = 2) -> Tensor:
    """The geometric mean of `variance` over the blur's passband, weighted toward low frequencies."""
    return geometric_mean(variance, response / (response + 0.03) / (roughness + 0.1), ndim)


def geometric_mean(x: Tensor, weights: Tensor, axes: int) -> Tensor:
    weights = torch.broadcast_tensors(weights, x)[0]
    total = weights.sum(space(axes), keepdim=True) + tiny(x)
    return ((x.clamp_min(tiny(x)).log() * weights).sum(space(axes), keepdim=True) / total).exp()


def kernel_of(variance: Tensor, ndim: int) -> Tensor:
    """The even kernel that gives white noise this `variance` at the frequencies of `roughness`."""
    return Fourier((KERNEL_SIZE,) * ndim).taps(torch.complex(variance.sqrt(), torch.zeros_like(variance)))


def smoothed_variance(decay: Tensor, cut: Tensor) -> Tensor:
    """The 2-D spectrum of low-pass filtered noise, which is 1 at frequency zero.

    `decay` sets a Gaussian roll-off, and `cut` a sharp one near each Nyquist frequency, as from resampling.
    """
    rough = roughness(decay, 2)
    near_nyquist = (rough[:, :1] / 4) ** 6 + (rough[:1] / 4) ** 6
    return torch.exp(-decay * rough - cut * near_nyquist) + FLOOR


def jpeg_variance(step: Tensor, subsampled: Tensor) -> Tensor:
    """The spectrum (..., 3, h, w) of a JPEG's error in opponent colours. Grey has a third of the first.

    `step` (..., 1, 1, 1) is the quantisation step of luminance at the lowest frequencies, in the image's
    units. Its growth with frequency is a fit to the standard's example tables, which most encoders scale.
    """
    cycles = torch.arccos(1 - roughness(step, 1) / 2) * (8 / math.pi)
    index = torch.cat([cycles, cycles[1:].flip(0)])[:, None] ** 2 + cycles**2
    luminance = (1 + 0.12 * index).clamp_max(10) * step
    factor = torch.where(subsampled, 2.0, 1.0)
    colour = (1.5 + 0.5 * index * factor**2).clamp_max(9) * step * factor
    # A unit of luminance moves three channels. One of either colour difference moves them by √2.45.
    parts = torch.broadcast_tensors(3 * luminance**2, 2.45 * colour**2, 2.45 * colour**2)
    return _QUANTISATION * torch.cat(parts, -3)

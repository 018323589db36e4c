"""How far apart views of one scene lie, whatever their PSFs."""

import math

import torch
from torch import Tensor

from torchstls._tensors import power, root, space, tiny
from torchstls.psf.support import resized
from torchstls.transforms.spectral import Fourier

_NOISE, _COARSE = 0.3, 0.5
"""The noise's variance over that of the scene's gradients; and the roughness below which the frame's edges mislead."""
_SIGNIFICANT = 3.0
"""A lag counts if it fits better than none by so many standard errors."""


def lags(views: Tensor, psfs: Tensor, ndim: int) -> Tensor:
    """(views, ..., ndim): the whole pixels by which each lies from the first, up to a quarter of the frame.

    Two views that are each blurred by the other's PSF are equal, so they correlate best at that lag.
    """
    size, axes = tuple(views.shape[-ndim:]), space(ndim)
    fourier, center = Fourier(size), tuple(k // 2 for k in psfs.shape[-ndim:])
    x = views - views.mean(axes, keepdim=True)
    x = _tapered(x / x.abs().amax(axes, True).clamp_min(tiny(x)), ndim)
    spectra, roughness = fourier.eigenvalues(psfs, center), fourier.roughness(x)
    matched = fourier.forward(x) * spectra.conj()
    # The noise of their difference, and a prior on the scene that keeps it from vanishing with the PSFs' zeros.
    variance = power(spectra) + power(spectra[0]) + _NOISE * roughness + 1e-9
    cross = matched * matched[0].conj() * (roughness / (roughness + _COARSE) / variance)

    near = resized(fourier.taps(cross), tuple(n // 4 * 2 + 1 for n in size))
    index = near.flatten(-ndim).argmax(-1)
    sides = near.shape[-ndim:]
    lag = torch.stack([index // math.prod(sides[k + 1 :]) % n - n // 2 for k, n in enumerate(sides)], -1)

    # What each frequency gains by that lag. Their errors are independent, so their squares bound the variance.
    point = torch.zeros_like(near).flatten(-ndim).scatter(-1, index[..., None], 1.0).view_as(near)
    turn = fourier.eigenvalues(point, tuple(n // 2 for n in sides)).conj()
    gains = (cross * (turn - 1)).real.flatten(-ndim)
    return lag * (gains.sum(-1) > _SIGNIFICANT * root(gains.square().sum(-1)))[..., None]


def _tapered(x: Tensor, ndim: int) -> Tensor:
    """The frame's edges lie alike in all views, and would vote for no lag."""
    for axis in space(ndim):
        window = torch.hann_window(x.shape[axis] + 2, False, dtype=x.dtype, device=x.device)[1:-1]
        x = x * window.sqrt().view(-1, *[1] * (-1 - axis))
    return x

"""How far apart views of one scene lie, whatever their PSFs."""

import math

import torch
from torch import Tensor

from torchstls._tensors import power, root, space, tiny
from torchstls.operators.reflexive import ReflexiveBlur
from torchstls.psf.centring import moved
from torchstls.psf.support import resized
from torchstls.transforms.spectral import Fourier

_NOISE = 0.3
"""The variance that is assumed of the noise, over that of the scene's gradients."""
_COARSE = 0.5
"""Frequencies of less roughness count for less, since the frame's edges leak into them."""
_STRICTNESS = 8
"""A blurred pixel counts by this power of the share of its light that was seen, and not filled in."""
_SIGNIFICANT = 0.5
"""A lag counts if its gain is this share of its error. With 0, noise of 5 % moves one registered view in 24;
with 0.5 it moved none of 96."""


def lags(views: Tensor, valid: Tensor, psfs: Tensor) -> Tensor:
    """The whole pixels (views, samples, axes) by which each of (views, samples, *space) lies from the first.

    Two views are equal if each is blurred by the other's PSF. A window that both share draws their lag toward
    zero, so a second pass measures what the first has left.
    """
    ndim = views.ndim - 2
    x = views - views.mean(space(ndim), keepdim=True)
    x = x / x.abs().amax(space(ndim), True).clamp_min(tiny(x))
    by_first, by_own = ReflexiveBlur(psfs[:1], ndim=ndim), ReflexiveBlur(psfs, ndim=ndim)
    a, b = by_first(x), by_own(x[:1].expand_as(x))

    fourier = Fourier(tuple(x.shape[2:]))
    response, roughness = fourier.power(psfs), fourier.roughness(x)
    weight = roughness / (roughness + _COARSE) / (response + response[0] + _NOISE * roughness)

    window, seen = _window(x, ndim), valid.to(x)
    in_a, in_b = (window * share**_STRICTNESS for share in (by_first(seen), by_own(seen[:1].expand_as(x))))
    lag = x.new_zeros(*x.shape[:2], ndim, dtype=torch.long)
    for _ in range(2):
        overlap = moved_back(in_a, lag) * in_b
        spectra = fourier.forward(overlap * moved_back(a, lag)), fourier.forward(overlap * b)
        lag = lag + _best_lag(*spectra, weight, fourier)
    return lag


def moved_back(x: Tensor, lag: Tensor) -> Tensor:
    """`x` (views, samples, ..., *space) in register with the first view, and zero where it does not reach."""
    planes = x.reshape(*lag.shape[:2], -1, *x.shape[-lag.shape[-1] :])
    shifts = -lag[:, :, None].expand(*planes.shape[:3], -1)
    return moved(planes.flatten(0, 2), shifts.flatten(0, 2)).view(x.shape)


def _best_lag(a: Tensor, b: Tensor, weight: Tensor, fourier: Fourier) -> Tensor:
    """That of the least weighted squares between two spectra, within a quarter of the frame."""
    sides = tuple(n // 4 * 2 + 1 for n in fourier.shape)
    correlation = resized(fourier.taps(weight * a * b.conj()), sides).flatten(2)
    index = correlation.argmax(2, keepdim=True)
    lag = torch.cat([index // math.prod(sides[k + 1 :]) % n - n // 2 for k, n in enumerate(sides)], 2)

    point = torch.zeros_like(correlation).scatter(2, index, 1.0).unflatten(2, sides)
    back = a * fourier.eigenvalues(point, tuple(n // 2 for n in sides)).conj()
    gain = (weight * (back - a) * b.conj()).real.flatten(2).sum(2, True)
    error = root(power(weight * (back - a) * (back - b)).flatten(2).sum(2, True) / 2)  # From what is left.
    return lag * (gain > _SIGNIFICANT * error)


def _window(like: Tensor, ndim: int) -> Tensor:
    """Half a sine along each axis."""
    window = like.new_ones(())
    for n in like.shape[-ndim:]:
        places = torch.arange(n, dtype=like.dtype, device=like.device) + 0.5
        window = window[..., None] * torch.sin(math.pi / n * places)
    return window

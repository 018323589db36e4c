"""From a PSF as it was measured to one that a blur can use."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchstls._arrays import as_array, to_tensor
from torchstls._tensors import Scalar, check_choice, check_weight, no_autocast, space
from torchstls.psf.centring import centre_of, moved
from torchstls.psf.noise import tap_noise, with_correlation
from torchstls.psf.prepare import flux_of, isolate, unit_of
from torchstls.psf.smoothing import significant
from torchstls.psf.statistics import each, median
from torchstls.psf.symmetry import symmetrise
from torchstls.transforms.spectral import Fourier

NOT_FINITE = "the PSF has NaN or infinite taps; replace them, for instance by its background"
NO_LIGHT = "the PSF has no light: its taps must have a positive sum above any background"


@dataclass(frozen=True, eq=False)
class Cleaned:
    """The result of `clean`. The last three fields have the PSF's leading axes."""

    psf: Tensor
    """It has the given size, and the light that stands out of the noise sums to 1."""
    noise: Tensor
    """The deviation of the noise on each tap of `psf`."""
    background: Tensor
    """What was taken from each tap, in the given units. Where it slopes, this is its mean."""
    shift: Tensor
    """How many pixels the PSF was moved along each axis of space, which is the last axis here."""


def clean(psf: Any, *, ndim: int = 2, frames: bool = False, recenter: bool = False) -> Cleaned:
    """Take away a PSF's background and neighbours, measure its noise, and scale it.

    An exact PSF is only scaled.

    Args:
        psf: A tensor or array in any units. Each PSF along its leading axes is treated by itself.
        frames: The first axis holds several measurements, which are aligned with the first and averaged.
        recenter: Move the PSF's bright part to the centre, by whole pixels. That also undoes FFT order.

    >>> raw = 100 + 5000 * ts.psf.gaussian(2.0, 63) + torch.randn(63, 63)
    >>> clean(raw).background.round()
    tensor(100.)
    """
    taps = _finite(as_psf(psf, ndim, frames))
    stack, lead = taps.reshape(-1, *taps.shape[-ndim:]), taps.shape[:-ndim]
    with no_autocast(stack):
        unit = unit_of(stack)
        found = isolate(stack / unit, recenter)
        flux, lit = flux_of(found)
    _check_light(lit)
    return Cleaned(
        (found.in_order(found.light) / flux).reshape(taps.shape),
        (found.noise / flux).reshape(lead),
        (found.background * unit).reshape(lead),
        found.shift.reshape(*lead, ndim),
    )


def denoise(psf: Any, noise: Scalar | None = None, *, ndim: int = 2) -> Tensor:
    """A PSF with no background, freed of its noise: it keeps its size, is non-negative and sums to 1.

    Mirror images that differ by no more than the noise are averaged. Then each part is smoothed just enough
    to stand out of the noise, so that a bright core stays sharp, a faint halo stays, and the rest goes black.
    `noise` is the deviation on each tap; by default it is measured.

    >>> true = ts.psf.gaussian(1.5, 25)
    >>> noisy = true + 0.005 * torch.randn(25, 25)
    >>> bool((denoise(noisy) - true).norm() < (noisy - true).norm() / 2)
    True
    """
    taps = _finite(as_psf(psf, ndim))
    stack = taps.reshape(-1, *taps.shape[-ndim:])
    unit = unit_of(stack)
    stack = stack / unit
    with no_autocast(stack):
        if noise is None:
            levels = with_correlation(stack, tap_noise(stack)[0])
        else:
            given = torch.as_tensor(check_weight("noise", noise), dtype=taps.dtype, device=taps.device)
            levels = each(given.expand(taps.shape[:-ndim]), stack) / unit
        light = torch.where(levels > 0, significant(*symmetrise(stack, levels)), stack.relu())
    flux = light.sum(space(ndim), keepdim=True)
    _check_light(flux > 0)
    return (light / flux).reshape(taps.shape)


def as_psf(psf: Any, ndim: int, frames: bool = False, *, tracked: bool = False) -> Tensor:
    """A tensor of `psf`, with any frames averaged. No value is read, so the taps may not be finite."""
    check_choice("ndim", ndim, (1, 2, 3))
    array = as_array(psf, "PSF", ndim + frames)
    taps = to_tensor(psf if tracked and isinstance(psf, Tensor) else array)
    return _aligned_mean(taps, ndim) if frames else taps


def _aligned_mean(frames: Tensor, ndim: int) -> Tensor:
    """The mean of the frames, each moved by whole pixels to where it is most like the first."""
    size = tuple(frames.shape[-ndim:])
    stack, fourier = frames.reshape(-1, *size), Fourier(size)
    levels = median(stack)
    light = stack - levels
    spectra = fourier.forward(light / unit_of(light)).unflatten(0, (len(frames), -1))
    index = fourier.taps(spectra[0] * spectra.conj()).reshape(len(stack), -1).argmax(1)
    lags = [index // math.prod(size[axis + 1 :]) % n for axis, n in enumerate(size)]
    aligned = moved(light, torch.stack(lags, 1) - centre_of(stack)) + levels
    return (aligned + 0 * stack).view(frames.shape).mean(0)  # No move hides a tap that is not finite.


def _finite(taps: Tensor) -> Tensor:
    if not taps.isfinite().all():
        raise ValueError(NOT_FINITE)
    return taps


def _check_light(lit: Tensor) -> None:
    if not lit.all():
        raise ValueError(NO_LIGHT)

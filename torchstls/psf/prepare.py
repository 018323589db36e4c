"""Make of a stack of PSFs (N, *size) what can be made of it without the image.

Nothing here branches on a value or reads one, and each PSF is treated by itself.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import no_autocast, space
from torchstls.psf.background import background
from torchstls.psf.centring import centre_of, is_wrapped, lies_off_centre, moved, to_centre
from torchstls.psf.neighbours import without_neighbours
from torchstls.psf.noise import CLEAR, tap_noise, with_correlation
from torchstls.psf.smoothing import significant, smooth
from torchstls.psf.statistics import each, least, median, peak, summed
from torchstls.psf.support import support
from torchstls.psf.symmetry import symmetrise

_CANCELLED = 1e-6
"""A sum below this share of the taps' magnitudes is what rounding leaves of zero."""
_DARK = 1e-7
"""The taps of an exact PSF below this share of its peak are lost to rounding in float32."""
_LOSS = 0.005
"""The share of a noisy PSF's light that its extent may leave out, which is less than its flux is known to."""
_MARGIN = 6
"""The taps kept beyond that extent, in which a core's tail falls to nothing."""
_LONE = (1 / 40, 1 / 12, 1 / 100)
"""Smoothed by this share of the frame, a lone speck is below these shares of the noise and of the peak."""


class Prepared(NamedTuple):
    psf: Tensor
    """(N, *size), without background, neighbours or noise. It sums to 1, and is zero far from its light."""
    noise: Tensor
    """(N,): the deviation on each tap of the given PSF, scaled to sum 1. It is 0 for an exact PSF."""
    residual_noise: Tensor
    """(N,): the noise that is left once any symmetry has been used."""
    shift: Tensor
    """(N, ndim): the whole pixels by which `recenter` moved the PSF."""
    offset: Tensor
    """(N, ndim): where the light now lies from the stated centre."""
    off_centre: Tensor
    """(N,): the offset is a fault that `recenter` would mend, and not the PSF's own shape."""
    estimated: Tensor
    """(N,): it has specks but no negative tap, like a blind estimate, which errs more than they show."""
    lit: Tensor
    """(N,): it has light, and finite taps. Otherwise `psf` is one tap at the centre, and must not be used."""
    extent: Tensor
    """(N, ndim): the least size about the centre that holds the light, up to the frame's."""


class Isolated(NamedTuple):
    """The light of each PSF alone, with its noise still on it. All but `shift` broadcast against it."""

    light: Tensor
    noise: Tensor
    background: Tensor
    shift: Tensor
    is_exact: Tensor
    """It has no noise, or negative lobes that denoising would cut off."""
    estimated: Tensor
    wrapped: Tensor
    """It was given in FFT order and is to stay so, though `light` is not."""

    def in_order(self, light: Tensor) -> Tensor:
        return torch.where(self.wrapped, torch.fft.ifftshift(light, space(light.ndim - 1)), light)


def prepare(raw: Tensor, noise: Tensor | None, recenter: bool) -> Prepared:
    """Clean, denoise and describe PSFs (N, *size) with 1 to 3 axes of space. No gradient flows through this.

    Args:
        noise: (N,), the deviation on each tap of the PSF scaled to sum 1, or None to measure it. Where it is
            0 the PSF is only scaled, and moved by `recenter`.
        recenter: Undo FFT order, and move the bright part to the stated centre by whole pixels.
    """
    with torch.no_grad(), no_autocast(raw):
        raw = torch.where(peak(raw.abs()) < torch.inf, raw, 0)
        given = None if noise is None else each(noise.to(raw), raw)
        found = isolate(raw / unit_of(raw), recenter, None if given is None else given == 0)
        if given is None:
            even, residual = symmetrise(found.light, found.noise)
            light = significant(even, residual)
            (flux, lit), level, is_exact = flux_of(found, light), found.noise, found.is_exact
        else:
            flux, lit = flux_of(found)
            level, is_exact = given * flux, (given == 0) | (found.is_exact & (found.noise > 0))
            even, residual = symmetrise(found.light, level)
            light = significant(even, residual)
        psf, extent = _trimmed(found.in_order(torch.where(is_exact, found.light, light)), residual, is_exact)

        total = summed(psf)
        lit = lit & (total > 0)
        psf = torch.where(lit, psf / total, _impulse(psf))
        offset, off_centre = lies_off_centre(psf)
        wrapped = found.wrapped.flatten()
        return Prepared(
            psf,
            torch.where(lit, level / flux if given is None else given, 0).flatten(),
            torch.where(lit, residual / flux, 0).flatten(),
            found.shift,
            torch.where(wrapped[:, None], -centre_of(psf), offset),
            (off_centre | wrapped) & lit.flatten(),
            (found.estimated & lit & (given is None)).flatten(),
            lit.flatten(),
            extent,
        )


def isolate(raw: Tensor, recenter: bool, trusted: Tensor | None = None) -> Isolated:
    """Measure the noise, and take away the background and any neighbours, except from `trusted` PSFs."""
    axes, wrapped = space(raw.ndim - 1), is_wrapped(raw)
    raw = torch.where(wrapped, torch.fft.fftshift(raw, axes), raw)
    noise, lobed = tap_noise(raw)
    as_given = lobed if trusted is None else lobed | trusted
    noise = noise if trusted is None else noise * ~trusted
    low = least(raw)
    estimated = (low >= 0) & (low < noise / 2)

    sky = torch.where(as_given, 0, background(raw, noise))
    light, is_exact = raw - sky, as_given | (noise == 0)
    noise = torch.where(is_exact, noise, with_correlation(light, noise))
    light = torch.where(is_exact | estimated, light, without_neighbours(light, noise))

    shift = centre_of(raw) * (wrapped.view(-1, 1) & recenter)
    if recenter:
        further = to_centre(light - median(light).minimum(light.mean(axes, keepdim=True)))
        light, shift = moved(light, further), shift + further
    return Isolated(
        light, noise, sky.mean(axes, keepdim=True), shift, is_exact, estimated, wrapped & (not recenter)
    )


def flux_of(found: Isolated, denoised: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The sum of the light that stands out of the noise, and whether there is any.

    In a wide frame the plain sum is mostly noise.
    """
    denoised = significant(found.light, found.noise) if denoised is None else denoised
    light = torch.where(found.is_exact | (least(found.light) >= 0), found.light, denoised)
    flux, is_detected = summed(light), summed(light.square()) >= (CLEAR * found.noise) ** 2
    return flux, is_detected & (flux > _CANCELLED * summed(found.light.abs()))


def unit_of(psf: Tensor) -> Tensor:
    """A power of two near the largest tap. In that unit no square overflows, and no tap is rounded."""
    return peak(psf.abs()).clamp_min(torch.finfo(psf.dtype).tiny).log2().floor().exp2()


def _trimmed(psf: Tensor, noise: Tensor, is_exact: Tensor) -> tuple[Tensor, Tensor]:
    """The PSFs, with noisy ones set to zero far from their light; and their extents."""
    ndim, magnitude = psf.ndim - 1, psf.abs()
    nearby = smooth(psf, _LONE[0] * max(psf.shape[1:]), ndim)
    counts = nearby > (_LONE[1] * noise).minimum(_LONE[2] * peak(nearby))
    light = torch.where(is_exact, magnitude > _DARK * peak(magnitude), psf * counts)
    near, extent = support(light, summed(light) * ~is_exact * (_LOSS / (2 * ndim)), _MARGIN)
    return psf * (near | is_exact), extent


def _impulse(like: Tensor) -> Tensor:
    impulse = like.new_zeros(like.shape[1:])
    impulse[tuple(n // 2 for n in impulse.shape)].fill_(1)
    return impulse

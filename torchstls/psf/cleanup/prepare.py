"""The clean-up that `restore` gives a stack of PSFs (N, *size) before it looks at the image.

Each PSF is treated by itself. Nothing waits for a GPU. On a CPU, steps with no effect are skipped.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import constant, known_true, no_autocast, space
from torchstls.psf.cleanup.background import background, pedestal
from torchstls.psf.cleanup.centring import is_wrapped, lies_off_centre, to_centre
from torchstls.psf.cleanup.denoising import significant, symmetrise
from torchstls.psf.cleanup.neighbours import without_neighbours
from torchstls.psf.cleanup.noise import CLEAR, tap_noise, with_correlation
from torchstls.psf.smoothing import smooth
from torchstls.psf.statistics import each, least, median, peak, summed
from torchstls.psf.support import centre_of, extent, moved, within

_CANCELLED = 0.04
"""A sum below this share of the taps' magnitudes is that of an oscillation, and no measure of its light. A
sinc in three dimensions has about 0.06."""
_DARK = 1e-7
"""The taps of an exact PSF below this share of its peak are lost to rounding in float32."""
_LOST_FLUX, _LOST_SIGMAS = 0.005, 0.5
"""A noisy PSF's extent may leave out this share of its light, or of the noise on its sum if that is less."""
_MARGIN = 6
"""The taps kept beyond that extent, in which a core's tail falls to nothing."""
_SPECK_WIDTH, _SPECK_SIGMAS, _SPECK_SHARE = 1 / 40, 1 / 12, 1 / 100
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
    """(N,): it is noisy but never negative, like a blind estimate, whose error exceeds its noise."""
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
        if known_true(~self.wrapped):
            return light
        return torch.where(self.wrapped, torch.fft.ifftshift(light, space(light.ndim - 1)), light)


def prepare(raw: Tensor, noise: Tensor | None, recenter: bool, *, wait: bool = False) -> Prepared:
    """Clean, denoise and describe PSFs (N, *size) with 1 to 3 axes of space. No gradient flows through this.

    Args:
        noise: (N,), the deviation on each tap of the PSF scaled to sum 1, or None to measure it. Where it is
            0 the PSF is only scaled, and moved by `recenter`.
        recenter: Undo FFT order, and move the bright part to the stated centre by whole pixels.
        wait: Read a device, to skip the clean-up if all the PSFs are exact.
    """
    with torch.no_grad(), no_autocast(raw):
        raw = raw.masked_fill(~(peak(raw.abs()) < torch.inf), 0)
        given = None if noise is None else each(noise.to(raw), raw)
        found = isolate(raw / unit_of(raw), recenter, None if given is None else given == 0, wait)
        level, is_exact = found.noise, found.is_exact
        if given is not None:
            flux, lit = flux_of(found)
            is_exact = (given == 0) | (is_exact & (level > 0))
            level = given * flux
        light, residual = found.light, level
        if not known_true(is_exact, wait=wait):
            even, residual = symmetrise(light, level * ~is_exact)
            denoised = significant(even, level, residual, trust_sum=found.background == 0)
            light = torch.where(is_exact, light, denoised)
            residual = torch.where(is_exact, level, residual)
        if given is None:
            flux, lit = flux_of(found, light)
        psf, size = _trimmed(found.in_order(light), residual, is_exact)

        total = summed(psf)
        lit = lit & (total > 0)
        is_dark = ~lit
        psf = torch.where(lit, psf / total, _impulse(psf, *psf.shape[1:]))
        offset, off_centre = lies_off_centre(psf)
        wrapped = found.wrapped.flatten()
        return Prepared(
            psf,
            (level / flux if given is None else given).masked_fill(is_dark, 0).flatten(),
            (residual / flux).masked_fill(is_dark, 0).flatten(),
            found.shift,
            torch.where(wrapped[:, None], -centre_of(psf), offset),
            (off_centre | wrapped) & lit.flatten(),
            (found.estimated & lit & (given is None)).flatten(),
            lit.flatten(),
            size,
        )


def isolate(raw: Tensor, recenter: bool, trusted: Tensor | None = None, wait: bool = False) -> Isolated:
    """Measure the noise, and take away the background and any neighbours, except from `trusted` PSFs."""
    axes = space(raw.ndim - 1)
    wrapped = is_wrapped(raw)
    raw = raw if known_true(~wrapped) else torch.where(wrapped, torch.fft.fftshift(raw, axes), raw)
    noise, as_given = tap_noise(raw)
    if trusted is not None:
        noise, as_given = noise * ~trusted, as_given | trusted
    is_exact = as_given | (noise == 0)
    low = least(raw)
    estimated = (low >= 0) & (low < noise / 2)

    sky = pedestal(raw) * ~as_given
    if known_true(is_exact, wait=wait):
        light = raw - sky
    else:
        sky = torch.where(is_exact, sky, background(raw, noise))
        light = raw - sky
        noise = torch.where(is_exact, noise, with_correlation(light, noise))
        light = torch.where(is_exact | estimated, light, without_neighbours(light, noise))

    shift = raw.new_zeros((len(raw), len(axes)), dtype=torch.long)
    if recenter:
        further = to_centre(light - median(light).minimum(light.mean(axes, keepdim=True)))
        light = moved(light, further)
        shift = centre_of(raw) * wrapped.view(-1, 1) + further
        wrapped = torch.zeros_like(wrapped)
    return Isolated(light, noise, sky.mean(axes, keepdim=True), shift, is_exact, estimated, wrapped)


def flux_of(found: Isolated, denoised: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The sum of the light that stands out of the noise, and whether there is any.

    In a wide frame the plain sum is mostly noise.
    """
    light = found.light
    if denoised is not light and not known_true(is_plain := found.is_exact | (least(light) >= 0)):
        if denoised is None:
            denoised = significant(light, found.noise, trust_sum=found.background == 0)
        light = torch.where(is_plain, light, denoised)
    flux = summed(light)
    is_detected = summed(light.square()) >= (CLEAR * found.noise) ** 2
    return flux, is_detected & (flux > _CANCELLED * summed(light.abs()))


def unit_of(psf: Tensor) -> Tensor:
    """A power of two near the largest tap. In that unit no square overflows, and no tap is rounded."""
    return peak(psf.abs()).clamp_min(torch.finfo(psf.dtype).tiny).log2().floor().exp2()


def _trimmed(psf: Tensor, noise: Tensor, is_exact: Tensor) -> tuple[Tensor, Tensor]:
    """The PSFs, with noisy ones set to zero far from their light; and their extents."""
    magnitude = psf.abs()
    lit = (magnitude > _DARK * peak(magnitude)).to(psf)
    if known_true(is_exact):
        return psf, extent(lit, psf.new_zeros(()))
    loss = (_LOST_FLUX * summed(psf)).minimum(_LOST_SIGMAS * math.sqrt(psf[0].numel()) * noise)
    nearby = smooth(psf, _SPECK_WIDTH * max(psf.shape[1:]), psf.ndim - 1)
    counts = nearby > (_SPECK_SIGMAS * noise).minimum(_SPECK_SHARE * peak(nearby))
    size = extent(torch.where(is_exact, lit, psf * counts), loss * ~is_exact / (2 * (psf.ndim - 1)))
    return torch.where(is_exact, psf, within(psf, size + 2 * _MARGIN)), size


@constant
def _impulse(like: Tensor, *size: int) -> Tensor:
    impulse = like.new_zeros(size)
    impulse[tuple(n // 2 for n in impulse.shape)].fill_(1)
    return impulse

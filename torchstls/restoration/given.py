"""Make of a PSF what can be made of it without the image."""

import warnings
from typing import NamedTuple

from torch import Tensor

from torchstls.psf.background import centroid, moments
from torchstls.psf.cleanup import clean, denoise, flux_of, moved
from torchstls.psf.smoothing import smooth
from torchstls.psf.support import holding_size, lit_size, resized
from torchstls.psf.symmetry import symmetrise


class Given(NamedTuple):
    psf: Tensor
    """It sums to 1, and is cut down to where it has light."""
    noise: Tensor
    doubt: Tensor
    """The noise that is left once any symmetry has been used."""
    shift: Tensor
    trusted: bool
    estimated: bool
    """It has specks on black but no negative tap, like a blind estimate, which errs more than they show."""


def prepare(raw: Tensor, noise: float | None, recenter: bool) -> Given:
    """One PSF, whose taps have this `noise`: None if it is to be measured, and 0 if they are trusted."""
    if noise == 0:
        shift = -centroid(raw - raw.median())[0].round().long() * recenter
        psf, level, estimated = moved(raw, shift), raw.new_zeros(()), False
    else:
        cleaned = clean(raw, ndim=raw.ndim, recenter=recenter)
        psf, shift = cleaned.psf, cleaned.shift
        level = cleaned.noise if noise is None else raw.new_tensor(noise)
        estimated = noise is None and bool(0 <= raw.min() < level * raw.sum() / 2)
    psf, doubt = symmetrise(psf, level)
    psf = _cut_down(psf, doubt)
    offset, spread = centroid(psf)
    if min(offset.norm(), moments(psf.relu())[0].norm()) > 3 + 3 * spread.trace().sqrt():
        warnings.warn(
            f"the PSF's light lies {tuple(offset.round().long().tolist())} pixels from its centre, so the "
            "result is moved the other way; recenter=True (--recenter) keeps the picture in place",
            stacklevel=2,
        )
    return Given(psf / flux_of(psf, psf.ndim), level, doubt, shift, noise == 0, estimated)


def _cut_down(psf: Tensor, noise: Tensor) -> Tensor:
    has_lobes = psf.min() < -psf.max() / 50 and noise * psf.numel() ** 0.5 < psf.norm() / 50
    if noise == 0 or has_lobes:
        return resized(psf, lit_size(psf, 1e-7, margin=3))
    psf = denoise(psf, noise, ndim=psf.ndim)
    nearby = smooth(psf, max(psf.shape) / 40, psf.ndim)  # Lone specks, such as hot pixels, are left out.
    return resized(psf, holding_size(psf * (nearby > min(noise / 12, nearby.max() / 100)), 0.995, margin=6))

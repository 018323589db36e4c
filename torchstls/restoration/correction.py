"""Decide what is wrong with one PSF, and mend no more than that.

An estimate from one image is less accurate than a good measurement, so each step must earn its place.
"""

import math

import torch
from torch import Tensor

from torchstls.psf.cleanup import denoise
from torchstls.psf.smoothing import smooth
from torchstls.psf.support import lit_size, resized
from torchstls.restoration.reshape import reshape
from torchstls.restoration.spectrum import Spectrum
from torchstls.restoration.variational import correct_taps

_PIXELS = 2**17
"""About how many pixels the taps are estimated from."""
C = dict(floor=0.25, rel=0.3, ab=0.02, sp=0.01, g1=0.8, g2=0.5, err=0.12)
LOG = []


def without_noise(psf: Tensor, noise: Tensor) -> Tensor:
    """A cleaned PSF, denoised and cut down to where it has light."""
    ndim = psf.ndim
    if noise > 0 and psf.min() > -6 * noise - psf.max() / 20:  # Else its negative lobes are meant.
        psf = denoise(psf, noise, ndim=ndim)
        light = torch.maximum(psf / 3, 20 * smooth(psf, max(psf.shape) / 32, ndim))
        psf = resized(psf, lit_size(light, ndim, noise, margin=6))
    else:
        psf = resized(psf, lit_size(psf, ndim, margin=3))
    return psf / psf.sum()


def correct(patches: Tensor, spectrum: Spectrum, psf: Tensor, noise: Tensor, estimated: bool) -> Tensor:
    """`psf`, which had this `noise` on its taps, corrected from `patches` (N, *space), the best first."""
    ndim, pixels = psf.ndim, patches[0].numel()
    too_few = patches.numel() < 8 * psf.numel() or any(
        n < 2 * k - 1 for n, k in zip(patches.shape[1:], psf.shape)
    )
    if too_few or psf.numel() == 1 or psf.min() < 0:
        return psf
    if ndim == 2:
        psf = reshape(psf, spectrum)
    patches, fit = patches[: math.ceil(_PIXELS / pixels)], spectrum.fit(psf)
    light = smooth(psf, 0.8, ndim)
    near = light**2 / (light**2 + (C["sp"] * psf.max()) ** 2) + 1e-4
    if noise * math.sqrt(psf.numel()) > psf.norm() / 10 and not estimated:
        variance = noise**2 * (light**2 / (light**2 + noise**2) + C["floor"]) * near
        new = correct_taps(patches, psf, variance, fit)
        LOG.append(("n", float(spectrum.fit(new).misfit / fit.misfit)))
        return new
    if estimated or fit.error > C["err"]:
        freed = correct_taps(patches, psf, (C["rel"] * light + C["ab"] * psf.max()) ** 2 * near, fit)
        r = spectrum.fit(freed).misfit / fit.misfit
        LOG.append(("e" if estimated else "f", float(r), float(fit.error)))
        if r < (C["g1"] if estimated else C["g2"]):
            return freed
    return psf

"""Use whatever symmetry each noisy PSF in a stack has about its stated centre."""

import torch
from torch import Tensor

from torchstls._tensors import space, tiny
from torchstls.psf.smoothing import smooth
from torchstls.psf.statistics import summed
from torchstls.psf.support import resized

_LIT = (1.0, 0.5)
"""Mirror images are compared where the light, smoothed by this width, is this many deviations high."""
_FEWEST = 3
"""Fewer independent differences than this say nothing about a symmetry."""
_VARIANCE = (0.2, 1.1)
"""The range of their variance, over that of the measured noise. Below it they were averaged before."""
_CHANCE = 3
"""The standard errors by which their variance may exceed that."""
_GAIN = 0.4
"""The noise falls as this power of the copies: less than ½, since taps on a mirror's axis gain nothing."""


def symmetrise(psf: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The PSFs, averaged with each mirror image that differs from them by noise alone; and the noise left."""
    size, axes = tuple(psf.shape[1:]), space(psf.ndim - 1)
    psf = resized(psf, tuple(n | 1 for n in size))
    mirrors = [lambda x: x.flip(axes)] + [lambda x, axis=axis: x.flip(axis) for axis in axes[1:]]
    if len(size) > 1 and psf.shape[-1] == psf.shape[-2]:
        mirrors.append(lambda x: x.mT)
    glow, copies = smooth(psf, _LIT[0], len(size)), torch.ones_like(noise)
    floor, unit = 2 * _LIT[1] * noise, noise + tiny(noise)
    for mirror in mirrors:
        difference = psf - mirror(psf)
        odd = difference / unit * (glow + mirror(glow) > floor)
        count = summed(odd != 0) / copies  # Twice the number of independent differences.
        variance = summed(odd.square()) / (2 * count)
        is_noise = (variance > _VARIANCE[0]) & (variance < _VARIANCE[1] + 2 * _CHANCE * count.rsqrt())
        holds = is_noise & (count >= 2 * _FEWEST)
        psf, copies = torch.addcmul(psf, difference, holds, value=-0.5), torch.addcmul(copies, copies, holds)
    return resized(psf, size), noise * copies**-_GAIN

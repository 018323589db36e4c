"""Use whatever symmetry a noisy PSF has about its stated centre."""

import math

from torch import Tensor

from torchstls.psf.smoothing import smooth
from torchstls.psf.support import resized


def symmetrise(psf: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """One PSF, averaged with each mirror image that differs from it by noise alone; and the noise left."""
    if not noise > 0:
        return psf, noise
    size, axes = tuple(psf.shape), list(range(psf.ndim))
    psf = resized(psf, tuple(n | 1 for n in size))
    mirrors = [lambda x: x.flip(axes)] + [lambda x, axis=axis: x.flip(axis) for axis in axes[1:]]
    if psf.ndim > 1 and psf.shape[-1] == psf.shape[-2]:
        mirrors.append(lambda x: x.mT)
    copies = 1
    for mirror in mirrors:
        even, odd = (psf + mirror(psf)) / 2, (psf - mirror(psf)) / 2
        lit = (smooth(even, 1.0, psf.ndim) > noise / 2) & (odd != 0)
        count = int(lit.sum()) / (2 * copies)  # How many independent differences there are.
        if count >= 3 and 0.2 < 2 * copies * (odd[lit] / noise).square().mean() < 1.1 + 3 * math.sqrt(
            2 / count
        ):
            psf, copies = even, 2 * copies
    # The taps on a mirror's axis gain less than the rest.
    return resized(psf, size), noise * copies**-0.4

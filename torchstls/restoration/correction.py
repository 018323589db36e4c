"""Decide what is wrong with one PSF, and mend no more than that.

An estimate from one image is less accurate than a good measurement, so each step must earn its place.
"""

import math

from torch import Tensor

from torchstls.operators.blurs import ValidBlur
from torchstls.psf.smoothing import smooth
from torchstls.psf.support import resized
from torchstls.restoration.given import Given
from torchstls.restoration.reshape import reshape
from torchstls.restoration.spectrum import Fit, Spectrum, gradients
from torchstls.restoration.variational import correct_taps
from torchstls.restoration.weight import total_variation

_PIXELS = 2**17
"""About how many pixels the taps are estimated from."""


def correct(patches: Tensor, spectrum: Spectrum, given: Given) -> tuple[Tensor, Tensor]:
    """The PSF corrected from `patches` (N, *space), the best first; and how far single taps were in doubt."""
    psf, noise, is_rough = given.psf, given.doubt, given.estimated
    certain = psf.new_zeros(())
    is_small = any(n < 2 * k - 1 for n, k in zip(patches.shape[1:], psf.shape, strict=True))
    if given.trusted or is_small or patches.numel() < 500 or psf.numel() == 1 or psf.min() < 0:
        return psf, certain
    patches, fit = patches[: math.ceil(_PIXELS / patches[0].numel())], spectrum.fit(psf)
    if psf.ndim == 2:
        reshaped, refit, sharpened = reshape(psf, fit, spectrum)
        # A soft scene looks like a wider PSF. That may overrule a guess, but not a measurement.
        is_fair = reshaped is not psf and (noise == 0 or reshaped.norm() > 0.95 * psf.norm())
        if is_rough or (is_fair and _is_confirmed(patches, psf, fit, reshaped, refit)):
            psf, fit, is_rough = reshaped, refit, is_rough or sharpened

    light = smooth(psf, 0.8, psf.ndim)
    if not is_rough and noise * math.sqrt(psf.numel()) > psf.norm() / 10:
        # The noise bounds the error, so the image cannot lead the taps far astray.
        variance, needed = noise**2 * (0.4 * _share(light, noise) + 0.1), math.inf
    elif is_rough or fit.error > 0.07:
        # Nothing bounds it. Free taps fit an exact PSF's spectrum up to a third better by chance alone.
        variance, needed = (0.3 * light + 0.02 * psf.max()) ** 2, 0.9 if is_rough else 0.55
    else:
        return psf, certain
    variance = variance * (_share(light, psf.max() / 100) + 1e-4)  # Stray light far from the rest does harm.
    corrected = correct_taps(patches, psf, variance, fit)
    if spectrum.fit(corrected).misfit < needed * fit.misfit:
        return corrected, (corrected - psf).norm()
    return psf, (corrected - psf).norm() * is_rough


def _is_confirmed(patches: Tensor, old: Tensor, old_fit: Fit, new: Tensor, new_fit: Fit) -> bool:
    """A regular or soft scene can mislead the spectrum, so a small gain must also leave the image sparser."""

    def log_slope(psf: Tensor) -> Tensor:
        level = (new_fit.noise / new_fit.contrast).clamp_min(0.02)
        x = total_variation(level, 10)(patches[:, None] / new_fit.contrast, ValidBlur(psf)).image
        seen = resized(x, tuple(max(n - 16, 2) for n in patches.shape[1:]))
        return (gradients(seen, 2).norm(dim=0) + 0.1).log().mean()

    gain = (old_fit.misfit / new_fit.misfit).log()
    return bool(gain > 0.7 or gain + 2 * (log_slope(old) - log_slope(new)) > 0.25 + 0.4 * new_fit.flatness)


def _share(light: Tensor, level: Tensor) -> Tensor:
    """Near 1 where `light` is well above `level`, and near 0 where it is well below."""
    return light**2 / (light**2 + level**2)

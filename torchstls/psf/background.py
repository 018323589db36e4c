"""The background under each PSF in a stack: a plane, fitted far from the light together with its wings."""

import torch
from torch import Tensor

from torchstls._tensors import eps, tiny
from torchstls.psf.moments import SPECK, above, moments, places
from torchstls.psf.noise import CLEAR, LOCAL
from torchstls.psf.smoothing import noise_gain, smooth
from torchstls.psf.statistics import each, mean, median, peak, rms, rounding, summed

_FEW = 24
"""Fewer dark taps than this cannot tell a background from the PSF itself."""
_WINGS = 4
"""Wings fall as this power of distance, between the 3 of diffraction and the 5 of a Moffat profile."""
_ROUNDS = 3
"""Rounds of masking and fitting: to find the slope, to find the sources on it, and to fit without them."""
_SOURCE = 3
"""Smoothed light this many deviations above the fit is masked. That takes 0.1 % of pure noise."""
_SIGNIFICANT = 3.5
"""A term counts if it is this many standard errors from zero, which chance gives once in 2,000 PSFs."""
_EXPECTED = 2.33
"""Wings are expected, and positive, so they count at a level that chance gives once in 100."""
_CORE = 0.5
"""The light is located above this share of its peak, which a slope does not reach."""
_CONTRAST = 1e-3
"""A peak below this share of the level is a ripple on a flat PSF."""


def background(psf: Tensor, noise: Tensor, *, certain: bool = False) -> Tensor:
    """The background at each tap. Unless it is `certain` or clear it is 0, since wings are no background."""
    size, ndim = tuple(psf.shape[1:]), psf.ndim - 1
    if psf[0].numel() < 4 * _FEW:
        return torch.zeros_like(psf)
    terms, far = _terms(psf - median(psf))
    start = median(psf, far)
    residual = light = psf - start
    grain = rounding(start.abs())
    limit = _SOURCE * noise_gain(LOCAL, size) * noise + grain
    dark = far & (smooth(light * far, LOCAL, ndim) <= limit)
    for done in range(_ROUNDS):
        if done:  # Once the slope is gone, the dips show any correlated noise, and dead pixels stand out.
            glow = smooth(residual * far, LOCAL, ndim)
            is_alive = residual >= -CLEAR * noise.maximum(rms(residual, dark)) - grain
            dark = far & is_alive & (glow <= limit.maximum(_SOURCE * rms(glow, dark & (glow < 0))))
        chosen = terms * dark.flatten(1).unsqueeze(1)
        gram, moment = chosen @ terms.mT, chosen @ light.flatten(1).unsqueeze(2)
        fit, variance = least_squares(gram, moment)
        residual = light - (fit.mT @ terms).view_as(psf)

    # Terms that chance explains are left out, since each makes the level less certain.
    spread = rms(residual, dark)
    scatter, plane = spread.maximum(noise).view(-1, 1, 1), ndim + 1
    score = fit / (scatter * variance.sqrt())
    needed = torch.cat([score[:, :plane].abs() > _SIGNIFICANT, score[:, plane:] > _EXPECTED], 1)
    needed[:, 0].fill_(True)
    fit, variance = least_squares(gram * (needed & needed.mT), moment * needed)

    parts = fit * terms
    level, slope = start + each(fit[:, 0], psf), parts[:, 1:plane].sum(1).view_as(psf)
    if certain:
        return level + slope
    wings = mean(parts[:, plane:].sum(1).view_as(psf), dark).abs()
    # The wings' shape is a guess, so the plane is uncertain by as much as they give.
    is_clear = level.abs() > each(_SIGNIFICANT * scatter * variance[:, :1].sqrt(), psf) + wings
    is_tilted = peak(slope.abs()) > wings + grain
    is_flat = ((noise > 0) | (spread <= grain)) & (summed(dark) >= _FEW)
    stands_out = peak(psf - slope) - level > CLEAR * spread + _CONTRAST * level.abs()
    return (level * is_clear + slope * is_tilted) * (is_flat & stands_out)


def _terms(light: Tensor) -> tuple[Tensor, Tensor]:
    """A constant, a slope along each axis and the wings, as (N, terms, taps); and the frame's farther half.

    In a volume distance is taken across the depth, and a second kind of wing grows with defocus.
    """
    ndim = light.ndim - 1
    at = places(light, ndim).view(-1, ndim).mT
    frame = at.amax(1, keepdim=True) - at.amin(1, keepdim=True) + 1
    apart = (at - moments(above(smooth(light, SPECK, ndim), _CORE, ndim), ndim)[0].unsqueeze(2)) / frame
    square = apart[:, -2:].square().sum(1, keepdim=True)
    middle = median(square)
    wings = (middle / square.maximum(middle + tiny(light))) ** (_WINGS / 2)
    terms = torch.cat([torch.ones_like(wings), apart, wings, apart[:, :-2].square()], 1)
    return terms, (square >= middle).view_as(light)


def least_squares(gram: Tensor, moment: Tensor) -> tuple[Tensor, Tensor]:
    """Least squares from the normal equations, and its variance for unit noise. An absent term gets 0."""
    ridge = eps(gram) * (gram.diagonal(0, 1, 2) + 1)
    inverse = torch.linalg.inv_ex(gram + ridge.diag_embed()).inverse.nan_to_num(0, 0, 0)
    return inverse @ moment, inverse.diagonal(0, 1, 2).unsqueeze(2).abs()

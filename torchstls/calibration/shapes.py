"""Simple PSFs that a photograph's may be. The image's spectrum searches each family, whose zeros it
shares."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchstls._tensors import Shape
from torchstls.calibration.measure.spectrum import Fit, Spectrum
from torchstls.psf.models import disk, gaussian, motion
from torchstls.psf.moments import above, moments, places

_RADII, _LENGTHS, _DEVIATIONS = (1.3, 12.0), (3.0, 24.0), (0.5, 4.0)
"""In pixels. The search by edges finds larger blurs."""
_FLOOR = 0.1
"""A bell is fitted to the light above this share of the peak, which has 0.65 of a Gaussian's variance."""


def best_disk(spectrum: Spectrum, fit: Fit, size: Shape) -> Tensor:
    radii = _log_grid(fit.misfit, _RADII[0], min(_RADII[1], min(size) / 2), 0.07)
    return _best(lambda radius: disk(radius.exp(), size), radii[None], (0.07,), spectrum, fit)


def best_gaussian(spectrum: Spectrum, fit: Fit, size: Shape) -> Tensor:
    deviations = _log_grid(fit.misfit, _DEVIATIONS[0], min(_DEVIATIONS[1], min(size) / 5), 0.2)
    return _best(lambda width: _round_bell(width.exp(), size), deviations[None], (0.2,), spectrum, fit)


def best_line(spectrum: Spectrum, fit: Fit, size: Shape) -> Tensor:
    lengths = _log_grid(fit.misfit, _LENGTHS[0], min(_LENGTHS[1], min(size) - 1), 0.18)
    grid = torch.cartesian_prod(lengths, torch.arange(0, 180, 10).to(lengths)).T
    return _best(lambda length, angle: motion(length.exp(), angle, size), grid, (0.18, 10.0), spectrum, fit)


def bells_like(psf: Tensor, factors: tuple[float, ...]) -> Tensor:
    """Gaussians with the outline of `psf`, and so many times its size."""
    spread = moments(above(psf, _FLOOR, 2))[1] / 0.65 + 0.1 * torch.eye(2).to(psf)
    distances = (places(psf) @ spread.inverse() * places(psf)).sum(-1)
    bells = torch.stack([(-distances / (2 * factor**2)).exp() for factor in factors])
    return bells / bells.sum((1, 2), keepdim=True)


def _round_bell(deviations: Tensor, size: Shape) -> Tensor:
    return torch.stack([gaussian(deviation, size) for deviation in deviations])


def _log_grid(like: Tensor, low: float, high: float, spacing: float) -> Tensor:
    return torch.arange(math.log(low), math.log(max(low, high)) + spacing / 2, spacing).to(like)


def _best(
    family: Callable[..., Tensor], grid: Tensor, spacings: tuple[float, ...], spectrum: Spectrum, fit: Fit
) -> Tensor:
    """The member that fits best: on a `grid` (parameters, members), and then on two finer ones about the
    best."""
    steps = [grid.new_tensor([-1, 0, 1]) * spacing for spacing in spacings]
    moves = torch.stack(torch.meshgrid(*steps, indexing="ij")).flatten(1)
    for zoom in (3, 9, 27):
        psfs = family(*grid)
        fits = spectrum.fit(psfs[None], fit, steps=3 if zoom == 3 else 1)
        index = fits.misfit.argmin(1)
        grid, fit = grid[:, index] + moves / zoom, fits.chosen(index)
    return psfs[index][0]

"""The shape of PSFs (N, *size), and scaled, turned or sharper variants of them along a new first axis."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchstls._tensors import space, tiny
from torchstls.psf.models import gaussian
from torchstls.psf.moments import centroid, moments, offsets, places
from torchstls.psf.resampling import cubic, interpolated
from torchstls.psf.support import moved
from torchstls.transforms.padding import fast_size
from torchstls.transforms.spectral import Fourier

_ELONGATED = 1.5
"""A PSF whose two variances differ by less than this factor has no direction."""
_BELL = 0.95
"""A Moffat profile overlaps a Gaussian by more than this, and a widefield PSF by less."""
_REGULAR = 0.92
"""A line, a disk or a bell correlates better than this with its own half turn, and most shakes worse."""
_SHARPENING_STEPS = 10
_SOFTNESS, _MISFIT, _PATH_WIDTH = (0.5, 1.5), 0.15, 0.7
"""For `thinned`: the deviations that are tried, the relative misfit that one may leave, and the deviation of
a path itself. These gain 0.25 dB on long shakes, of which half have a soft lens."""


class Ellipse(NamedTuple):
    """The second moments of PSFs in two dimensions."""

    centre: Tensor
    long: Tensor
    thin: Tensor
    """The variances along the two principal axes."""
    angle: Tensor
    """The direction of the long axis, in radians anticlockwise."""

    @property
    def is_round(self) -> Tensor:
        return self.long < _ELONGATED * self.thin

    @staticmethod
    def of(psf: Tensor) -> "Ellipse":
        centre, covariance = moments(psf, 2)
        down, across, skew = covariance[..., 0, 0], covariance[..., 1, 1], covariance[..., 0, 1]
        gap = torch.hypot(across - down, 2 * skew)
        angle = torch.atan2(-2 * skew, across - down) / 2
        return Ellipse(centre, (across + down + gap) / 2, (across + down - gap).relu() / 2, angle)


def widths(psf: Tensor) -> Tensor:
    """(N, axes): the deviation of the light along each axis."""
    return moments(psf.relu(), psf.ndim - 1)[1].diagonal(0, 1, 2).sqrt()


def is_bell(psf: Tensor) -> Tensor:
    """By the Bhattacharyya overlap with the Gaussian that has the same moments."""
    ndim = psf.ndim - 1
    middle, covariance = moments(psf.relu(), ndim)
    apart = places(psf, ndim).view(-1, ndim) - middle[:, None]
    ridge = 1e-3 * torch.eye(ndim, dtype=psf.dtype, device=psf.device)
    root_of_gaussian = torch.exp(
        -(apart * torch.linalg.solve_ex(covariance + ridge, apart.mT)[0].mT).sum(-1) / 4
    )
    return torch.cosine_similarity(root_of_gaussian, psf.relu().flatten(1).sqrt()) > _BELL


def is_regular(psf: Tensor) -> Tensor:
    """Whether a PSF is like its own half turn, as a line, a disk or a bell is and a camera's shake is not.

    The correlation with that turn about the best point is the peak of its self-convolution.
    """
    ndim = psf.ndim - 1
    fourier = Fourier(tuple(2 * n for n in psf.shape[1:]))
    self_convolution = fourier.taps(fourier.eigenvalues(psf, (0,) * ndim) ** 2)
    return self_convolution.amax(space(ndim)) >= _REGULAR * psf.square().sum(space(ndim))


def rescaled(psf: Tensor, log_sizes: Tensor) -> Tensor:
    """Scaled about their centroids by the factors whose logarithms are `log_sizes` (variants, N)."""
    ndim = psf.ndim - 1
    centroids = moments(psf, ndim)[0]
    shrink = (-log_sizes).exp()[..., None]
    result = psf[None]
    for axis in space(ndim):
        taps, centre = offsets(psf, psf.shape[axis]), centroids[:, axis, None]
        sources = (taps - centre) * shrink + centre
        result = interpolated(result, cubic(sources[..., None] - taps), axis)
    return normalised(result, ndim)


def warped(psf: Tensor, log_sizes: Tensor, turns: Tensor) -> Tensor:
    """As `rescaled` in two dimensions, and also turned anticlockwise by `turns` radians."""
    centre = moments(psf, 2)[0][:, None, None, None]
    down, across = (places(psf, 2) - centre).unbind(-1)
    shrink = (-log_sizes).exp()
    cos, sin = ((shrink * part).mT[..., None, None] for part in (turns.cos(), turns.sin()))
    sources = torch.stack([down * cos + across * sin, across * cos - down * sin], -1) + centre
    grid = torch.stack([sources[..., axis] * (2 / psf.shape[axis]) for axis in (-1, -2)], -1)
    result = functional.grid_sample(psf[:, None], grid.flatten(1, 2), "bicubic", align_corners=False)
    return normalised(result.view(len(psf), -1, *psf.shape[1:]).transpose(0, 1), 2)


def sharpened(psf: Tensor, deviations: Tensor) -> Tensor:
    """Two-dimensional PSFs, deconvolved by Richardson–Lucy with Gaussians of `deviations` (variants, N)."""
    return normalised(_deconvolved(psf, deviations)[0], 2)


def _deconvolved(psf: Tensor, deviations: Tensor) -> tuple[Tensor, Tensor]:
    """The sharper PSFs, and those blurred again."""
    fourier = Fourier(tuple(psf.shape[1:]))
    response = fourier.eigenvalues(gaussian(deviations, 7), (3, 3))
    sharp = given = psf.relu()
    for _ in range(_SHARPENING_STEPS):
        reblurred = fourier.filter(sharp, response)
        sharp = sharp * fourier.filter(given / reblurred.clamp_min(1e-6), response)
    return sharp, reblurred


def thinned(psf: Tensor) -> Tensor:
    """Estimates of camera shake, without the softness that the lens or the scene adds to the path.

    That softness is the widest Gaussian that can be taken out and leave the taps non-negative. Part of it
    stays, since a path that is drawn in pixels has a width too.
    """
    deviations = torch.linspace(*_SOFTNESS, 8, dtype=psf.dtype, device=psf.device)
    reblurred = _deconvolved(psf, deviations[:, None])[1]
    misfit = (reblurred - psf).norm(dim=(2, 3)) / psf.norm(dim=(1, 2))
    fits = (1.5 - misfit / _MISFIT).clamp(0, 1)
    width = _SOFTNESS[0] + fits.mean(0) * (_SOFTNESS[1] - _SOFTNESS[0])
    return sharpened(psf, (width**2 - _PATH_WIDTH**2).clamp_min(0.01).sqrt()[None])[0]


def centred(psf: Tensor) -> Tensor:
    """Moved by whole pixels, so that their centroids are at the centre."""
    return moved(psf, -centroid(psf).round().long())


def likeness(psfs: Tensor, others: Tensor) -> Tensor:
    """The correlations of two-dimensional PSFs of one size, at their best shifts."""
    fourier = Fourier(tuple(fast_size(2 * k) for k in psfs.shape[-2:]))
    ours, theirs = (fourier.eigenvalues(psf, (0, 0)) for psf in (psfs, others))
    peaks = fourier.taps(ours * theirs.conj()).amax((-2, -1))
    return peaks / (psfs.norm(dim=(-2, -1)) * others.norm(dim=(-2, -1)))


def normalised(psf: Tensor, ndim: int) -> Tensor:
    return psf.relu() / (psf.relu().sum(space(ndim), keepdim=True) + tiny(psf))

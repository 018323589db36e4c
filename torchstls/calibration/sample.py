"""The patches of some parts, freed of defects, with what they show before any spectrum is fitted."""

import torch
from torch import Tensor

from torchstls._tensors import root, space, tiny
from torchstls.calibration.defects import find_defects, voids
from torchstls.calibration.inputs import Pixels
from torchstls.calibration.jpeg import jpeg_step
from torchstls.calibration.noise import finest_step, fit_photons
from torchstls.calibration.survey import Census
from torchstls.numerics.krylov import conjugate_gradients
from torchstls.operators.blurs import ZeroBlur
from torchstls.regularizers.stencils import Gradient
from torchstls.transforms.pyramid import inpainted, shrunk, softened

_MOST_DEFECTS = 0.02
"""A sensor with more of its pixels faulty would not be in use."""
_ALIKE = 0.6
"""The edges in a photograph's channels correlate by about 0.9, and those in a microscope's far less."""
_GLARE = 0.01
"""A pixel that the PSF ties to clipped ones by more than this share holds light that nobody measured."""
_STARRY = 3.0
"""Photographs have a skewness of detail within about ±1.5, and star fields one of 5 to 50."""
_EMPTY = 0.02
"""Even a dark photograph has its median further than this share of its range above black."""
_FILL_STEPS = 12
"""Conjugate gradients smooth a fill this far, which settles holes a few pixels wide."""
_MOST_SCALE = 5.0
"""Dark parts are scaled up by at most this to even out the noise, since their own is least certain."""


class Sample:
    """Patches `x` (parts, patches, channels, *space), of the data less `offset` and over `unit`.

    The first channel is the lead: the mean of the image's own, which follow if there are several. It has
    their PSF and the least noise, so it serves for every decision.
    """

    def __init__(self, pixels: Pixels, census: Census, psf: Tensor, defects: bool) -> None:
        self.pixels = pixels
        self.ndim = ndim = psf.ndim - 1
        self.channels, each, axes = pixels.values.shape[2], (-1, *[1] * (ndim + 2)), (1, *space(ndim))
        missing = voids((pixels.values == 0) & pixels.seen, ndim)[1] & census.zeros_are_missing.view(each)
        seen, high = pixels.seen & ~missing, census.high.view(len(psf), 1, -1, *[1] * ndim)
        offset = (pixels.values * seen).sum(axes, True) / seen.sum(axes, True).clamp_min(1)
        x = (pixels.values - offset) * seen
        unit = x.abs().mean((2, *axes), True) + 1e-6 * offset.abs().amax(2, True) + tiny(x)
        self.offset, self.unit, self.finest = (
            offset[:, 0],
            unit[:, 0],
            finest_step(pixels.values, ndim) / unit[:, 0],
        )
        x = inpainted(x / unit, seen, ndim)

        self.jpeg_step = x.new_zeros(len(x))
        if ndim == 2 and self.channels in (1, 3):
            quantum = self.finest.flatten(1).amin(1)
            self.jpeg_step = jpeg_step(x, quantum.clamp_min(1e-6)) * quantum
        self.has_few_defects = self.joint = torch.zeros_like(census.finite)
        if defects:
            floor = self.finest.repeat(1, x.shape[1], *[1] * ndim)
            found = find_defects(x.flatten(1, 2), psf, floor).view_as(seen)
            self.has_few_defects = found.flatten(1).to(x).mean(1) < _MOST_DEFECTS
            seen = seen & ~(found & self.has_few_defects.view(each))
            x = inpainted(x, seen, ndim)

        if ndim == 2 and self.channels == 3:
            self.joint = _are_colours(x)

        x = x if seen.all() else _bent(x, ~seen, ndim)
        clipped = ((pixels.values >= high) & seen).to(x)
        self.glare = ZeroBlur(psf[:, None, None].abs(), ndim=ndim).adjoint(clipped).add_(clipped) > _GLARE
        if self.channels > 1:
            x, seen = torch.cat([x.mean(2, True), x], 2), torch.cat([seen.all(2, True), seen], 2)
            self.glare = torch.cat([self.glare.any(2, True), self.glare], 2)
        self.x, self.seen, self.usable = x, seen, seen & ~self.glare
        self.level, self.variance, self.growth = fit_photons(x, self.usable, psf)
        ratio = 1 + self.growth[:, None] * (softened(x, ndim, 2) - self.level[:, None])
        self.scale = ratio.clamp_min(_MOST_SCALE**-2).rsqrt()
        self.skewness = _skewness(x[:, :, 0], self.usable[:, :, 0], ndim)
        self.is_starry = self.skewness > _STARRY
        self.is_sparse = self.is_starry | (ndim == 2 and _is_mostly_empty(x[:, :, 0], self.usable[:, :, 0]))


def _bent(x: Tensor, hidden: Tensor, ndim: int) -> Tensor:
    """`x` with its hidden pixels on a thin plate through the others. A cruder fill looks like a wrong PSF."""
    gradient = Gradient(x, ndim, "reflexive")

    def bending(x: Tensor) -> Tensor:
        curvature = gradient.adjoint(gradient.apply(x))
        return gradient.adjoint(gradient.apply(curvature)) * hidden

    return x - conjugate_gradients(bending, bending(x), torch.clone, _FILL_STEPS, ndim - 1, wait=False)


def _is_mostly_empty(x: Tensor, usable: Tensor) -> Tensor:
    """Whether half of the picture is hardly brighter than its darkest part, as the sky about a planet is."""
    blocks = shrunk(torch.where(usable, x, torch.nan), 4, 2).flatten(1)
    darkest, middle, brightest = blocks.nanquantile(x.new_tensor([0.05, 0.5, 0.995]), 1)
    return middle - darkest < _EMPTY * (brightest - darkest)


def _are_colours(x: Tensor) -> Tensor:
    """Whether the edges in the three channels of (parts, patches, 3, h, w) are alike."""
    coarse = shrunk(x, 4, 2)
    slopes = torch.cat([coarse.diff(dim=axis).transpose(1, 2).flatten(2) for axis in (-2, -1)], -1)
    slopes = slopes / root(slopes.square().sum(-1, keepdim=True))
    return (slopes * slopes.roll(1, 1)).sum(-1).mean(1) > _ALIKE


def _skewness(x: Tensor, usable: Tensor, ndim: int) -> Tensor:
    """That of the fine detail. An edge has a dark side and a bright one, and a star only a bright one."""
    near = softened(x, ndim)
    detail, count = (
        ((near - softened(near, ndim, 4)) * usable).flatten(1),
        usable.flatten(1).sum(1).clamp_min(1),
    )
    detail = detail / root(detail.square().sum(1) / count)[:, None]
    return (detail**3).sum(1) / count

"""The patches of some samples, freed of borders and defects, and ready to be measured."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import known_true, root, space, tiny
from torchstls.calibration.inputs import Pixels
from torchstls.calibration.measure.defects import find_border, find_defects
from torchstls.calibration.measure.statistics import Statistics
from torchstls.operators.blurs import ZeroBlur
from torchstls.transforms.inpainting import inpaint
from torchstls.transforms.pyramid import box_filter, downsample

_MOST_DEFECTS, _MOST_SEAMS = 0.02, 0.5
"""A sensor with more of its pixels faulty, or beside a seam, would not be in use: the PSF is to blame."""
_ALIKE = 0.6
"""The edges in a photograph's channels correlate by about 0.9, and those in a microscope's far less."""
_BLOOM = 0.01
"""A pixel that the PSF ties to clipped ones by more than this share holds light that nobody measured."""
_BELOW_BLACK = 0.05
"""As a share of white. A local mean of noisy sRGB values is never so negative."""


class Patches(NamedTuple):
    """`x` (samples, patches, channels, *space) is the data less `offset` and over `unit`, with no holes.

    Its first channel is the luminance: the mean of the image's own channels, which follow if there are
    several.
    """

    x: Tensor
    usable: Tensor
    """Neither missing nor faulty, nor near clipped light."""
    offset: Tensor
    unit: Tensor
    quantum: Tensor
    """In the data's units."""
    in_colour: Tensor
    """(samples,): the channels are the colours of one photograph."""
    has_few_defects: Tensor

    @property
    def ndim(self) -> int:
        return self.x.ndim - 3

    @property
    def own(self) -> slice:
        """Where the image's own channels are."""
        return slice(int(self.x.shape[2] > 1), None)

    def of(self, index: Tensor | slice) -> "Patches":
        return Patches(*(field[index] for field in self))

    def values(self) -> Tensor:
        """The image's own channels, in its units."""
        return torch.addcmul(self.offset[:, None], self.x, self.unit[:, None])[:, :, self.own]

    def may_be_srgb(self, white: Tensor) -> Tensor:
        """(samples,): no part lies below black by more than noise explains."""
        darkest = box_filter(self.values(), self.ndim, 2).flatten(1).amin(1)
        return darkest > -_BELOW_BLACK * white.flatten()

    def skewness(self) -> Tensor:
        """That of the fine detail. An edge has a dark side and a bright one, and a star only a bright one."""
        near, usable = box_filter(self.x[:, :, 0], self.ndim), self.usable[:, :, 0]
        detail = ((near - box_filter(near, self.ndim, 4)) * usable).flatten(1)
        count = usable.flatten(1).sum(1).clamp_min(1)
        detail = detail / root(detail.square().sum(1) / count)[:, None]
        return (detail**3).sum(1) / count


def cleaned(pixels: Pixels, statistics: Statistics, psf: Tensor, defects: bool) -> Patches:
    ndim, (values, valid, _) = psf.ndim - 1, pixels
    each, axes = (len(psf), 1, -1, *[1] * ndim), (1, *space(ndim))
    if not known_true(statistics.fill_value.isnan()):
        valid = valid & ~find_border(values == statistics.fill_value.view(each), ndim)[1]
    offset = (values * valid).sum(axes, True) / valid.sum(axes, True).clamp_min(1)
    x = (values - offset) * valid
    unit = x.abs().mean((2, *axes), True) + 1e-6 * offset.abs().amax(2, True) + tiny(x)
    x = inpaint(x / unit, valid, ndim)
    quantum = statistics.quantum.view(each)[:, 0]

    has_few_defects = in_colour = torch.zeros_like(statistics.is_finite)
    if defects:
        floor = (quantum / unit[:, 0]).repeat(1, x.shape[1], *[1] * ndim)
        found = find_defects(x.flatten(1, 2), psf, floor, wait=True)
        faulty, near_seam = (part.view_as(valid) for part in found)
        has_few_defects = (_share(faulty, x) < _MOST_DEFECTS) & (_share(near_seam, x) < _MOST_SEAMS)
        valid = valid & ~((faulty | near_seam) & has_few_defects.view(each))
    x = inpaint(x, valid, ndim, smooth=True, wait=True)
    if ndim == 2 and x.shape[2] == 3:
        in_colour = _are_colours(x)

    if not known_true(statistics.saturation.isinf()):
        clipped = ((values >= statistics.saturation.view(each)) & valid).to(x)
        valid = valid & (ZeroBlur(psf[:, None, None].abs(), ndim=ndim).adjoint(clipped) + clipped <= _BLOOM)
    if x.shape[2] > 1:
        x = torch.cat([x.mean(2, True), x], 2)
        valid = torch.cat([valid.all(2, True), valid], 2)
        offset = torch.cat([offset.mean(2, True), offset], 2)
    return Patches(x, valid, offset[:, 0], unit[:, 0], quantum, in_colour, has_few_defects)


def _share(mask: Tensor, like: Tensor) -> Tensor:
    return mask.flatten(1).mean(1, dtype=like.dtype)


def _are_colours(x: Tensor) -> Tensor:
    """Whether the edges in the three channels of (samples, patches, 3, h, w) are alike."""
    coarse = downsample(x, 4, 2)
    slopes = torch.cat([coarse.diff(dim=axis).transpose(1, 2).flatten(2) for axis in (-2, -1)], -1)
    slopes = slopes / root(slopes.square().sum(-1, keepdim=True))
    return (slopes * slopes.roll(1, 1)).sum(-1).mean(1) > _ALIKE

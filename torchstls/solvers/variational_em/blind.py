"""Find a photograph's PSF from the photograph alone: variational EM from coarse to fine.

Shrunk far enough, any blur is about one pixel wide. Each finer level starts from the last one's PSF, in a
frame that is only a little larger than its light, so the size is found on the way. Each level reads that
size.

The posterior mean is a `DeblurNet`'s image, and the posterior variance a share of a Wiener filter's. A sparse
prior on the gradients in its place takes the scene's long edges for arms of the PSF.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchstls._tensors import Shape, tiny
from torchstls.noise import Gaussian
from torchstls.operators.blurs import ValidBlur
from torchstls.psf.centring import moved
from torchstls.psf.models import gaussian
from torchstls.psf.moments import SPECK, moments, offsets
from torchstls.psf.smoothing import smooth
from torchstls.psf.support import lit_size, resized
from torchstls.solvers.core.levels import Levels, gradients, levels
from torchstls.solvers.variational_em import correct_taps, tap_variance
from torchstls.solvers.variational_em.steps import GradientPosterior
from torchstls.transforms.pyramid import shrunk, softened

_RATIO, _FIRST_SIZE = math.sqrt(2), 5
"""Each level is this much finer than the last, and the first has a PSF of so many taps a side."""
_ROOM = 3
"""The taps by which a PSF may outgrow the last level's on each side."""
_RIVAL = 3, 2
"""The levels at which a second PSF sets out, and at which the two are compared."""
_CAUTION = 0.15
"""The misfit by which the first must win, since too small a PSF does less harm than too large a one."""
_OVERSHOOT = 1.8
"""The length of the PSF's step. It is over 1, since the image follows the PSF that it was given."""
_FAINT = 0.04
"""Light below this share of the peak is cut after each step."""
_SHADING = 0.03
"""Frequencies with |D|² below this count for less, since a scene's own shading would pass for a halo."""
_HALO = 0.6, 3.0
"""After a coarse level, this share of the PSF's light is taken away as it would be if spread so widely."""
_PEAK = 0.55
"""Then its top is cut to this share. One bright spot would draw all the light, and explain the image as
sharp."""
_SEEN = 0.8
"""A pixel counts if this share of it and its neighbours was seen, since the rim of a clipped light looks
sharp."""
_BUSY = 0.4
"""Most photographs have detail in at least this share of their frame."""
_TAP_ERROR = 0.25
"""The relative error of the taps that the finest level leaves."""
_PIXELS = 2**17
"""A level that is much larger is estimated on its most detailed patches, of about so many pixels in all."""


class Schedule(NamedTuple):
    """One level's rounds. Each pair is for the first round and the last."""

    rounds: int
    slack: tuple[float, float]
    """The extra noise that the network is told of, over the deviation of the blurred gradients. With much,
    only the strongest edges count, and the PSF moves far."""
    variance_share: tuple[float, float]
    """The share of the posterior variance. More lets the PSF grow, and less draws it toward "no blur"."""


_COARSE = Schedule(4, (2.5, 1.0), (0.22, 0.11))
_FINEST = Schedule(6, (1.0, 0.35), (0.15, 0.15))


class Photograph(NamedTuple):
    """One grey image (h, w), with no gaps in `values`."""

    values: Tensor
    seen: Tensor
    noise: Tensor

    def shrunk(self, scale: float) -> "Photograph":
        size = [round(n * scale) for n in self.values.shape]
        both = torch.stack([self.values, self.seen.to(self.values)])[None]
        values, share = functional.interpolate(both, size, mode="bicubic", antialias=True)[0]
        return Photograph(values, softened(share, 2) > _SEEN, self.noise * scale)

    def patches(self, size: Shape) -> "Photograph":
        """As (1, views, h, w): the whole, or the parts with the strongest edges in both directions."""
        shape = self.values.shape
        sides = [min(max(4 * k, 160), n) for k, n in zip(size, shape, strict=True)]
        count = max(round(_PIXELS / math.prod(sides)), 1)
        if 1.6 * count * math.prod(sides) > shape.numel():
            return Photograph(self.values[None, None], self.seen[None, None], self.noise)
        cuts = [math.ceil(n / side) for n, side in zip(shape, sides, strict=True)]
        strides = [
            max((n - side) // max(cut - 1, 1), 1) for n, side, cut in zip(shape, sides, cuts, strict=True)
        ]
        values, seen = (
            x.unfold(0, sides[0], strides[0]).unfold(1, sides[1], strides[1]).flatten(0, 1) for x in self[:2]
        )
        slopes = gradients(functional.avg_pool2d(values.masked_fill(~seen, torch.nan), 2), 2).nan_to_num(0)
        best = slopes.square().mean((2, 3)).amin(0).topk(min(count, len(values))).indices
        return Photograph(values[best][None], seen[best][None], self.noise)

    def detail(self) -> tuple[Tensor, Tensor]:
        """The deviation of the gradients without their noise, and the share of the frame that it is for.

        That is less than 1 if more of the frame is blank than is usual.
        """
        slopes = gradients(self.values.masked_fill(~self.seen, torch.nan), 2)
        energy = (slopes.square().mean(0) - 2 * self.noise**2).nan_to_num(0)
        local = (
            shrunk(energy, max(min(energy.shape[-2:]) // 10, 1), 2).relu()
            + self.noise**2 / 5
            + tiny(energy) ** 0.5
        )
        busy = (local.mean() ** 2 / local.square().mean() / _BUSY).clamp_max(1)
        return (local.mean() / busy / self.seen.to(local).mean().clamp_min(0.1)).sqrt(), busy


Misfit = Callable[[Photograph, Tensor], Tensor]
"""How badly each of some PSFs (count, h, w) explains an image."""


def find_psf(image: Photograph, network: nn.Module, misfit: Misfit, largest: int, effort: float) -> Tensor:
    """A centred PSF of at most `largest` taps a side, in the least frame that holds it.

    At the coarsest levels a scene that repeats can pass for a blur. So a rival sets out later, and only the
    one with the less `misfit` goes on to the fine levels.
    """
    coarsest, psfs = max(round(math.log(largest / _FIRST_SIZE, _RATIO)), 1), list[Tensor]()
    for level in range(coarsest, 0, -1):
        if level == coarsest or level == _RIVAL[0] < coarsest - 1:
            psfs.append(gaussian(image.values.new_tensor(SPECK), _FIRST_SIZE + 4 * len(psfs)))
        small = image.shrunk(_RATIO**-level)
        psfs = [_trimmed(_settled(small, psf, network, _COARSE)) for psf in psfs]
        if level == _RIVAL[1] and psfs[1:]:
            size = tuple(map(max, *(psf.shape for psf in psfs)))
            early, late = misfit(small, torch.stack([resized(psf, size) for psf in psfs]))
            psfs = [psfs[0] if early < late - _CAUTION else psfs[1]]
        psfs = [_enlarged(_evened(psf), round(largest * _RATIO ** (1 - level)) | 1) for psf in psfs]
    (psf,) = psfs
    psf = _settled(image.shrunk(1.0), psf, network, _FINEST._replace(rounds=round(effort * _FINEST.rounds)))
    return _trimmed(_corrected(image, psf))


def _corrected(image: Photograph, psf: Tensor) -> Tensor:
    """Once the PSF has its form, the sparse prior places its taps better than the network does."""
    (data, seen, noise), psf = image.patches(psf.shape), psf[None]
    contrast = levels(data, psf, 2).contrast.square().mean().sqrt()
    variance = tap_variance(psf, psf.new_zeros(()), psf.new_tensor(_TAP_ERROR))
    return _bright(correct_taps(data, seen, psf, variance, Levels(contrast, noise))[0], _FAINT / 3)


def _settled(image: Photograph, psf: Tensor, network: nn.Module, schedule: Schedule) -> Tensor:
    data, seen, noise = views = image.patches(psf.shape)
    psf, (detail, busy) = psf[None, None], views.detail()
    slopes = GradientPosterior(data, seen, psf)
    roughness = slopes.fourier.roughness(data)
    emphasis = roughness / (roughness + _SHADING)
    for count in range(schedule.rounds):
        slack, share = (
            _between(ends, count, schedule.rounds) for ends in (schedule.slack, schedule.variance_share)
        )
        told, contrast = torch.hypot(noise, slack * detail), detail / psf.norm()
        known = {"noise": Gaussian(told), "mask": ~seen.transpose(0, 1), "contrast": contrast}
        sharp = network(data.transpose(0, 1), ValidBlur(psf), stages=2, **known).image.transpose(0, 1)
        slopes.mean = slopes.plan.frame.extend(gradients(sharp, 2))
        variance = 1 / (slopes.plan.response / told**2 + (roughness + 1e-4) / (2 * contrast**2))
        # The noise in the gradients is mostly fine, so it asks for a smooth PSF.
        ridge = data.numel() * roughness * (share * busy * variance * emphasis + noise**2)
        psf = _bright(torch.lerp(psf, slopes.maximise(ridge, emphasis, steps=20), _OVERSHOOT).relu())
        slopes.take(psf)
    return psf[0, 0]


def _between(ends: tuple[float, ...], count: int, rounds: int) -> float:
    return ends[0] * (ends[1] / ends[0]) ** (count / max(rounds - 1, 1))


def _bright(psf: Tensor, share: float = _FAINT) -> Tensor:
    light = smooth(psf, SPECK, 2)
    psf = psf * (light > share * light.max())
    return psf / psf.sum()


def _evened(psf: Tensor) -> Tensor:
    psf = _bright((psf - _HALO[0] * smooth(psf, _HALO[1], 2)).relu())
    return _trimmed(psf.minimum(_PEAK * psf.max()))


def _trimmed(psf: Tensor) -> Tensor:
    """With its light moved by whole pixels to the centre, and no dark rim."""
    psf = resized(psf, tuple(2 * k + 1 for k in psf.shape))
    psf = moved(psf[None], -moments(psf)[0].round().long()[None])[0]
    return resized(psf, lit_size(psf, 0.0))


def _enlarged(psf: Tensor, largest: int) -> Tensor:
    """On the next level's pixels, with its light exactly at the centre, and with room to grow."""
    for n, middle in zip(psf.shape, moments(psf)[0], strict=True):
        size = min(2 * math.ceil(n / 2 * _RATIO + _ROOM) + 1, largest)
        psf = psf.mT @ (1 - (offsets(psf, n, -2) - middle - offsets(psf, size) / _RATIO).abs()).relu()
    return psf / psf.sum()

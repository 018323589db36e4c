"""Find PSFs (samples, 1, *size) from their photographs, by steps that take turns on the image and the PSF.

The search goes from coarse to fine, since any blur is about one pixel wide at a low enough resolution. Its
image is a `Cartoon`, which costs a few FFTs. `sketched` runs the coarse levels, which show how large the PSF
is, and `detailed` the fine ones, in a frame of that size.

`refined` is variational EM at full size. The posterior mean is a `DeblurNet`'s image, and the posterior
variance is a share of a Wiener filter's. It places the taps better, but moves them only a little.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchstls._tensors import tiny
from torchstls.noise import Gaussian
from torchstls.operators.blurs import ValidBlur
from torchstls.psf.geometry import normalised
from torchstls.psf.models import gaussian
from torchstls.psf.moments import SPECK, moments, offsets
from torchstls.psf.resampling import interpolated
from torchstls.psf.smoothing import smooth
from torchstls.solvers.core.levels import Levels, gradients, levels
from torchstls.solvers.deblur_net import DeblurNet
from torchstls.solvers.variational_em import correct_taps, tap_variance
from torchstls.solvers.variational_em.l0 import Cartoon
from torchstls.solvers.variational_em.steps import GradientPosterior
from torchstls.solvers.variational_em.views import Views, mean

_PLANE = (-2, -1)
_RATIO, _FIRST_SIZE = math.sqrt(2), 7
"""Each level is this much finer than the last, and the first has a PSF of about so many taps a side. To start
at 13 taps loses 0.15 dB on long shakes, and at 22 taps 0.9."""
_COARSE_SIZE = 0.36, 45
"""A level is coarse if its scale is at most the first, and its PSF has at most the second's taps a side."""
_STRONGEST = 5.0
"""A cartoon starts from the edges of so many times the scene's contrast."""
_WEAKEST = 0.5
"""The PSF is fitted to the edges whose square is above this share of the blurred gradients' variance."""
_RIDGE, _NOISE_SMOOTHING = 0.03, 3.0
"""The penalty on the PSF, over that variance; and on its gradients, over the variance of the noise."""
_FAINT, _ISLAND = 0.04, 1.5
"""After each step, light is cut where it is below this share of the peak: as it is, and again when smoothed
so widely. Half the share loses 0.4 dB."""
_SLACK = 1.0, 0.35
"""The extra noise that the network is told of in the first round and the last, over the deviation of the
blurred gradients. With much, only the strongest edges count, and the PSF moves far."""
_VARIANCE_SHARE = 0.15
"""The share of the posterior variance. More lets the PSF grow, and less draws it toward "no blur"."""
_OVERSHOOT = 1.8
"""The length of the PSF's step. It is over 1, since the image follows the PSF that it was given."""
_SHADING = 0.03
"""Frequencies with |D|² below this count for less, since a scene's own shading would pass for a halo."""
_HALO = 0.6, 3.0
"""Between levels, this share of the PSF's light is taken away as it would be if spread so widely."""
_CUTS = 0.55, 0.2
"""Then its top is cut to the first share, since one bright spot would draw all the light and explain the
image as sharp. A coarse level also starts from the second, which finds faint arms, and keeps the better
result."""
_NORM_WEIGHT = 0.15
"""It gains 0.06 dB."""
_TAP_ERROR = 0.25
"""The relative error of the taps that the network leaves."""


class Schedule(NamedTuple):
    """Of one level's cartoons."""

    rounds: int
    weights: tuple[float, float]
    """Of the edges in the first round and the last, over the variance of the blurred gradients. With a third
    of it, short shakes gain 1.7 dB less, and with three times, long ones 0.6."""
    smoothing: float
    """The penalty on the PSF's gradients, over the variance of the cartoon's. It lets faint arms grow, and
    without it the PSF breaks into specks and long shakes gain 1 dB less."""


_COARSE = Schedule(9, (2.0, 0.7), 0.25)
"""Twice the rounds gain 0.3 dB on long shakes."""
_FINE = Schedule(6, (2.0, 0.7), 0.25)
_FINEST = Schedule(5, (1.0, 0.3), 0.15)


def sketched(views: Views, frame: int) -> tuple[Tensor, int]:
    """PSFs that are at most `frame` wide at full size, and their level. Level 0 is the full size."""
    first = max(round(math.log(frame / _FIRST_SIZE, _RATIO)), 1)
    last = min(math.ceil(-math.log(min(_COARSE_SIZE[0], _COARSE_SIZE[1] / frame), _RATIO)), first)
    dot = gaussian(views.values.new_full((len(views.values), 1), SPECK), _size_at(first, frame))
    psf = _by_cartoons(_at(views, first, dot.shape[-1]), dot, _COARSE)
    for level in reversed(range(last, first)):
        starts = [_evened(psf, cut) for cut in _CUTS]
        size = _size_at(level, frame)
        copies = Views(*(torch.cat([x] * len(starts)) for x in _at(views, level, size)))
        found = _by_cartoons(copies, _upsampled(torch.cat(starts), size), _COARSE)
        best = _objective(copies, found).view(len(starts), -1).argmin(0)
        psf = found[best * len(psf) + torch.arange(len(psf), device=psf.device)]
    return psf, last


def _objective(views: Views, psf: Tensor) -> Tensor:
    """The log of the cartoon's own. That favours a narrow PSF, so a little of the PSF's log norm is added."""
    data, valid, noise = views
    detail, _ = views.detail()
    cartoon = Cartoon(data, valid, psf.shape[-2:])
    weight = _FINEST.weights[1] * detail**2 + 2 * noise**2
    for _ in range(3):
        _, objective = cartoon(psf, weight, _STRONGEST * detail / _norm(psf))
    return objective().log() + _NORM_WEIGHT * _norm(psf).flatten().log()


def detailed(views: Views, psf: Tensor, level: int, frame: int) -> Tensor:
    """From the PSFs of this coarser `level`, those at full size."""
    for finer in reversed(range(level)):
        psf = _upsampled(_evened(psf, _CUTS[0]), _size_at(finer, frame))
        psf = _by_cartoons(_at(views, finer, psf.shape[-1]), psf, _FINE if finer else _FINEST)
    return psf


def redrawn(views: Views, psf: Tensor) -> Tensor:
    """From an estimate at full size, in its frame and its place. This frees it of that method's errors."""
    return _by_cartoons(_at(views, 0, max(psf.shape[-2:])), psf, _FINEST)


def refined(views: Views, psf: Tensor, network: nn.Module | None, rounds: int) -> Tensor:
    """From PSFs that have the right form. The shipped network stands in for any that is no `DeblurNet`."""
    network = network if isinstance(network, DeblurNet) else DeblurNet().to(psf.device)
    psf = _by_network(_at(views, 0, max(psf.shape[-2:])), psf, network, rounds)
    return _by_sparsity(views.patches(psf.shape[-2:]), psf)


def scale_of(level: int) -> float:
    return _RATIO**-level


def _at(views: Views, level: int, psf_size: int) -> Views:
    return views.downsampled(scale_of(level)).patches((psf_size, psf_size))


def _size_at(level: int, frame: int) -> int:
    return 2 * math.ceil((frame * scale_of(level) - 1) / 2) + 1


def _by_cartoons(views: Views, psf: Tensor, schedule: Schedule) -> Tensor:
    data, valid, noise = views
    detail, busy = views.detail()
    cartoon = Cartoon(data, valid, psf.shape[-2:])
    slopes = GradientPosterior(data, valid, psf)
    roughness = slopes.fourier.roughness(data)
    emphasis = roughness / (roughness + _SHADING)
    ridge = _RIDGE * busy * detail**2 * emphasis + _NOISE_SMOOTHING * noise**2 * roughness
    for count in range(schedule.rounds):
        weight = _between(schedule.weights, count, schedule.rounds) * detail**2 + 2 * noise**2
        scene, _ = cartoon(psf, weight, _STRONGEST * detail / _norm(psf))
        edges = gradients(scene, 2)
        energy = edges.square().sum(0)
        is_edge = energy > _WEAKEST * detail**2
        slopes.mean = slopes.plan.frame.extend(edges * is_edge)
        penalty = ridge + schedule.smoothing / 2 * mean(energy * is_edge) * roughness
        fitted = slopes.maximise(data[0].numel() * penalty, emphasis, steps=12)
        psf = _pruned(_pruned(torch.lerp(psf, fitted, _OVERSHOOT).relu()), width=_ISLAND)
        slopes.take(psf)
    return psf


def _by_network(views: Views, psf: Tensor, network: nn.Module, rounds: int) -> Tensor:
    data, valid, noise = views
    detail, busy = views.detail()
    slopes = GradientPosterior(data, valid, psf)
    roughness = slopes.fourier.roughness(data)
    emphasis = roughness / (roughness + _SHADING)
    for count in range(rounds):
        told = torch.hypot(noise, _between(_SLACK, count, rounds) * detail)
        contrast = detail / _norm(psf)
        known = {"noise": Gaussian(told[:, None]), "mask": ~valid[:, :, None], "contrast": contrast[:, None]}
        sharp = network(data[:, :, None], ValidBlur(psf[:, None]), stages=2, **known).image[:, :, 0]
        slopes.mean = slopes.plan.frame.extend(gradients(sharp, 2))
        variance = 1 / (slopes.plan.response / told**2 + (roughness + 1e-4) / (2 * contrast**2))
        # The noise in the gradients is mostly fine, so it asks for a smooth PSF.
        penalty = roughness * (_VARIANCE_SHARE * busy * variance * emphasis + noise**2)
        fitted = slopes.maximise(data[0].numel() * penalty, emphasis, steps=20)
        psf = _pruned(torch.lerp(psf, fitted, _OVERSHOOT).relu())
        slopes.take(psf)
    return psf


def _by_sparsity(views: Views, psf: Tensor) -> Tensor:
    """Once the PSF has its form, the sparse prior places its taps better than the network does."""
    data, valid, noise = views
    contrast = mean(levels(data, psf, 2).contrast.square()).sqrt()
    variance = tap_variance(psf[:, 0], psf.new_zeros(()), psf.new_full((), _TAP_ERROR))
    corrected = correct_taps(data, valid, psf[:, 0], variance, Levels(contrast, noise))
    return _pruned(corrected[:, None], _FAINT / 3)


def _between(ends: tuple[float, ...], count: int, rounds: int) -> float:
    return ends[0] * (ends[1] / ends[0]) ** (count / max(rounds - 1, 1))


def _norm(psf: Tensor) -> Tensor:
    return torch.linalg.vector_norm(psf, dim=_PLANE, keepdim=True)


def _top(psf: Tensor) -> Tensor:
    """The peak of a Gaussian, and less than the peak of a PSF with one bright spot."""
    typical = psf.square().sum(_PLANE, keepdim=True) / (psf.sum(_PLANE, keepdim=True) + tiny(psf))
    return (2 * typical * psf.amax(_PLANE, keepdim=True)).sqrt()


def _pruned(psf: Tensor, share: float = _FAINT, width: float = SPECK) -> Tensor:
    light = smooth(psf, width, 2)
    return normalised(psf * (light > share * _top(light)), 2)


def _evened(psf: Tensor, cut: float) -> Tensor:
    psf = (psf - _HALO[0] * smooth(psf, _HALO[1], 2)).relu()
    return psf.minimum(cut * _top(psf))


def _upsampled(psf: Tensor, size: int) -> Tensor:
    """On the next level's pixels, with its centroid at the centre."""
    for axis, centroid in zip(_PLANE, moments(psf, 2)[0].unbind(-1), strict=True):
        sources = offsets(psf, size, -2) / _RATIO + centroid[..., None, None]
        psf = interpolated(psf, (1 - (sources - offsets(psf, psf.shape[axis])).abs()).relu(), axis)
    return normalised(psf, 2)

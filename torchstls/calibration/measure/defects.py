"""Nothing in a scene can look sharper than the PSF. A pixel or a line that does was made by the sensor.

Stars and beads came through the optics, so they stay. Each frame is searched by itself.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import Shape, known_true, space, tiny
from torchstls.calibration.measure.prediction_error import PredictionError
from torchstls.operators.blurs import ZeroBlur
from torchstls.psf.support import resized
from torchstls.transforms.inpainting import inpaint
from torchstls.transforms.pyramid import box_filter, downsample, upsample, windows

_DEVIATIONS = 5.5
"""Gaussian noise goes this far once in thirty million pixels."""
_GEOMETRIC = 0.6
"""The geometric mean of |noise| + floor / 10, in deviations."""
_MARGIN = 1.5
"""A defect is this many times as sharp as any light through the PSF."""
_SPIKE = 2.5
"""It also stands out by this many times the curvature beside it. A star 1.5 pixels wide has less, so stars
stay even if the PSF that was given is far too wide."""
_BLUNTEST = 0.5
"""And by more than this share of the range beside it, as far as the corner of a step does."""
_FAINT = 0.05
"""The PSF's sharpness is not judged where it varies by less than this share of its peak."""
_RIFE, _SHARPEST = 5e-4, 1.5
"""If this share of a frame is plainly faulty, a mark that is sharper than this is more likely a particle's
track than the trail of a light, however thin the PSF is."""
_GROWTH = 3
_BLOCK = 8
"""The noise is taken in blocks of this side."""
_SEGMENTS, _SHORTEST = 4, 32
"""A row or column of at least this length is cut into so many segments, and all but one must show a fault."""
_MOSTLY = 0.25
"""It is faulty as a whole too if this share of its pixels are."""
_FELT = 0.02
"""A seam is felt as far as the PSF has this share of its peak."""


class Defects(NamedTuple):
    faulty: Tensor
    """Hot pixels, particle tracks and dead columns, which are to be filled in."""
    near_seam: Tensor
    """Pixels beside a straight step in the gain or the offset, such as the edge of a band that fewer frames
    cover. No blurred scene explains them, so they are to stay as they are."""


def find_defects(x: Tensor, psf: Tensor, floor: Tensor, wait: bool) -> Defects:
    """In (samples, channels, *space), under PSFs (samples, *size). No noise is below `floor`.

    Most images have none. With `wait`, a device is read so that the search can end early.
    """
    ndim = psf.ndim - 1
    faulty = _spikes(x, psf, floor, wait)
    near_seam = torch.zeros_like(faulty)
    if ndim == 1 or min(x.shape[-2:]) < _SHORTEST:
        return Defects(faulty, near_seam)

    # A faint line shows only in the mean along it, which is a signal under the PSF's projection.
    if not known_true(~faulty, wait=wait):
        x = inpaint(x, ~faulty, ndim)
        faulty = (
            faulty
            | (faulty.mean(-1, True, dtype=x.dtype) > _MOSTLY)
            | (faulty.mean(-2, True, dtype=x.dtype) > _MOSTLY)
        )
    floor = (
        floor.flatten(2).amin(-1, keepdim=True).expand(*x.shape[:2], 1).repeat_interleave(2 * _SEGMENTS, 1)
        / 2
    )
    for across in (-1, -2):
        planes = x.transpose(across, -1).flatten(2, -2)
        profiles = (
            planes[:, :, : planes.shape[2] // _SEGMENTS * _SEGMENTS].unflatten(2, (_SEGMENTS, -1)).mean(3)
        )
        both = torch.stack([profiles, profiles.diff(prepend=profiles[..., :1])], 2)
        projection = psf.transpose(across, -1).flatten(1, -2).sum(1)
        votes = _spikes(both.flatten(1, 3), projection, floor, wait).view(both.shape).sum(3)
        if known_true(votes < _SEGMENTS - 1):
            continue
        lines, seams = (votes >= _SEGMENTS - 1).unbind(2)
        seams = seams & ~dilated(lines, 1, 2)  # A faulty line has a step on either side.
        reach = projection > _FELT * projection.amax(1, keepdim=True)
        strips = ZeroBlur((reach | reach.flip(1)).to(x)[:, None], ndim=1)(seams.to(x)) > 0.5
        shape = (*x.shape[:2], *[1] * (ndim - 1), -1)
        faulty = faulty | lines.view(shape).transpose(across, -1)
        near_seam = near_seam | strips.view(shape).transpose(across, -1)
    return Defects(faulty, near_seam)


def _spikes(x: Tensor, psf: Tensor, floor: Tensor, wait: bool) -> Tensor:
    """Pixels that stand out from smooth neighbours by more than the PSF allows."""
    ndim = psf.ndim - 1
    prediction_error = PredictionError(psf, tuple(x.shape[2:]))
    error = prediction_error(x).abs_()
    noise = _DEVIATIONS * _local_noise(error, floor, ndim)
    if known_true(is_noise := error <= noise):
        return ~is_noise
    # A thin PSF is sharp along every axis, and only its whole shape tells it from a particle's track.
    reach = prediction_error.reach
    span = combined(x, reach, torch.maximum) - combined(x, reach, torch.minimum)
    is_foreign = error > torch.addcmul(noise, span, _MARGIN * prediction_error.leak)
    sharpness = {axis: _sharpness(psf, axis) for axis in space(min(ndim, 2)) if x.shape[axis] > 4}

    found = _stand_out(x, noise, sharpness, is_foreign)
    if known_true(~found, wait=wait):
        return found
    is_rife = found.mean(space(ndim), True, dtype=x.dtype) > _RIFE
    sharpness = {axis: most.clamp_max(_SHARPEST).where(is_rife, most) for axis, most in sharpness.items()}
    for _ in range(_GROWTH):  # One defect can hide another, and a track goes on.
        filled = inpaint(x, ~found, ndim)
        found = found | _stand_out(filled, noise, sharpness, is_foreign | dilated(found, ndim, 2))
    return found


def _stand_out(x: Tensor, noise: Tensor, sharpness: dict[int, Tensor], is_suspect: Tensor) -> Tensor:
    """A pixel that `is_suspect` gets no allowance for the PSF's `sharpness` along each axis."""
    found = torch.zeros_like(is_suspect)
    for axis, most in sharpness.items():
        spike, curvature, span = _profile(x, axis)
        allowed = torch.add(span, spike, alpha=_FAINT).mul_(
            most.clamp_min(_BLUNTEST).where(~is_suspect, _BLUNTEST)
        )
        allowed = torch.maximum(allowed, curvature.mul_(_SPIKE)).add_(noise)
        before, _, after = windows(spike, 1, axis).unbind(-1)
        # A defect makes the pixels beside it stand out too, but only half as far.
        found |= (spike > allowed) & (spike > 0.75 * torch.maximum(before, after))
    return found


def _profile(x: Tensor, axis: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each pixel's distance from its two neighbours' mean; and the curvature and range of the four
    nearest."""
    far_left, left, here, right, far_right = windows(x, 2, axis).unbind(-1)
    near = (left + right) / 2
    others = far_left, left, right, far_right
    span = functools.reduce(torch.maximum, others) - functools.reduce(torch.minimum, others)
    return (here - near).abs_(), (near - (far_left + far_right) / 2).abs_(), span


def _sharpness(psf: Tensor, axis: int) -> Tensor:
    """The most that light through the PSF stands out along this axis, over the range beside it."""
    axes = space(psf.ndim - 1)
    taps = resized(psf, tuple(k + 4 for k in psf.shape[1:]))[:, None]
    spike, _, span = _profile(taps, axis)
    return _MARGIN * (spike / (span + _FAINT * taps.amax(axes, True))).amax(axes, True)


def _local_noise(sizes: Tensor, floor: Tensor, ndim: int) -> Tensor:
    """The deviation behind these absolute values, by their geometric mean, which outliers hardly move."""
    typical = box_filter(downsample((sizes + (floor / 10 + tiny(sizes))).log_(), _BLOCK, ndim), ndim).exp()
    return torch.maximum(upsample(typical / _GEOMETRIC, _BLOCK, tuple(sizes.shape[-ndim:])), floor)


def combined(x: Tensor, reach: Shape, combine: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """All values in a box about each pixel, combined."""
    for axis, steps in zip(space(len(reach)), reach, strict=True):
        x = functools.reduce(combine, windows(x, steps, axis).unbind(-1))
    return x


def dilated(mask: Tensor, ndim: int, reach: int = 1) -> Tensor:
    """With the pixels that lie so near in their plane."""
    return combined(mask, (reach,) * min(ndim, 2), torch.logical_or)


def find_border(is_fill: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """Among the pixels that hold a fill value: the solid regions; and those with their edge pixels, which
    resampling leaves partly covered."""
    solid = dilated(~dilated(~is_fill, ndim), ndim)
    missing = dilated(solid, ndim)
    return solid, missing | is_fill & dilated(missing, ndim, 2)

"""Hot pixels, particle tracks and dead columns: whatever is narrower than the PSF lets anything be.

Stars and beads came through the optics, so they stay. Each frame is searched by itself, with no value read.
"""

import functools
import itertools

import torch
from torch import Tensor

from torchstls._tensors import Shape, space, surely, tiny
from torchstls.calibration.canceller import reach_in, scene_canceller
from torchstls.operators.blurs import FullBlur
from torchstls.operators.reflexive import ReflexiveBlur
from torchstls.transforms.padding import extend
from torchstls.transforms.pyramid import enlarged, inpainted, shrunk, softened, windows

_DEVIATIONS = 5.5
"""Gaussian noise goes this far once in thirty million pixels."""
_GEOMETRIC = 0.6
"""The geometric mean of |noise| + floor, in deviations."""
_MARGIN = 1.5
"""A defect is this many times as sharp as the PSF is anywhere, which allows for a PSF that is too wide."""
_FAINT = 0.05
"""The PSF's sharpness is not judged where it varies by less than this share of its peak."""
_BLUNTEST = 0.5
"""Under any PSF a defect stands out by this share of the range about it, unlike a smooth bump's top."""
_SHORTEST_LINE, _MOSTLY = 32, 0.25
"""A row or column of at least this length is faulty as a whole if this share of it is."""
_RIFE = 3e-4
"""A frame is infested if this share of its pixels are lone defects."""
_SPREAD_OUT, _SHARPEST = 0.2, 1.5
"""Optics whose brightest tap holds less than this share of the light are never so sharp. A trail is."""
_REACH, _BLOCK = 3, 8
"""The range about a pixel is taken this far each way, and the noise in blocks of this side."""


def find_defects(x: Tensor, psf: Tensor, floor: Tensor) -> Tensor:
    """Where (parts, channels, *space) has defects, under PSFs (parts, *size). No noise is below `floor`.

    A faint column shows only in the mean along it, which is a signal under the PSF's projection.
    """
    ndim, found = psf.ndim - 1, _spikes(x, psf, floor)
    if not surely(~found):  # One defect can hide another, and a track goes on.
        filled = inpainted(x, ~found, ndim)
        found = found | _spikes(filled, psf, floor, _spread(found, ndim), _is_infested(x, filled, psf))
        x = inpainted(x, ~found, ndim)
    if ndim == 1 or min(x.shape[-2:]) < _SHORTEST_LINE:
        return found
    flat = floor.flatten(2).amin(-1, keepdim=True) / 2
    for across, along in ((-1, -2), (-2, -1)):
        others = [axis for axis in space(ndim) if axis != across]
        lines = _spikes(x.mean(others), psf.sum(others), flat).view(*x.shape[:2], *[1] * (ndim - 2), -1)
        found = found | lines.unsqueeze(along) | (found.to(x).mean(along, keepdim=True) > _MOSTLY)
    return found


def _spikes(
    x: Tensor, psf: Tensor, floor: Tensor, suspects: Tensor | bool = False, is_infested: Tensor | None = None
) -> Tensor:
    """Along some direction a defect stands out from its two neighbours by more than the local noise allows,
    and by more than the PSF does, given how much the next few pixels vary. `suspects` get no allowance for
    the PSF."""
    ndim, found = psf.ndim - 1, torch.zeros_like(x, dtype=torch.bool)
    shape, size = tuple(x.shape[-ndim:]), tuple(k + 2 for k in psf.shape[1:])
    image = extend(x, (_REACH + 1,) * ndim, tuple(n + 2 * _REACH + 2 for n in shape), "reflexive")
    taps = extend(psf[:, None], (_REACH + 2,) * ndim, tuple(k + 2 * _REACH + 2 for k in size), "zero")
    faint, is_foreign = _FAINT * taps.amax(space(ndim), keepdim=True), _is_foreign(x, psf, floor) | suspects
    for direction in _directions(shape):
        spike, spread, _ = _profile(taps, direction, size)
        sharpness = _MARGIN * (spike / (spread + faint)).amax(space(ndim), keepdim=True)
        if is_infested is not None:
            sharpness = torch.where(is_infested, sharpness.clamp_max(_SHARPEST), sharpness)
        spike, spread, beside = _profile(image, direction, shape)
        # Interpolation, as in demosaicing, leaves some pixels exactly between their neighbours.
        noise = _local_noise(torch.where(spike > 1e-3 * spread, spike, spread / 3), floor, ndim)
        allowed = torch.where(is_foreign, _BLUNTEST, sharpness.clamp_min(_BLUNTEST)) * (
            spread + _FAINT * spike
        )
        # A defect makes the pixels beside it stand out too, but only half as far.
        found |= spike > torch.maximum(allowed.add_(noise, alpha=_DEVIATIONS), 0.75 * beside)
    return found


def _is_infested(x: Tensor, filled: Tensor, psf: Tensor) -> Tensor:
    """Whether plain, lone defects are so common that a thin mark is more likely a particle's track than the
    trail of a light. `filled` is `x` without the defects found so far."""
    ndim = psf.ndim - 1
    is_plain = ((x - filled).abs() > filled - filled.amin(space(ndim), keepdim=True)).to(x)
    crowd = functools.reduce(lambda count, axis: windows(count, 2, axis).sum(-1), space(ndim), is_plain)
    lone = (is_plain * (crowd == 1)).mean(space(ndim), keepdim=True)
    return (lone > _RIFE) & (psf[:, None].amax(space(ndim), keepdim=True) < _SPREAD_OUT) & (ndim == 2)


def _is_foreign(x: Tensor, psf: Tensor, floor: Tensor) -> Tensor:
    """Where more gets past the filter that cancels the PSF's light than a source of the local brightness
    would send. A thin PSF is sharp along every direction, and only its whole shape tells it from a particle's
    track."""
    ndim, shape = psf.ndim - 1, tuple(x.shape[2:])
    reach = reach_in(shape)
    canceller = scene_canceller(psf, reach)[:, None]
    leak = FullBlur(canceller, ndim=ndim)(psf[:, None]).abs().amax(space(ndim), True) / psf[:, None].amax(
        space(ndim), True
    )
    residual, high, low = ReflexiveBlur(canceller, ndim=ndim)(x).abs(), x, x
    for axis, steps in zip(space(ndim), reach, strict=True):
        high, low = (
            functools.reduce(pick, windows(part, steps, axis).unbind(-1))
            for pick, part in ((torch.maximum, high), (torch.minimum, low))
        )
    return residual > torch.addcmul(
        _DEVIATIONS * _local_noise(residual, floor, ndim), high - low, _MARGIN * leak
    )


def _local_noise(sizes: Tensor, floor: Tensor, ndim: int) -> Tensor:
    """The deviation behind these absolute values, by their geometric mean, which outliers hardly move."""
    typical = softened(shrunk((sizes + (floor / 10 + tiny(sizes))).log(), _BLOCK, ndim), ndim).exp()
    return torch.maximum(enlarged(typical / _GEOMETRIC, _BLOCK, tuple(sizes.shape[-ndim:])), floor)


def _directions(shape: Shape) -> list[Shape]:
    """The axes, and the diagonals of a plane, that are long enough to tell."""
    steps = [step for step in itertools.product((-1, 0, 1), repeat=len(shape)) if step > (0,) * len(shape)]
    steps = [step for step in steps if not (any(step[:-2]) and any(step[-2:]))]
    return [
        step
        for step in steps
        if all(n > 2 * _REACH or not moves for n, moves in zip(shape, step, strict=True))
    ]


def _profile(padded: Tensor, direction: Shape, shape: Shape) -> tuple[Tensor, Tensor, Tensor]:
    """How far each pixel is from the mean of its neighbours; the range of the pixels near it; and the greater
    of the first at those two neighbours."""

    def at(x: Tensor, steps: int, margin: int, size: Shape) -> Tensor:
        for axis, move, n in zip(space(len(size)), direction, size, strict=True):
            x = x.narrow(axis, margin + steps * move, n)
        return x

    wider = tuple(n + 2 for n in shape)
    before, here, after = (at(padded, steps, _REACH, wider) for steps in (-1, 0, 1))
    spike = torch.add(here, before + after, alpha=-0.5).abs_()
    first, second, *others = (
        at(padded, steps, _REACH + 1, shape) for steps in range(-_REACH, _REACH + 1) if steps
    )
    high, low = torch.maximum(first, second), torch.minimum(first, second)
    for other in others:
        high.clamp_min_(other)
        low.clamp_max_(other)
    return (
        at(spike, 0, 1, shape),
        high.sub_(low),
        torch.maximum(at(spike, -1, 1, shape), at(spike, 1, 1, shape)),
    )


def voids(is_zero: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """Among missing zeros, the solid regions, which stay black; and all that is missing, with its edge
    pixels, which resampling leaves partly covered."""

    solid = _spread(~_spread(~is_zero, ndim), ndim)
    return solid, is_zero | _spread(solid, ndim)


def _spread(x: Tensor, ndim: int) -> Tensor:
    """With the pixels that touch them in their plane."""
    for axis in space(min(ndim, 2)):
        before, here, after = windows(x, 1, axis).unbind(-1)
        x = before | here | after
    return x

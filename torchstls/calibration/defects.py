"""Hot pixels, particle tracks and dead columns: whatever is narrower than the PSF lets anything be.

Stars and beads came through the optics, so they stay. Each frame is searched by itself, with no value read.
"""

import itertools

import torch
from torch import Tensor

from torchstls._tensors import Shape, space, tiny
from torchstls.transforms.padding import extend
from torchstls.transforms.pyramid import enlarged, shrunk, softened, windows

_DEVIATIONS = 5.5
"""Gaussian noise goes this far once in thirty million pixels."""
_GEOMETRIC = 0.6
"""The geometric mean of |noise| + floor, in deviations."""
_MARGIN = 1.5
"""A defect is this many times as sharp as the PSF is anywhere, which allows for a PSF that is too wide."""
_FAINT = 0.05
"""The PSF's sharpness is not judged where it varies by less than this share of its peak."""
_REACH, _BLOCK = 3, 8


def find_defects(x: Tensor, psf: Tensor, floor: Tensor) -> Tensor:
    """Where (parts, channels, *space) has defects, under PSFs (parts, *size). No noise is below `floor`.

    Along some direction a defect stands out from its two neighbours by more than the local noise allows, and by
    more than the PSF allows, given how much the next few pixels vary.
    """
    ndim, found = psf.ndim - 1, torch.zeros_like(x, dtype=torch.bool)
    shape, size = tuple(x.shape[-ndim:]), tuple(k + 2 for k in psf.shape[1:])
    image = extend(x, (_REACH + 1,) * ndim, tuple(n + 2 * _REACH + 2 for n in shape), "reflexive")
    taps = extend(psf[:, None], (_REACH + 2,) * ndim, tuple(k + 2 * _REACH + 2 for k in size), "zero")
    faint = _FAINT * taps.amax(space(ndim), keepdim=True)
    for direction in _directions(shape):
        spike, spread, _ = _profile(taps, direction, size)
        sharpness = (spike / (spread + faint)).amax(space(ndim), keepdim=True).clamp_min(1 / 3)
        spike, spread, beside = _profile(image, direction, shape)
        # Interpolation, as in demosaicing, leaves some pixels exactly between their neighbours.
        scatter = torch.where(spike > 1e-3 * spread, spike, spread / 3) + floor / 10 + tiny(x)
        typical = softened(shrunk(scatter.log(), _BLOCK, ndim), ndim).exp()
        noise = torch.maximum(enlarged(typical / _GEOMETRIC, _BLOCK, shape), floor)
        # A defect makes the pixels beside it stand out too, but only half as far.
        found |= spike > torch.maximum(
            torch.addcmul(_DEVIATIONS * noise, spread, _MARGIN * sharpness), 0.75 * beside
        )
    return found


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
        return x[
            (
                ...,
                *(
                    slice(margin + steps * d, margin + steps * d + n)
                    for d, n in zip(direction, size, strict=True)
                ),
            )
        ]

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
    """Among missing zeros, the solid regions, which stay black; and all that is missing, with its edge pixels,
    which resampling leaves partly covered."""

    def spread(x: Tensor) -> Tensor:
        for axis in space(min(ndim, 2)):
            x = windows(x, 1, axis).any(-1)
        return x

    solid = spread(~spread(~is_zero))
    return solid, is_zero | spread(solid)

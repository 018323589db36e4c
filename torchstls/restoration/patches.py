"""The parts of an image that `restore` estimates from, so that its estimates take a bounded time."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from torchstls._arrays import Array, to_tensor
from torchstls._tensors import Shape, space
from torchstls.numerics.krylov import conjugate_gradients
from torchstls.regularizers.stencils import Gradient

_SIDE = {1: 4096, 2: 192, 3: 48}
_MOST = 12


def survey(image: Array, mask: Array | None, size: Shape) -> Tensor:
    """Patches (N, C, *space) of an image (C, *space), on the CPU, with masked pixels filled in.

    They span the range of detail in the image, and the most detailed comes first.
    """
    ndim, shape = len(size), image.shape[1:]
    sides = [max(_SIDE[ndim], 3 * k) for k in size]
    spans = []
    for n, side in zip(shape, sides, strict=True):
        count = 1 if n < 1.5 * side else math.ceil(n / side)
        starts = [(n - side) * k // max(count - 1, 1) for k in range(count)]
        spans.append([slice(None)] if count == 1 else [slice(at, at + side) for at in starts])
    boxes = [(slice(None), *box) for box in itertools.product(*spans)]

    def read(box: tuple[slice, ...], step: int = 1) -> tuple[Tensor, Tensor | None]:
        some: Any = (..., *[slice(None, None, step)] * min(ndim, 2))
        bad = None if mask is None else to_tensor(mask[box][some]).cpu() != 0
        return to_tensor(image[box][some]).cpu(), bad

    if len(boxes) > 1:
        boxes.sort(key=lambda box: -_detail(*read(box, 3), ndim))
        # Half are the very best, for the PSF; the others stand for the rest of the image.
        rest = boxes[_MOST // 2 :]
        boxes = boxes[: _MOST // 2] + rest[:: max(len(rest) // (_MOST // 2), 1)][: _MOST // 2]
    return torch.stack([inpaint(*read(box), ndim) for box in boxes])


def _detail(patch: Tensor, bad: Tensor | None, ndim: int) -> float:
    """The mean slope along the direction that has the least, since a PSF shows only across edges."""
    patch = patch if bad is None else patch.masked_fill(bad, math.nan)
    slopes = [
        patch.diff(dim=axis).abs().nan_to_num(0).mean() for axis in space(ndim) if patch.shape[axis] > 1
    ]
    return float(min(slopes, default=0))


def inpaint(x: Tensor, bad: Tensor | None, ndim: int) -> Tensor:
    """`x` with its `bad` pixels on a smooth surface through the others, as blur would leave them."""
    if bad is None or not bad.any():
        return x
    axes, good, gradient = space(ndim), ~bad, Gradient(x, ndim, "reflexive")
    x = x.masked_fill(bad, 0)
    x = torch.where(bad, x.sum(axes, keepdim=True) / good.sum(axes, keepdim=True).clamp_min(1), x)

    def bending(x: Tensor) -> Tensor:
        curvature = gradient.adjoint(gradient.apply(x))
        return gradient.adjoint(gradient.apply(curvature)) * bad

    return x - conjugate_gradients(bending, bending(x), torch.clone, 50, ndim - 1)

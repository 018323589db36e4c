"""One pass over an image of any size, and the patches from which everything else is estimated."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import Shape, space
from torchstls.calibration.inputs import Batch, Pixels
from torchstls.transforms.pyramid import shrunk

_SIDE = {1: 4096, 2: 192, 3: 64}
_MOST_PATCHES = {1: 4, 2: 8, 3: 2}
_STRIP = 2**22
"""How many values are in memory at once during the pass."""
_ABRUPT = 5
"""Zeros are missing data if the values beside them are this many times their own differences. No blur does that."""
_PILE = 0.02
"""Data are clipped if more of them lie at the top than in this share of the range below it, to a factor of 4."""


class Census(NamedTuple):
    """For each part."""

    finite: Tensor
    any_seen: Tensor
    zeros_are_missing: Tensor
    high: Tensor
    """For each channel too: the level at which it is clipped, or infinity."""


def census(batch: Batch) -> Census:
    size, parts = batch.size, range(len(batch.image))
    rows = max(_STRIP * size[0] // math.prod(batch.image.shape), 8) if len(size) > 1 else size[0]
    strips = [
        _count(batch.read(parts, [range(at, min(at + rows, size[0])), *map(range, size[1:])]))
        for at in range(0, size[0], rows)
    ]
    finite, seen, beside, differences, top, piled, near = (
        torch.stack(part) for part in zip(*strips, strict=True)
    )
    highest = top.amax(0)
    piled, near = ((count * (top == highest)).sum(0) for count in (piled, near))
    high = torch.where((piled >= 3) & (4 * piled > near) & (near > 0), highest, math.inf)
    return Census(finite.all(0), seen.any(0), beside.sum(0) > _ABRUPT * differences.sum(0), high)


def _count(pixels: Pixels) -> tuple[Tensor, ...]:
    x, seen = pixels.values.detach(), pixels.seen
    axes, all_axes = space(x.ndim - 2), space(x.ndim - 1)
    top, low = (
        torch.where(seen, x, -math.inf).amax(axes, True),
        torch.where(seen, x, math.inf).amin(axes, True),
    )
    is_top, is_zero = (x == top) & seen, (x == 0) & seen
    near = ((x >= top - _PILE * (top - low)) & ~is_top & seen).sum(axes) + (top > low).flatten(2)[..., 0]
    beside = differences = x.new_zeros(len(x))
    for axis in (axis for axis in axes if x.shape[axis] > 3):
        n = x.shape[axis] - 3
        for zero, first, second, third in (
            (0, 1, 2, 3),
            (3, 2, 1, 0),
        ):  # The first may be only partly covered.
            edge = (
                is_zero.narrow(axis, zero, n) & (x.narrow(axis, first, n) != 0) & seen.narrow(axis, third, n)
            )
            value = x.narrow(axis, second, n)
            beside = beside + (value.abs() * edge).sum(all_axes)
            differences = differences + ((x.narrow(axis, third, n) - value).abs() * edge).sum(all_axes)
    piled = (is_top[..., 1:] & is_top[..., :-1]).sum(axes)  # A hot pixel has no equal beside it.
    return (
        x.isfinite().all(all_axes),
        seen.any(all_axes),
        beside,
        differences,
        top.flatten(2)[..., 0],
        piled,
        near,
    )


def patches(batch: Batch, parts: Sequence[int], psf_size: Shape) -> Pixels:
    """Tensors (parts, patches, channels, *space). The most detailed patch is first, and a small image is whole.

    Half are the very best, for the PSF. The others span the rest of the image, for the noise.
    """
    ndim, spans = len(psf_size), []
    for n, k in zip(batch.size, psf_size, strict=True):
        side = max(_SIDE[ndim], (3 if ndim < 3 else 2) * k)
        count = 1 if n < 1.55 * side else math.ceil(n / side)
        starts = [(n - side) * j // max(count - 1, 1) // 16 * 16 for j in range(count)]  # On a JPEG's blocks.
        spans.append([range(n)] if count == 1 else [range(at, at + side) for at in starts])
    boxes = list(itertools.product(*spans))
    if len(boxes) == 1:
        return Pixels(*(None if x is None else x.detach()[:, None] for x in batch.read(parts, boxes[0])))  # type: ignore[arg-type]

    def coarse(box: tuple[range, ...]) -> Pixels:
        return batch.read(parts, [span[::2] for span in box])

    most = _MOST_PATCHES[ndim]
    details = torch.stack([detail(*coarse(box)[:2]) for box in boxes], 1)
    orders = details.argsort(dim=1, descending=True, stable=True)
    stride = max((len(boxes) - most // 2) // (most - most // 2), 1)
    chosen = torch.cat([orders[:, : most // 2], orders[:, most // 2 :: stride]], 1)[:, :most].tolist()
    read = [batch.read([part], boxes[k]) for part, order in zip(parts, chosen, strict=True) for k in order]
    layers = (
        None if x[0] is None else torch.cat(x).detach().unflatten(0, (len(parts), -1))
        for x in zip(*read, strict=True)
    )
    return Pixels(*layers)  # type: ignore[arg-type]


def detail(values: Tensor, seen: Tensor) -> Tensor:
    """For (parts, channels, *space): the mean slope along the direction that has the least.

    A PSF shows only across edges. Small blocks are averaged first, so that noise alone is no detail.
    """
    ndim = values.ndim - 2
    x, whole = shrunk(values.detach(), 2, ndim), shrunk((seen & (values != 0)).to(values), 2, ndim) == 1
    slopes = [
        (x.diff(dim=axis).abs() * (whole.narrow(axis, 1, n - 1) & whole.narrow(axis, 0, n - 1)))
        .flatten(1)
        .mean(1)
        for axis in space(ndim)
        if (n := x.shape[axis]) > 1
    ]
    return torch.stack(slopes).amin(0) if slopes else x.new_zeros(len(x))


def busiest(values: Tensor, seen: Tensor, side: Shape) -> list[Tensor]:
    """For each part of (parts, channels, *space), the indices along each axis of its most detailed window."""
    ndim, shape = len(side), values.shape[2:]
    starts = [sorted({0, (n - k) // 2, n - k}) for n, k in zip(shape, side, strict=True)]
    corners = list(itertools.product(*starts))

    def cut(x: Tensor) -> Tensor:
        windows = [
            x[(..., *(slice(at, at + k, 2) for at, k in zip(corner, side, strict=True)))]
            for corner in corners
        ]
        return torch.stack(windows, 1).flatten(0, 1)

    best = detail(cut(values), cut(seen)).view(len(values), -1).argmax(1)
    corner = torch.tensor(corners, device=values.device)[best]
    return [corner[:, axis, None] + torch.arange(side[axis], device=values.device) for axis in range(ndim)]


def window_of(x: Tensor, indices: Sequence[Tensor]) -> Tensor:
    """Each part of `x` at its own `indices` along each of the last axes."""
    for axis, index in zip(space(len(indices)), indices, strict=True):
        shape = [len(index), *[1] * (x.ndim - 1)]
        shape[axis] = -1
        size = list(x.shape)
        size[axis] = index.shape[1]
        x = x.gather(axis, index.view(shape).expand(size))
    return x

"""One pass over an image of any size, and the patches from which everything else is estimated."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import Shape, space, surely
from torchstls.calibration.inputs import Batch, Pixels, Window
from torchstls.transforms.pyramid import shrunk

_SIDE = {1: 4096, 2: 192, 3: 64}
"""By the number of axes: a patch holds enough for a spectrum, and costs a fraction of a tile."""
_MOST_PATCHES = {1: 4, 2: 8, 3: 2}
_MOST_VALUES = 2**22
"""An image with very many channels has fewer patches, so that they hold about this much."""
_BLOCK = {1: (2**22,), 2: (2048, 2048), 3: (64, 256, 256)}
"""The pass takes blocks of up to this shape, whatever else is in the batch."""
_ABRUPT = 5
"""Zeros are missing if the values beside them are this many times their own differences, as under no blur."""
_PILE = 0.02
"""Data are clipped if a quarter as many lie at the top as in this share of the range below it."""


class Census(NamedTuple):
    """For each part."""

    finite: Tensor
    any_seen: Tensor
    zeros_are_missing: Tensor
    high: Tensor
    """For each channel too: the level at which it is clipped, or infinity."""


def census(batch: Batch) -> Census:
    blocks = itertools.product(*map(_partition, batch.size, _BLOCK[len(batch.size)]))
    counts = torch.stack(batch.map(range(len(batch.image)), [(_count, block) for block in blocks]))
    finite, seen, beside, differences, top, piled, near = counts.unbind(-1)  # Blocks, parts and channels.
    highest = top.amax(0)
    piled, near = ((count * (top == highest)).sum(0) for count in (piled, near))
    high = torch.where((piled >= 3) & (4 * piled > near) & (near > 0), highest, math.inf)
    is_abrupt = beside.sum((0, 2)) > _ABRUPT * differences.sum((0, 2))
    return Census(finite.amin((0, 2)) > 0, seen.amax((0, 2)) > 0, is_abrupt, high)


def _partition(length: int, most: int) -> list[range]:
    count = math.ceil(length / most)
    return [range(length * k // count, length * (k + 1) // count) for k in range(count)]


def _count(pixels: Pixels) -> Tensor:
    x, seen = pixels.values.detach(), pixels.seen
    axes = space(x.ndim - 2)
    top, low = (
        torch.where(seen, x, -math.inf).amax(axes, True),
        torch.where(seen, x, math.inf).amin(axes, True),
    )
    is_top, is_zero = (x == top) & seen, (x == 0) & seen
    near = ((x >= top - _PILE * (top - low)) & ~is_top & seen).sum(axes) + (top > low).flatten(2)[..., 0]
    beside = differences = x.new_zeros(x.shape[:2])
    for axis in () if surely(~is_zero) else (axis for axis in axes if x.shape[axis] > 3):
        n = x.shape[axis] - 3
        for zero, first, second, third in (
            (0, 1, 2, 3),
            (3, 2, 1, 0),
        ):  # The first may be only partly covered.
            edge = (
                is_zero.narrow(axis, zero, n) & (x.narrow(axis, first, n) != 0) & seen.narrow(axis, third, n)
            )
            value = x.narrow(axis, second, n)
            beside = beside + (value.abs() * edge).sum(axes)
            differences = differences + ((x.narrow(axis, third, n) - value).abs() * edge).sum(axes)
    piled = (is_top[..., 1:] & is_top[..., :-1]).sum(axes)  # A hot pixel has no equal beside it.
    counts = x.isfinite().all(axes), seen.any(axes), beside, differences, top.flatten(2)[..., 0], piled, near
    return torch.stack([count.to(x) for count in counts], -1)


def patches(
    batch: Batch, parts: Sequence[int], psf_size: Shape, most: int | None = None
) -> tuple[Pixels, Tensor]:
    """Tensors (parts, patches, channels, *space). The most detailed is first, and a small image is whole.

    Half are the very best, for the PSF. The others span the rest of the image, for the noise. The second
    result is the corner (parts, axes) of each part's first patch.
    """
    ndim, spans = len(psf_size), []
    for n, k in zip(batch.size, psf_size, strict=True):
        side = max(_SIDE[ndim], (3 if ndim < 3 else 2) * k)
        count = 1 if n < 1.55 * side else math.ceil(n / side)
        starts = [(n - side) * j // max(count - 1, 1) // 16 * 16 for j in range(count)]  # On a JPEG's blocks.
        spans.append([range(n)] if count == 1 else [range(at, at + side) for at in starts])
    boxes = list(itertools.product(*spans))
    if len(boxes) == 1:
        whole: Any = (None if x is None else x.detach()[:, None] for x in batch.read(parts, boxes[0]))
        return Pixels(*whole), torch.zeros(len(parts), ndim, dtype=torch.long, device=batch.device)

    values = batch.image.shape[1] * math.prod(map(len, boxes[0]))
    most = most or min(_MOST_PATCHES[ndim], max(_MOST_VALUES // values, 1))
    orders = _details(batch, parts, spans).argsort(dim=1, descending=True, stable=True)
    stride = max((len(boxes) - most // 2) // (most - most // 2), 1)
    chosen = torch.cat([orders[:, : most // 2], orders[:, most // 2 :: stride]], 1)[:, :most].tolist()
    read = [batch.read([part], boxes[k]) for part, order in zip(parts, chosen, strict=True) for k in order]
    layers: Any = (
        None if x[0] is None else torch.cat(x).detach().unflatten(0, (len(parts), -1))
        for x in zip(*read, strict=True)
    )
    corners = [[span.start for span in boxes[order[0]]] for order in chosen]
    return Pixels(*layers), torch.tensor(corners, device=batch.device)


def _details(batch: Batch, parts: Sequence[int], spans: list[list[range]]) -> Tensor:
    """(parts, boxes), from every other pixel. Boxes that lie in one block are read together."""
    runs = [
        [axis[run.start : run.stop] for run in _partition(len(axis), max(most // len(axis[0]), 1))]
        for axis, most in zip(spans, _BLOCK[len(spans)], strict=True)
    ]
    blocks = [list(itertools.product(*block)) for block in itertools.product(*runs)]
    windows = [[range(a.start, b.stop, 2) for a, b in zip(x[0], x[-1], strict=True)] for x in blocks]
    measures = [(partial(_in_boxes, boxes), window) for boxes, window in zip(blocks, windows, strict=True)]
    details = torch.cat(batch.map(parts, measures), 2).mean(1).amin(-1)
    corners = [[span.start for span in box] for boxes in blocks for box in boxes]
    return details[:, torch.tensor(sorted(range(len(corners)), key=corners.__getitem__), device=batch.device)]


def _in_boxes(boxes: Sequence[Window], pixels: Pixels) -> Tensor:
    """The slopes (parts, channels, boxes, axes), given every other pixel from the first box's corner on."""

    def halved(span: range, first: range) -> slice:
        return slice((span.start - first.start) // 2, (span.stop - first.start + 1) // 2)

    places: Any = [(..., *map(halved, box, boxes[0])) for box in boxes]
    values, seen = (torch.stack([x[at] for at in places], 2) for x in (pixels.values, pixels.seen))
    return _slopes(values, seen, len(boxes[0]))


def _slopes(values: Tensor, seen: Tensor, ndim: int) -> Tensor:
    """The mean slope along each axis of space. Small blocks are averaged first, so noise is no detail."""
    lead, is_data = values.shape[:-ndim], (seen & (values != 0)).to(values)
    x, share = (shrunk(each.detach().flatten(1, -ndim - 1), 2, ndim) for each in (values, is_data))
    whole = share == 1
    slopes = [
        (x.diff(dim=axis).abs() * (whole.narrow(axis, 1, n - 1) & whole.narrow(axis, 0, n - 1))).mean(
            space(ndim)
        )
        for axis in space(ndim)
        if (n := x.shape[axis]) > 1
    ]
    return torch.stack(slopes, -1).view(*lead, -1) if slopes else x.new_zeros(*lead, 1)


def detail(values: Tensor, seen: Tensor) -> Tensor:
    """For (parts, channels, *space): the slope along the direction that has the least, as a PSF shows only
    across edges."""
    return _slopes(values, seen, values.ndim - 2).mean(1).amin(-1)


def busiest(values: Tensor, seen: Tensor, side: Shape) -> list[Tensor]:
    """For each part of (parts, channels, *space), the indices along each axis of its most detailed window."""
    ndim, shape = len(side), values.shape[2:]
    starts = [sorted({0, (n - k) // 2, n - k}) for n, k in zip(shape, side, strict=True)]
    corners = list(itertools.product(*starts))

    def cut(x: Tensor) -> Tensor:
        places: Any = [(..., *(slice(at, at + k, 2) for at, k in zip(c, side, strict=True))) for c in corners]
        return torch.stack([x[at] for at in places], 1).flatten(0, 1)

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

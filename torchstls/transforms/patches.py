"""Find and cut out the most detailed windows of images. A PSF shows only across edges."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from torchstls._tensors import Shape, space
from torchstls.transforms.pyramid import downsample


def slopes(values: Tensor, valid: Tensor, ndim: int) -> Tensor:
    """The mean slope along each axis of space. Small blocks are averaged first, so noise is no detail."""
    lead, is_data = values.shape[:-ndim], (valid & (values != 0)).to(values)
    x, share = (downsample(each.detach().flatten(1, -ndim - 1), 2, ndim) for each in (values, is_data))
    x = x.masked_fill(share < 1, math.nan)
    axes = [axis for axis in space(ndim) if x.shape[axis] > 1]
    means = [x.diff(dim=axis).abs().nan_to_num(0).mean(space(ndim)) for axis in axes]
    return torch.stack(means, -1).view(*lead, -1) if means else x.new_zeros(*lead, 1)


def busiest(values: Tensor, valid: Tensor, side: Shape, count: int = 1) -> Tensor:
    """For images (samples, 1, *space): the corners (samples, count, axes) of the windows with the most slope
    along the axis that has the least. If one is wanted, those that are tried overlap."""
    starts = []
    for n, k in zip(values.shape[2:], side, strict=True):
        steps = 2 if count == 1 else max(math.ceil(n / k) - 1, 1)
        starts.append(sorted({(n - k) * j // steps for j in range(steps + 1)}))
    corners = list(itertools.product(*starts))
    places: Any = [(..., *(slice(at, at + k, 2) for at, k in zip(c, side, strict=True))) for c in corners]
    values, valid = (torch.cat([x[at] for at in places], 1) for x in (values, valid))
    best = slopes(values, valid, len(side)).amin(-1).argsort(dim=1, descending=True, stable=True)
    return torch.tensor(corners, device=values.device)[best[:, :count]]


def window_of(x: Tensor, corners: Tensor, side: Shape) -> Tensor:
    """Each sample of `x` in the window of this `side` at its own corner. `corners` is (samples, axes)."""
    for axis, corner, n in zip(space(len(side)), corners.unbind(1), side, strict=True):
        index = corner[:, None] + torch.arange(n, device=x.device)
        x = x.take_along_dim(index.view(len(x), *[1] * (x.ndim + axis - 1), n, *[1] * (-1 - axis)), axis)
    return x

"""Grey photographs as the search for their PSFs takes them: at a lower resolution, and in patches."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchstls._tensors import Shape, tiny
from torchstls.solvers.core.levels import gradients
from torchstls.transforms.patches import busiest, window_of
from torchstls.transforms.pyramid import box_filter, downsample

_VALID = 0.8
"""A pixel counts if this share of it and its neighbours is valid. The rim of a clipped light looks sharp."""
_BUSY = 0.6
"""Most photographs have detail in at least this share of their frame."""
_PIXELS = 2**17
"""A much larger image is represented by its most detailed patches, of about so many pixels in all."""


class Views(NamedTuple):
    """Each field is (samples, views, h, w), or broadcasts to that. The views of a sample share its PSF."""

    values: Tensor
    """With no gaps."""
    valid: Tensor
    noise: Tensor

    def of(self, index: Tensor | slice) -> "Views":
        return Views(*(field[index] for field in self))

    def downsampled(self, scale: float) -> "Views":
        both = torch.cat([self.values, self.valid.to(self.values)], 1)
        if scale < 1:
            both = functional.interpolate(both, scale_factor=scale, mode="bicubic", antialias=True)
        values, share = both.chunk(2, 1)
        return Views(values, box_filter(share, 2) > _VALID, self.noise * scale)

    def patches(self, psf_size: Shape) -> "Views":
        """From one view of each sample: the parts with the strongest edges in both directions."""
        shape = self.values.shape[2:]
        sides = tuple(min(max(4 * k, 160), n) for k, n in zip(psf_size, shape, strict=True))
        count = max(round(_PIXELS / math.prod(sides)), 1)
        if 1.6 * count * math.prod(sides) > shape.numel():
            return self
        corners = busiest(self.values, self.valid, sides, count).unbind(1)
        values, valid = (torch.cat([window_of(x, at, sides) for at in corners], 1) for x in self[:2])
        return Views(values, valid, self.noise)

    def detail(self) -> tuple[Tensor, Tensor]:
        """The deviation of the gradients without their noise, and the share of the frame that it is for.

        That share is less than 1 if more of the frame is blank than is usual.
        """
        slopes = gradients(self.values.masked_fill(~self.valid, torch.nan), 2)
        energy = (slopes.square().mean(0) - 2 * self.noise**2).nan_to_num(0)
        block = max(min(energy.shape[-2:]) // 10, 1)
        local = downsample(energy, block, 2).relu() + self.noise**2 / 5 + tiny(energy) ** 0.5
        busy = (mean(local) ** 2 / mean(local.square()) / _BUSY).clamp_max(1)
        valid = mean(self.valid.to(local)).clamp_min(0.1)
        return (mean(local) / busy / valid).sqrt(), busy


def mean(x: Tensor) -> Tensor:
    """Over all views of each sample."""
    return x.mean((-3, -2, -1), keepdim=True)

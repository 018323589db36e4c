"""Recognise a JPEG from its pixels: the cosine coefficients of its blocks are multiples of a step."""

import math

import torch
from torch import Tensor

from torchstls.transforms.colour import luminance
from torchstls.transforms.patches import window_of

_COARSEST = 64
"""The greatest step that is tried, which is that of a quality of about 10."""
_CERTAIN = 7.0
"""Unquantised coefficients lie on a lattice by this many deviations about once in 10¹² tries."""


def jpeg_step(x: Tensor, unit: Tensor) -> Tensor:
    """The quantisation step at the lowest frequencies of luminance, or 0 if there is none.

    The patches (samples, patches, 1 or 3, h, w) and the step are in multiples of `unit` (samples,). The
    picture may have been cropped.
    """
    if min(x.shape[-2:]) < 40:
        return x.new_zeros(len(x))
    y = luminance(x[:, :2], 2)[:, :, 0] / unit.view(-1, 1, 1, 1)
    seams = torch.stack([_seam(y, axis) for axis in (-2, -1)], 1)
    return torch.maximum(_step(y, torch.zeros_like(seams)), _step(y, seams))


def _seam(x: Tensor, axis: int) -> Tensor:
    """Where blocks start along an axis, by the jumps between them."""
    jumps = x.diff(3, axis).abs().clamp_max(4).movedim(axis, -1).mean((1, 2))
    return (jumps[:, : jumps.shape[1] // 8 * 8].unflatten(1, (-1, 8)).mean(1).argmax(1) + 2) % 8


def _step(x: Tensor, corners: Tensor) -> Tensor:
    side = tuple((n - 7) // 8 * 8 for n in x.shape[-2:])
    tiles = window_of(x, corners, side).unfold(-2, 8, 8).unfold(-2, 8, 8).flatten(1, 3)
    place = torch.arange(8, dtype=x.dtype, device=x.device) + 0.5
    basis = torch.stack([torch.full_like(place, 8**-0.5), torch.cos(place * (math.pi / 8)) / 2])
    coefficients = (basis @ tiles @ basis.mT).flatten(-2)[..., 1:].mT
    steps = torch.arange(2, _COARSEST + 1, dtype=x.dtype, device=x.device)
    multiples = coefficients[:, :, None] / steps[:, None]
    counts = multiples.abs() > 0.5  # Zero is a multiple of every step.
    agreement, count = (torch.cos(2 * math.pi * multiples) * counts).sum(-1), counts.sum(-1).clamp_min(1)
    # The step's divisors agree too, but less, since rounding to whole pixel values is more to them.
    share = torch.where(agreement > _CERTAIN * (count / 2).sqrt(), agreement / count, 0)
    best, index = share.max(-1)
    is_found = best > 0.25
    return (steps[index] * is_found).sum(1) / is_found.sum(1).clamp_min(1) * (is_found.sum(1) >= 2)

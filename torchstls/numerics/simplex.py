"""Projection onto the simplex."""

import torch
from torch import Tensor


def simplex_threshold(x: Tensor, mass: Tensor | float = 1.0) -> Tensor:
    """The level, along the last axis, above which the entries of `x` sum to `mass`."""
    count = torch.arange(1, x.shape[-1] + 1, dtype=x.dtype, device=x.device)
    levels = (x.sort(descending=True).values.cumsum(-1) - mass) / count
    return levels.max(-1, keepdim=True).values


def project_simplex(x: Tensor, ndim: int) -> Tensor:
    """The nearest point that is non-negative and sums to 1 over the last `ndim` axes."""
    flat = x.flatten(-ndim)
    return (flat - simplex_threshold(flat)).relu().view_as(x)

"""Take lamps out of clipped data, so that a prior for the rest of the scene need not explain them.

A lamp may be a hundred times as bright as white, and the least error in its shape rings across the picture.
Richardson-Lucy with clipping as a bound finds it (Whyte, Sivic and Zisserman, 2014).
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from torchstls.operators.convolution import BlurPlan
from torchstls.solvers.multiscale import Multiscale, Sources

_STEPS = 40
"""Enough to place the light of the lamps. Their shapes need not settle."""
_LAMP = 1.5
"""Light above this many times the range from the floor to white is a lamp. The rings round one stay lower."""
_GLARE = 0.05
"""Where the lamps give more than this share of that range, their errors outweigh the rest of the data."""


class Separated(NamedTuple):
    lamps: Tensor
    """On the image, to be added to the restoration of the rest."""
    data: Tensor
    seen: Tensor


def separate_lamps(data: Tensor, seen: Tensor, plan: BlurPlan, variance: Tensor, high: Tensor) -> Separated:
    clipped = (data >= high) & seen
    solver = Multiscale(
        data, plan, seen, Sources((0.0,), (0.0,)), variance, data.new_zeros(()), clipped=clipped
    )
    light, _ = next(itertools.islice(solver.steps(), _STEPS - 1, None))
    white = torch.where(high.isfinite(), high, 0)
    span = (white - solver.floor).relu()
    lamps = (solver.image(light) - white - (_LAMP - 1) * span).relu() * high.isfinite()
    glare = plan.apply(lamps)
    is_lost = (glare > _GLARE * (white - plan.apply(solver.floor))) & (glare > variance.sqrt())
    return Separated(lamps, torch.where(clipped, data, data - glare), seen & ~is_lost)

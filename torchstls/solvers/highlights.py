"""Take lamps out of clipped data, so that a prior for the rest of the scene need not explain them.

A lamp may be a hundred times as bright as white, and the least error in its shape rings across the picture.
Richardson-Lucy with clipping as a bound finds it (Whyte, Sivic and Zisserman, 2014).

No lamp fits if the PSF is rough, or if a camera's tone curve has bent the light. The misfit shows where, and
there the glare is only eroded, which is less sharp but can neither ring nor change a colour much.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import torch
from torch import Tensor

from torchstls._tensors import Shape, root, space, tiny
from torchstls.noise import Clipped, Gaussian
from torchstls.operators.base import Operator
from torchstls.operators.convolution import BlurPlan
from torchstls.solvers.richardson_lucy import RichardsonLucy
from torchstls.solvers.richardson_lucy.counts import envelope
from torchstls.solvers.richardson_lucy.counts import flux as flux_of
from torchstls.transforms.pyramid import enlarged, inpainted, shrunk, windows

_STEPS = 28
"""Enough to place the light of the lamps. Their shapes need not settle."""
_LAMP = 1.5
"""Light above this many times the range from the floor to white is a lamp. The rings round one stay lower."""
_GLARE = 0.05
"""Where the lamps give more than this share of that range, their errors outweigh the rest of the data."""
_UNSETTLED = 0.004
"""The steps leave a misfit of about this share of the range, even with the right PSF and no noise."""
_DOUBT = (1.0, 1.6)
"""The misfit, over what the noise and the steps leave, at which doubt begins and at which it is complete."""
_SHOULDER = 0.15
"""A tone curve flattens this share of the range below white. Far from such light, no misfit raises doubt."""
_SHADE, _NIGHT = 0.2, (0.18, 0.3)
"""Lamps count from the first share of their surroundings in this lowest part of the range, and fully from the
second. With less, as on a printed page, the floor lies above thin shadows, and the steps invent lamps."""
_NEAR, _FAR = (4, 2), (8, 15)
"""The misfit and the surroundings are means over blocks of this side, out to so many each way."""
_DARK, _POWER = 0.05, -3
"""Erosion is a mean of this power of the light plus this share of the range. It must outweigh rounding."""


class Lamps:
    """`data` and `seen` are those of the scene without its lamps, which `added_to` puts back."""

    def __init__(self, data: Tensor, seen: Tensor, plan: BlurPlan, variance: Tensor, high: Tensor) -> None:
        self.plan, self.ndim, clipped = plan, len(plan.shape), (data >= high) & seen
        self.cover = plan.adjoint(torch.ones_like(data)).clamp_min(1e-3)
        if plan.frame.boundary == "antireflexive":  # Light cannot be turned negative.
            plan = copy(plan)
            plan.frame = replace(plan.frame, boundary="reflexive")
        solver = RichardsonLucy(_STEPS, accelerated=True, background="auto")
        image = solver(data, _Planned(plan), noise=Clipped(Gaussian(root(variance)), high), mask=~seen).image
        flux = flux_of(plan)
        pedestal = plan.guess(envelope(inpainted(data, seen, self.ndim), plan.frame.tap_shape)[0]) / flux
        floor = plan.apply(pedestal)
        excess = inpainted(data, seen, self.ndim) - floor
        span = (torch.where(high.isfinite(), high, floor) - floor).relu()
        widest = span.amax(-self.ndim - 1, keepdim=True)  # A channel that is not clipped has no range.

        is_night = _ramp(self._mean(excess < _SHADE * widest, *_FAR), *_NIGHT)
        lamps = (image - pedestal - _LAMP * plan.guess(span) / flux).relu()
        self.light = lamps * plan.guess(is_night) * high.isfinite()
        glare = plan.apply(self.light)
        is_lost = (glare > _GLARE * span) & (glare > variance.sqrt())

        residual = (floor + excess - plan.apply(image)) * seen
        squares = self._mean(torch.where(clipped, residual.relu(), residual).square(), *_NEAR)
        usual = self._mean(variance + (_UNSETTLED * span).square(), *_NEAR)
        shoulder = self._mean((excess > (1 - _SHOULDER) * span) & high.isfinite(), *_NEAR)
        is_near = _ramp(plan.apply(self._where_lit(shoulder)) / flux, 0, 0.01)
        doubt = _ramp(root(squares / (usual + tiny(data))), *_DOUBT) * is_near * is_night

        self.doubt = _ramp(self._where_lit(doubt), 0, 1 / 3)
        self.eroded = pedestal + self._eroded(excess, _DARK * widest + root(variance)) / flux
        self.data, self.seen = torch.where(clipped, data, data - glare), seen & ~is_lost & (doubt < 0.5)

    def added_to(self, x: Tensor) -> Tensor:
        return torch.lerp(x + self.light, self.eroded, self.doubt)

    def _eroded(self, excess: Tensor, dark: Tensor) -> Tensor:
        """No pixel of the scene is much brighter than the darkest of those that its light falls on."""
        darkness = self._where_lit((excess.relu() / dark + 1) ** _POWER).clamp((1 / _DARK + 1) ** _POWER, 1)
        return self.plan.guess(dark) * (darkness ** (1 / _POWER) - 1)

    def _where_lit(self, y: Tensor) -> Tensor:
        """For each pixel of the scene, the mean of `y` where its light falls."""
        return self.plan.adjoint(y) / self.cover

    def _mean(self, x: Tensor, side: int, reach: int) -> Tensor:
        """Over the channels and a neighbourhood."""
        coarse = shrunk(x.to(self.cover).mean(-self.ndim - 1, keepdim=True), side, self.ndim)
        for axis in space(self.ndim):
            coarse = windows(coarse, reach, axis).mean(-1)
        return enlarged(coarse, side, self.plan.out_shape)


def _ramp(x: Tensor, start: float, end: float) -> Tensor:
    return ((x - start) / (end - start)).clamp(0, 1)


class _Planned(Operator):
    """A plan as the operator that a solver takes."""

    def __init__(self, plan: BlurPlan) -> None:
        super().__init__()
        self.fixed, self.ndim = plan, len(plan.shape)

    def _taps(self) -> Tensor:
        return self.fixed.psf

    def _plan(self, taps: Tensor, shape: Shape) -> BlurPlan:
        return self.fixed

    def input_shape(self, output_shape: Sequence[int]) -> Shape:
        return self.fixed.shape

"""Take saturated highlights out of clipped data, so that a prior for the rest need not explain them.

A lamp may be a hundred times as bright as white, and the least error in its shape rings across the picture.
Richardson-Lucy with clipping as a bound finds it (Whyte, Sivic and Zisserman, 2014), and its bloom is
subtracted. Under a rough PSF no lamp fits, and the bloom is only eroded, which is less sharp but cannot ring.

Levels are shares of the range from the darkest data to white. `benchmarks/highlights.py` gives the worths.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import torch
from torch import Tensor

from torchstls._tensors import Shape, root, space, surely, tiny
from torchstls.noise import Clipped, Gaussian
from torchstls.operators.base import Operator
from torchstls.operators.convolution import BlurPlan
from torchstls.solvers.richardson_lucy import RichardsonLucy
from torchstls.solvers.richardson_lucy.counts import flux
from torchstls.transforms.pyramid import enlarged, inpainted, shrunk, softened, windows

_STEPS = 36
"""Enough to place the light of the highlights. Their shapes need not settle."""
_SATURATED = 0.7
"""Unless some pixel loses this share of its light to clipping, the prior does as well alone."""
_UNBLURRED = 0.02
"""A PSF that spreads less than this share of its light shows nothing of what lies above white."""
_HIGHLIGHT = 1.3
"""Light above this level is a highlight. 1.5 costs 0.3 dB."""
_SKY = 0.4
"""Where this share of a neighbourhood is clipped, the highlight is no lamp but an area, such as the sky."""
_BLOOM = 0.05
"""Where the bloom is above this level, its errors outweigh the rest of the data. 0.2 costs 1.5 dB."""
_SHADE, _NIGHT = 0.3, (0.15, 0.25)
"""Highlights count from the first share of their surroundings below this level, and fully from the second.
Elsewhere the steps invent them, which on paper would cost 10 dB."""
_UNSETTLED = 0.002
"""The steps leave about this misfit, even with the right PSF and no noise."""
_MISFIT = (1.0, 1.6)
"""Erosion takes over between these multiples of the usual misfit. Under a rough PSF it gains 1.8 dB."""
_DARK, _POWER = 0.05, -3
"""Erosion is a mean of this power of the light plus this level. It must outweigh rounding."""
_UNDERSHOOT, _COMMON = (1.0, 1.5), 0.002
"""A prior may explain a thin shadow on a blown sky by negative light. Where this share of bright surroundings
lies so far below the darkest data, the image of Richardson-Lucy replaces it."""
_BLOWN = (0.6, 0.8, 0.9)
"""That depth is less by this share as the clipped part of the surroundings goes from the one share to the
other. It gains 1.7 dB on branches; taken everywhere, it would cost paper 3.5."""
_NEAR, _FAR = (4, 2), (8, 15)
"""The misfit and the surroundings are means over blocks of this side, out to so many each way."""


class Lamps:
    """`data` and `seen` are those of the scene without its highlights, which `added_to` puts back."""

    def __init__(self, data: Tensor, seen: Tensor, plan: BlurPlan, variance: Tensor, high: Tensor) -> None:
        if plan.frame.boundary == "antireflexive":  # Light cannot be turned negative.
            plan = copy(plan)
            plan.frame = replace(plan.frame, boundary="reflexive")
        self.data, self.seen, self.plan, self.flux = data, seen, plan, flux(plan)
        self.ndim, self.is_needed = len(plan.shape), False
        axes, clipped = space(self.ndim), (data >= high) & seen
        is_blurred = plan.psf.amax(axes, True) < (1 - _UNBLURRED) * self.flux
        self.ceiling = plan.guess(high.expand_as(data)) / self.flux.detach()
        self.ceiling = self.ceiling.masked_fill(is_blurred, torch.inf)
        if surely(~clipped):
            return
        lost = plan.adjoint(clipped.to(data)) / self.flux
        is_saturated = (is_blurred & (lost > _SATURATED)).any(space(self.ndim + 1), True)
        if surely(~is_saturated):
            return
        self.is_needed = True
        self.sensitivity = plan.adjoint(torch.ones_like(data)).clamp_min(1e-3 * self.flux)

        filled, deviation = inpainted(data, seen, self.ndim), root(variance)
        black = softened(filled, self.ndim).amin(axes, True) - 3 * deviation.mean(axes, True)
        white = torch.where(high.isfinite(), high, filled.amax(axes, True))
        span = (white - black).clamp_min(tiny(data))
        widest = span.amax(-self.ndim - 1, keepdim=True)
        is_bright = 1 - _ramp(self._mean(filled < black + _SHADE * widest, *_FAR), *_NIGHT)
        is_dark = is_saturated * (1 - is_bright)

        solver = RichardsonLucy(_STEPS, accelerated=True, background=black)
        light = solver(data, _Planned(plan), noise=Clipped(Gaussian(deviation), high), mask=~seen).image
        self.black, self.span = black / self.flux, plan.guess(span.expand_as(data)) / self.flux
        self.highlights = (light - _HIGHLIGHT * self.span).relu() * plan.guess(is_dark * high.isfinite())
        bloom = plan.apply(self.highlights)
        is_lost = bloom > torch.maximum(_BLOOM * span, deviation)

        residual = (filled - black - plan.apply(light)) * seen
        squares = self._mean(torch.where(clipped, residual.relu(), residual).square(), *_NEAR)
        usual = self._mean((variance + (_UNSETTLED * span).square()).expand_as(data), *_NEAR)
        saturation = self._mean(clipped, *_NEAR)
        is_near = _ramp(plan.apply(self._where_lit(saturation)) / self.flux, 0, 0.01)
        misfit = _ramp(root(squares / (usual + tiny(data))), *_MISFIT) * is_near * is_dark

        self.erosion = _ramp(self._where_lit(misfit), 0, 1 / 3)
        self.eroded = self.black + self._eroded(filled - black, _DARK * widest + deviation) / self.flux
        # A sky's own bloom hides it from the prior, which would fill it in grey. That costs 5 dB.
        is_white = (light > self.span) & plan.guess((saturation > _SKY) & (is_dark > 0))
        self.floor = (self.black + self.span).masked_fill(~is_white, -torch.inf)
        self.fallback, self.is_bright = self.black + light, is_saturated * is_bright
        self.depth = 1 - _BLOWN[0] * plan.guess(_ramp(self._mean(clipped, *_FAR), *_BLOWN[1:]))
        self.data = torch.where(clipped, data, data - bloom)
        self.seen = seen & ~is_lost & (misfit < 0.5)

    def added_to(self, x: Tensor) -> Tensor:
        if self.is_needed:
            x = torch.maximum(x + self.highlights, self.floor)
            x = torch.lerp(x, self.eroded, self.erosion)
            below = (self.black - x) / (self.span * self.depth)
            undershoot = self.plan.apply(_ramp(below, *_UNDERSHOOT)) / self.flux
            has_failed = _ramp(self._mean(undershoot, *_FAR), 0, _COMMON) * self.is_bright
            x = torch.lerp(x, self.fallback, self.plan.guess(has_failed))
        return torch.minimum(x, self.ceiling)

    def _eroded(self, excess: Tensor, dark: Tensor) -> Tensor:
        """No pixel of the scene is much brighter than the darkest of those that its light falls on."""
        darkness = self._where_lit((excess.relu() / dark + 1) ** _POWER).clamp((1 / _DARK + 1) ** _POWER, 1)
        return self.plan.guess(dark.expand_as(excess)) * (darkness ** (1 / _POWER) - 1)

    def _where_lit(self, y: Tensor) -> Tensor:
        """For each pixel of the scene, the mean of `y` where its light falls."""
        return self.plan.adjoint(y) / self.sensitivity

    def _mean(self, x: Tensor, side: int, reach: int) -> Tensor:
        """Over the channels and a neighbourhood."""
        coarse = shrunk(x.to(self.flux).mean(-self.ndim - 1, keepdim=True), side, self.ndim)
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

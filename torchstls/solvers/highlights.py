"""Take saturated highlights out of clipped data, so that a prior for the rest need not explain them.

A light may be a hundred times as bright as white, and the least error in its shape rings across the picture.
Richardson-Lucy with clipping as a bound estimates it (Whyte, Sivic and Zisserman, 2014), and its bloom is
subtracted. Where that fits badly, as under a rough PSF, the bloom is eroded: less sharp, but it cannot ring.

Levels are shares of the range from the darkest data to white. A pair of numbers is the start and the end of a
`_ramp`. The figures in dB come from `benchmarks/highlights.py`.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import torch
from torch import Tensor

from torchstls._tensors import Shape, known_true, root, space, tiny
from torchstls.noise import Clipped, Gaussian
from torchstls.operators.base import Operator
from torchstls.operators.convolution import BlurPlan
from torchstls.solvers.richardson_lucy import RichardsonLucy
from torchstls.solvers.richardson_lucy.counts import flux
from torchstls.transforms.inpainting import inpaint
from torchstls.transforms.pyramid import box_filter, downsample, upsample, windows

_STEPS = 36
"""Enough to place the light of the highlights. Their shapes need not converge."""
_SATURATED = 0.7
"""Unless some pixel loses this share of its light to clipping, the prior does as well alone."""
_UNBLURRED = 0.02
"""A PSF that spreads less than this share of its light shows nothing of what lies above white."""
_HIGHLIGHT = 1.3
"""Light above this level is a highlight. 1.5 costs 0.3 dB."""
_SKY = 0.4
"""Where this share of a neighbourhood is clipped, the highlight is an extended area, such as the sky."""
_BLOOM = 0.05
"""Where the bloom is above this level, its errors outweigh the rest of the data. 0.2 costs 1.5 dB."""
_SHADOW = 0.3
"""A pixel below this level is in shadow."""
_NIGHT = (0.15, 0.25)
"""Highlights count where this share of their surroundings is in shadow. Elsewhere Richardson-Lucy invents
them, which on white paper would cost 10 dB."""
_UNCONVERGED = 0.002
"""The steps leave about this misfit, even with the right PSF and no noise."""
_MISFIT = (1.0, 1.6)
"""Erosion takes over at these multiples of the expected misfit. Under a rough PSF it gains 1.8 dB."""
_DARK, _POWER = 0.05, -3
"""Erosion is a soft minimum: the power mean of the light plus `_DARK`, which must outweigh rounding."""
_UNDERSHOOT = (1.0, 1.5)
"""A prior may explain a thin shadow on a clipped sky by negative light, this far below the darkest data."""
_FAILED = (0, 0.002)
"""Where this share of bright surroundings undershoots, Richardson-Lucy's image replaces the prior's."""
_BLOWN, _BLOWN_DISCOUNT = (0.8, 0.9), 0.6
"""Where this share of the surroundings is clipped, an undershoot counts from a depth that is less by the
discount. That gains 1.7 dB on branches against the sky; applied everywhere, it would cost 3.5 dB on paper."""
_NEAR, _FAR = (4, 2), (8, 15)
"""The misfit and the surroundings are means over blocks of this side, out to so many each way."""


class Highlights:
    """The saturated highlights. Restore `data` where it is `valid`, and pass the result to `added_to`."""

    def __init__(self, data: Tensor, valid: Tensor, plan: BlurPlan, variance: Tensor, high: Tensor) -> None:
        if plan.frame.boundary == "antireflexive":  # Light cannot be turned negative.
            plan = copy(plan)
            plan.frame = replace(plan.frame, boundary="reflexive")
        self.data, self.valid, self.plan = data, valid, plan
        self.flux = flux(plan)
        self.ndim = len(plan.shape)
        self.is_needed = False
        axes = space(self.ndim)
        clipped = (data >= high) & valid
        is_blurred = plan.psf.amax(axes, True) < (1 - _UNBLURRED) * self.flux
        self.ceiling = plan.guess(high.expand_as(data)) / self.flux.detach()
        self.ceiling = self.ceiling.masked_fill(is_blurred, torch.inf)
        if known_true(~clipped):
            return
        lost = plan.adjoint(clipped.to(data)) / self.flux
        is_saturated = (is_blurred & (lost > _SATURATED)).any(space(self.ndim + 1), True)
        if known_true(~is_saturated):
            return
        self.is_needed = True
        self._separate(clipped, is_saturated, variance, high)

    def _separate(self, clipped: Tensor, is_saturated: Tensor, variance: Tensor, high: Tensor) -> None:
        data, valid, plan = self.data, self.valid, self.plan
        axes = space(self.ndim)
        self.sensitivity = plan.adjoint(torch.ones_like(data)).clamp_min(1e-3 * self.flux)

        # The range from black to white, and where the surroundings are dark.
        filled = inpaint(data, valid, self.ndim)
        deviation = root(variance)
        black = box_filter(filled, self.ndim).amin(axes, True) - 3 * deviation.mean(axes, True)
        white = torch.where(high.isfinite(), high, filled.amax(axes, True))
        span = (white - black).clamp_min(tiny(data))
        widest = span.amax(-self.ndim - 1, keepdim=True)
        is_bright = 1 - _ramp(self._mean(filled < black + _SHADOW * widest, *_FAR), *_NIGHT)
        is_dark = is_saturated * (1 - is_bright)

        # The highlights and their bloom.
        solver = RichardsonLucy(_STEPS, accelerated=True, background=black)
        light = solver(data, _Planned(plan), noise=Clipped(Gaussian(deviation), high), mask=~valid).image
        self.black = black / self.flux
        self.span = plan.guess(span.expand_as(data)) / self.flux
        self.highlights = (light - _HIGHLIGHT * self.span).relu() * plan.guess(is_dark * high.isfinite())
        bloom = plan.apply(self.highlights)
        is_lost = bloom > torch.maximum(_BLOOM * span, deviation)

        # Where they do not fit the data.
        residual = (filled - black - plan.apply(light)) * valid
        squares = self._mean(torch.where(clipped, residual.relu(), residual).square(), *_NEAR)
        expected = self._mean((variance + (_UNCONVERGED * span).square()).expand_as(data), *_NEAR)
        saturation = self._mean(clipped, *_NEAR)
        is_near = _ramp(plan.apply(self._backprojected(saturation)) / self.flux, 0, 0.01)
        misfit = _ramp(root(squares / (expected + tiny(data))), *_MISFIT) * is_near * is_dark

        # What `added_to` falls back on.
        self.erosion = _ramp(self._backprojected(misfit), 0, 1 / 3)
        self.eroded = self.black + self._eroded(filled - black, _DARK * widest + deviation) / self.flux
        # A sky's own bloom hides it from the prior, which would fill it in grey. That costs 5 dB.
        is_white = (light > self.span) & plan.guess((saturation > _SKY) & (is_dark > 0))
        self.floor = (self.black + self.span).masked_fill(~is_white, -torch.inf)
        self.fallback = self.black + light
        self.is_bright = is_saturated * is_bright
        self.depth = 1 - _BLOWN_DISCOUNT * plan.guess(_ramp(self._mean(clipped, *_FAR), *_BLOWN))

        self.data = torch.where(clipped, data, data - bloom)
        self.valid = valid & ~is_lost & (misfit < 0.5)

    def added_to(self, x: Tensor) -> Tensor:
        if self.is_needed:
            x = torch.maximum(x + self.highlights, self.floor)
            x = torch.lerp(x, self.eroded, self.erosion)
            below = (self.black - x) / (self.span * self.depth)
            undershoot = self.plan.apply(_ramp(below, *_UNDERSHOOT)) / self.flux
            has_failed = _ramp(self._mean(undershoot, *_FAR), *_FAILED) * self.is_bright
            x = torch.lerp(x, self.fallback, self.plan.guess(has_failed))
        return torch.minimum(x, self.ceiling)

    def _eroded(self, excess: Tensor, dark: Tensor) -> Tensor:
        """No pixel of the scene is much brighter than the darkest of those that its light falls on."""
        darkness = self._backprojected((excess.relu() / dark + 1) ** _POWER).clamp(
            (1 / _DARK + 1) ** _POWER, 1
        )
        return self.plan.guess(dark.expand_as(excess)) * (darkness ** (1 / _POWER) - 1)

    def _backprojected(self, y: Tensor) -> Tensor:
        """For each pixel of the scene, the mean of `y` where its light falls."""
        return self.plan.adjoint(y) / self.sensitivity

    def _mean(self, x: Tensor, side: int, reach: int) -> Tensor:
        """The mean over the channels and a neighbourhood."""
        coarse = downsample(x.to(self.flux).mean(-self.ndim - 1, keepdim=True), side, self.ndim)
        for axis in space(self.ndim):
            coarse = windows(coarse, reach, axis).mean(-1)
        return upsample(coarse, side, self.plan.out_shape)


def _ramp(x: Tensor, start: float, end: float) -> Tensor:
    return ((x - start) / (end - start)).clamp(0, 1)


class _Planned(Operator):
    """A plan as the operator that a solver takes."""

    def __init__(self, plan: BlurPlan) -> None:
        super().__init__()
        self.fixed = plan
        self.ndim = len(plan.shape)

    def _taps(self) -> Tensor:
        return self.fixed.psf

    def _plan(self, taps: Tensor, shape: Shape) -> BlurPlan:
        return self.fixed

    def input_shape(self, output_shape: Sequence[int]) -> Shape:
        return self.fixed.shape

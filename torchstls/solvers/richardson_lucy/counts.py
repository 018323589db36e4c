"""Any data as photon counts above a background, which is what Richardson-Lucy works on.

Other noise is shifted until it has about the variance of counts (Snyder, Hammoud and White, 1993).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import Scalar, Shape, divide, fitted, root, space, tiny
from torchstls.noise import Clipped, NoiseModel, Poisson
from torchstls.operators.convolution import BlurPlan
from torchstls.solvers.core.problem import Problem
from torchstls.transforms.inpainting import inpaint
from torchstls.transforms.pyramid import blocks, box_filter, downsample, upsample, windows

_BLOCK = 8
"""The background is found on blocks of this side."""
_MOST_SHIFT = 4.0
"""The largest shift, in deviations. With more, faint sources sharpen far more slowly than bright ones."""


class Counts(NamedTuple):
    """`values` scatter like photon counts about Ax + `dark`, where x ≥ 0 is the light of the sources.

    All are in the data's units. The image is `pedestal` + `sign`·x.
    """

    values: Tensor
    dark: Tensor
    weights: Tensor
    """Photons for each unit of the data. It is 0 at a hidden pixel."""
    is_clipped: Tensor | None
    sign: int
    pedestal: Tensor
    background: Tensor | float
    """What the data hold besides the blurred image."""
    baseline: Tensor
    """The prediction with no sources."""
    is_shifted: bool = False
    start: Tensor | None = None
    """A smooth guess at x, if there is a better one than a constant."""


class Observation:
    """The data with their noise. `valid` is each pixel's weight, and `sign` is -1 for dark sources."""

    def __init__(
        self, problem: Problem, noise: NoiseModel, valid: Tensor | None, held_out: Tensor | None, sign: int
    ) -> None:
        self.problem, self.ndim, self.sign = problem, problem.ndim, sign
        self.data, self.model = problem.data, noise
        self.is_clipped = None
        if isinstance(noise, Clipped):
            high = fitted("high", noise.high, self.data.shape, self.data)
            self.model = noise.model
            self.is_clipped = self.data >= high
            self.data = torch.minimum(self.data, high)
        if problem.fidelity.valid is not None:  # An infinite deviation hides a pixel too.
            valid = (problem.fidelity.valid > 0).to(self.data) * (1 if valid is None else valid)
        if held_out is not None:
            valid = torch.ones_like(self.data) if valid is None else valid
            self.held_out = held_out & (valid > 0)
            self.held_out = self.held_out if self.is_clipped is None else self.held_out & ~self.is_clipped
            valid = valid * ~held_out
        self.valid = valid
        self._local: tuple[Tensor, Tensor, Tensor] | None = None

    @property
    def local(self) -> tuple[Tensor, Tensor, Tensor]:
        """The data with their holes filled; their local mean; and the variance of the noise there."""
        if self._local is None:
            filled = inpaint(self.data, None if self.valid is None else self.valid > 0, self.ndim)
            mean = box_filter(filled, self.ndim, 2)
            self._local = filled, mean, self._variance(mean)
        return self._local

    def over(self, background: Tensor) -> Counts:
        """Over a given background. A camera's offset becomes a constant pedestal in the image."""
        data, plan, camera = self.data, self.problem.plan, self.model
        if not isinstance(camera, Poisson):
            return self._shifted(background, data.new_zeros(()), background)
        gain = fitted("gain", camera.gain, data.shape, data)
        offset = fitted("offset", camera.offset, data.shape, data)
        has_offset = isinstance(camera.offset, Tensor) or camera.offset != 0
        ones = plan.apply(self.problem.zeros() + 1) if has_offset else data.new_ones((1,) * data.ndim)
        axes = space(self.ndim + (not plan.correctable))  # A user's operator may mix channels.
        pedestal = divide(offset.mean(axes, True), ones.mean(axes, True))
        baseline = background + pedestal * ones
        if self.sign < 0:
            return self._shifted(baseline, pedestal, background)
        shift = fitted("read", camera.read, data.shape, data).square() / gain - offset
        values = (data + shift).relu()
        dark = baseline + shift
        weights = (1 if self.valid is None else self.valid) / gain
        return Counts(values, dark, weights, self.is_clipped, 1, pedestal, background, baseline)

    def over_envelope(self, limit: Scalar | None) -> Counts:
        """Over a smooth pedestal that lies under the data, or above them if the sources are dark."""
        plan = self.problem.plan
        filled = self.local[0]
        assert isinstance(plan, BlurPlan)
        low, excess = envelope(self.sign * filled, plan.frame.tap_shape)
        low = plan.guess(low) / flux(plan)
        if limit is not None:
            low = torch.maximum(low, self.sign * fitted("background_limit", limit, low.shape, low))
        pedestal = self.sign * low
        counts = self._shifted(plan.apply(pedestal), pedestal, 0.0)
        return counts._replace(start=plan.guess(excess + counts.dark / (10 * _MOST_SHIFT)) / flux(plan))

    def _shifted(self, baseline: Tensor, pedestal: Tensor, background: Tensor | float) -> Counts:
        filled, mean, variance = self.local
        gain = self._gain() * (self.sign > 0)
        at_baseline = torch.maximum(variance - gain * (mean - baseline), variance / 100)
        gain = torch.maximum(gain, root(at_baseline) / _MOST_SHIFT)
        dark = at_baseline / gain
        values = torch.add(dark, filled - baseline, alpha=self.sign).relu()
        weights = (1 if self.valid is None else self.valid) / gain
        return Counts(values, dark, weights, self.is_clipped, self.sign, pedestal, background, baseline, True)

    def _gain(self) -> Tensor:
        """How fast the variance grows with the light, between each pixel and a level above them all."""
        _, mean, variance = self.local
        axes = space(self.ndim)
        above = 2 * mean.amax(axes, True) - mean.amin(axes, True) + root(variance)
        return divide(self._variance(above) - variance, above - mean).relu()

    def _variance(self, y: Tensor) -> Tensor:
        """The noise's variance at y. Where it is infinite, a typical pixel's takes its place."""
        precision = self.model.curvature(y, y).expand_as(y)
        typical = self.problem.fidelity.precision
        return torch.where(precision > 0, precision, 1.0 if typical is None else typical).reciprocal()


def flux(plan: BlurPlan) -> Tensor:
    """The sum of the PSF."""
    return plan.psf.sum(space(len(plan.shape)), keepdim=True).clamp_min(tiny(plan.psf))


def envelope(data: Tensor, size: Shape) -> tuple[Tensor, Tensor]:
    """The lower envelope of `data`, and their local mean above it, in windows of thrice a PSF's `size`."""
    ndim = len(size)
    shape = tuple(data.shape[-len(size) :])
    fine = box_filter(downsample(data, 2, ndim), ndim, 1 if ndim > 1 else 4)
    low = blocks(fine, _BLOCK // 2, ndim).amin(-1)
    mean = downsample(fine, _BLOCK // 2, ndim)
    reaches = [min(max(round(1.5 * k / _BLOCK), 3), n) for k, n in zip(size, low.shape[-ndim:], strict=True)]
    for axis, reach in zip(space(ndim), reaches, strict=True):
        low = windows(low, reach, axis).amin(-1)
    both = torch.stack([low, mean])
    for axis, reach in zip(space(ndim), reaches, strict=True):
        both = windows(both, reach, axis).mean(-1)
    low, mean = upsample(both, _BLOCK, shape)
    return low, (mean - low).relu()

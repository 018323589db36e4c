"""Richardson-Lucy for sources on a smooth background: stars, beads, filaments and spectral lines.

The scene is a floor plus non-negative light, so no ring goes below the floor, and a source keeps its flux.
The light is a sum of layers that are smooth on given scales (the sieves of Snyder and Miller, 1985), and a
layer may have to stand out of the noise to grow, as under a reweighted ℓ1 penalty (Candès, Wakin and Boyd,
2008).
"""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import Shape, root, space, tiny
from torchstls.operators.convolution import BlurPlan, ConvolutionPlan
from torchstls.solvers.richardson_lucy import leap
from torchstls.transforms.padding import extend
from torchstls.transforms.pyramid import blocks, enlarged, inpainted, shrunk, softened, windows

BLOCK = 8
"""The floor is found on blocks of this side."""
_MOST_DARK = 4.0
"""The floor counts as at most this many deviations of light. With more, faint sources would sharpen far more
slowly than bright ones."""
_DETECTED = 5.0
"""A source of this many deviations pays half the penalty, and a bright one none."""
_LEAST_COVER = 0.03
"""Pixels of which the data see less than this share take shorter steps, which would be mostly noise."""


class Sources(NamedTuple):
    """What the light is made of."""

    scales: tuple[float, ...]
    """The deviation, in pixels, of the Gaussian that smooths each layer."""
    penalties: tuple[float, ...]
    """By how many deviations of its noise the data must ask for light in each."""
    sign: int = 1
    """With -1 the sources are dark, and the floor is a ceiling."""


class Multiscale:
    """Accelerated steps on `data`, whose noise has the `variance` a + gain·y and is known at each pixel."""

    def __init__(
        self,
        data: Tensor,
        plan: BlurPlan,
        seen: Tensor,
        sources: Sources,
        variance: Tensor,
        gain: Tensor,
        limit: Tensor | None = None,
        clipped: Tensor | None = None,
    ) -> None:
        """`limit` is a bound that the floor must not pass. Data that were `clipped` are only lower bounds."""
        if plan.frame.boundary == "antireflexive":  # Light cannot be turned negative.
            plan = copy(plan)
            plan.frame = replace(plan.frame, boundary="reflexive")
        self.plan, self.sign, self.clipped, ndim = plan, sources.sign, clipped, len(plan.shape)
        frame, fourier = plan.frame, plan.fourier
        data, gain = inpainted(self.sign * data, seen, ndim), gain * (self.sign > 0)
        floor, mean = envelope(data, frame.tap_shape)
        floor = floor if limit is None else torch.maximum(floor, self.sign * limit)
        self.flux = plan.psf.sum(space(ndim), keepdim=True).clamp_min(tiny(data))
        self.floor = plan.guess(floor) / self.flux
        background, nearby = plan.apply(self.floor), softened(data, ndim, 2)

        # Shifted by `dark`, the data have about the variance of photon counts of this `gain`.
        quiet = torch.maximum(variance - gain * (nearby - background), variance / 100)
        self.dark = quiet / torch.maximum(gain, root(quiet) / _MOST_DARK)
        self.counts, self.base = (data - background + self.dark).relu() * seen, background - self.dark
        self.seen, expected = seen.to(data.dtype), self.dark + (nearby - background).relu()

        def layers(values: tuple[float, ...]) -> Tensor:
            return torch.stack([data.new_full((1,) * data.ndim, value) for value in values])

        def on_grid(x: Tensor) -> Tensor:
            return extend(plan.guess(x.expand_as(data)), frame.before, frame.grid, "reflexive")

        self.sieves = torch.exp(-layers(sources.scales).square() * fourier.roughness(data) / 2)
        self.filters = self.sieves.to(data.dtype.to_complex())  # Mixed products are slow.
        self.transfer = None
        if isinstance(plan, ConvolutionPlan) and not frame.has_margin:  # Sieve and blur are then one filter.
            self.transfer = self.filters * plan.spectrum, self.filters * plan.conjugate
        self.cover = self._adjoint(self.seen.expand_as(data)).clamp_min(_LEAST_COVER)
        self.light = on_grid(mean + root(quiet) / 10).expand_as(self.cover) / (
            len(sources.scales) * self.flux
        )
        self.penalty = None
        if any(sources.penalties):
            sharpness = root(
                fourier.total((self.sieves**2 * plan.response).unsqueeze(-ndim - 1)).squeeze(-1 - ndim)
                / math.prod(frame.grid)
            )
            areas = layers(
                tuple(max(3.0**ndim, (2 * math.sqrt(math.pi) * s) ** ndim) for s in sources.scales)
            )
            self.penalty = (
                layers(sources.penalties) * sharpness * on_grid(root(variance) / expected) / self.cover.sqrt()
            )
            self.significance = areas * sharpness * on_grid(root(variance).reciprocal()) / _DETECTED

    def _summed(self, light: Tensor, filters: Tensor) -> Tensor:
        first, *others = (self.plan.fourier.forward(light) * filters).unbind()
        return self.plan.fourier.inverse(sum(others, first))

    def _scene(self, light: Tensor) -> Tensor:
        return self.plan.frame.image(self._summed(light, self.filters))

    def _blur(self, light: Tensor) -> Tensor:
        if self.transfer is None:
            return self.plan.apply(self._scene(light))
        return self.plan.frame.output(self._summed(light, self.transfer[0]))

    def _adjoint(self, y: Tensor) -> Tensor:
        if self.transfer is None:
            return self.plan.fourier.filter(self.plan.frame.place_image(self.plan.adjoint(y)), self.filters)
        return self.plan.fourier.filter(y, self.transfer[1])

    def steps(self) -> Iterator[tuple[Tensor, Tensor]]:
        """For ever: the layers after a step, and the counts that were expected when it set out."""
        light, ahead, ndim, count = self.light, self.light, len(self.plan.shape), 0
        unseen = -self.seen
        while True:
            expected = self._blur(ahead).relu() + self.dark
            surplus = torch.addcdiv(unseen, self.counts, expected)
            if self.clipped is not None:
                surplus = surplus.masked_fill(self.clipped & (self.sign * surplus < 0), 0)
            previous, light = light, torch.addcmul(ahead, ahead, self._adjoint(surplus).div_(self.cover))
            if self.penalty is not None:
                flux = torch.cat([softened(previous[:1], ndim), previous[1:]])
                light = light / (1 + self.penalty / (1 + flux * self.significance))
            light = light.clamp_min(1e-12)
            ahead, count = leap(light, previous, count), count + 1
            yield light, expected

    def prediction(self, expected: Tensor) -> Tensor:
        return self.sign * (expected + self.base)

    def image(self, light: Tensor) -> Tensor:
        return self.sign * (self.floor + self._scene(light))


def envelope(data: Tensor, size: Shape) -> tuple[Tensor, Tensor]:
    """A smooth surface under `data`, and their local mean above it, both over three times a PSF of `size`."""
    ndim, shape = len(size), tuple(data.shape[-len(size) :])
    fine = softened(shrunk(data, 2, ndim), ndim, 1 if ndim > 1 else 4)
    low, mean = blocks(fine, BLOCK // 2, ndim).amin(-1), shrunk(fine, BLOCK // 2, ndim)
    reaches = [min(max(round(1.5 * k / BLOCK), 3), n) for k, n in zip(size, low.shape[-ndim:], strict=True)]
    for axis, reach in zip(space(ndim), reaches, strict=True):
        low = windows(low, reach, axis).amin(-1)
    both = torch.stack([low, mean])
    for axis, reach in zip(space(ndim), reaches, strict=True):
        both = windows(both, reach, axis).mean(-1)
    low, mean = enlarged(both, BLOCK, shape)
    return low, (mean - low).relu()

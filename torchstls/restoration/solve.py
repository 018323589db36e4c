"""Deconvolve images that fit in memory, once everything about them has been estimated."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstls.operators.blurs import Blur, PeriodicBlur, ValidBlur, ZeroBlur
from torchstls.operators.convolution import ConvolutionPlan
from torchstls.operators.reflexive import ReflexiveBlur
from torchstls.regularizers.penalty import Box
from torchstls.restoration.calibration import Estimate
from torchstls.restoration.network import trained
from torchstls.restoration.patches import inpaint
from torchstls.restoration.weight import total_variation
from torchstls.transforms.padding import extend

Bounds = tuple[float | None, float | None]

BLURS: dict[str, Callable[..., Blur]] = {
    "unknown": ValidBlur,
    "periodic": PeriodicBlur,
    "reflexive": ReflexiveBlur,
    "zero": ZeroBlur,
}


@dataclass(frozen=True)
class Method:
    boundary: str
    bounds: Bounds
    learned: bool
    fused: bool

    def __call__(self, images: Tensor, bad: Tensor | None, estimates: Sequence[Estimate]) -> Tensor:
        """Restore `images` (N, C, *space), whose PSFs have one size, one component at a time."""
        ndim, flat = images.ndim - 2, images.shape[:2] + (1,) * (images.ndim - 2)
        psf, offset, basis, level = (
            torch.stack([getattr(estimate, name) for estimate in estimates]).to(images)
            for name in ("psf", "offset", "basis", "level")
        )
        offset = offset.view(flat) * (self.boundary != "zero")
        blur = BLURS[self.boundary](psf[:, None], ndim=ndim)
        centred = inpaint(images, bad, ndim) - offset
        result = offset.expand_as(images).clone()
        for mix, noise in zip(basis.unbind(-1), level.unbind(-1), strict=True):
            mix = mix.view(flat)
            # A component has the bad pixels of all its channels, and their bounds if it has only one.
            is_mixed = mix.count_nonzero(1)[:, None] > 1
            lower, upper = (
                None if side is None else ((side - offset) * mix).nansum(1, True).masked_fill(is_mixed, free)
                for side, free in zip(self.bounds, (-math.inf, math.inf), strict=True)
            )
            hidden = None if bad is None else (bad & (mix != 0)).any(1, keepdim=True)
            x = self._component((centred * mix).sum(1, True), hidden, blur, noise, Box(lower, upper))
            result.addcmul_(x, mix / mix.square().sum(1, True))
        return result if self.bounds == (None, None) else result.clamp_(*self.bounds)

    def _component(self, data: Tensor, bad: Tensor | None, blur: Blur, noise: Tensor, box: Box) -> Tensor:
        plan = blur.plan(data, blur.input_shape(data.shape))
        assert isinstance(plan, ConvolutionPlan)
        solver = total_variation(noise, 16 if self.learned else 60, box, self.fused)
        x = solver(data, blur, mask=bad, initial=plan.guess(data)).image
        if self.learned:
            x = _refine(x, data, bad, plan, noise, box)
        unseen = tuple((m - n) // 2 + (n - m) % 2 for n, m in zip(plan.shape, plan.out_shape, strict=True))
        return extend(x, unseen, plan.out_shape, "zero")


def _refine(
    x: Tensor, data: Tensor, bad: Tensor | None, plan: ConvolutionPlan, noise: Tensor, box: Box
) -> Tensor:
    frame = plan.frame

    def residual(grid: Tensor) -> Tensor:
        misfit = data - frame.output(plan.fourier.filter(grid, plan.spectrum))
        return frame.place_output(misfit if bad is None else misfit * ~bad)

    def project(grid: Tensor) -> Tensor:
        return frame.extend(box.project(frame.image(grid))) if frame.overhangs else box.project(grid)

    grid = frame.extend(x) if frame.overhangs else extend(x, frame.before, frame.grid, "reflexive")
    return frame.image(trained(x.device)(grid, residual, plan.spectrum, noise.view(-1, 1, 1, 1), project))

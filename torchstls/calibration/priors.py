"""Each prior as a call of its solver, on data in units of their contrast.

Calibration tries them on held-out pixels, and restoration applies the one that won.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchstls._tensors import space
from torchstls.calibration.noise import Noise
from torchstls.noise import Clipped, Gaussian, NoiseModel, Robust
from torchstls.operators.base import Operator
from torchstls.operators.blurs import Blur, PeriodicBlur, ValidBlur, ZeroBlur
from torchstls.operators.convolution import BlurPlan
from torchstls.operators.reflexive import AntireflexiveBlur, ReflexiveBlur
from torchstls.operators.varying import Field
from torchstls.regularizers.norms import TV
from torchstls.solvers.admm import ADMM, TV_PENALTY, tv_weight
from torchstls.solvers.core.call import Bounds
from torchstls.solvers.highlights import Lamps
from torchstls.solvers.richardson_lucy import RichardsonLucy
from torchstls.solvers.solution import Solution
from torchstls.transforms.padding import extend
from torchstls.transforms.pyramid import inpainted, softened

BLURS: dict[str, Callable[..., Blur]] = {
    "unknown": ValidBlur,
    "periodic": PeriodicBlur,
    "reflexive": ReflexiveBlur,
    "antireflexive": AntireflexiveBlur,
    "zero": ZeroBlur,
}
SOURCES: dict[str, dict[str, Any]] = {
    # Points, on light that is smooth over a few pixels and over many. Noise passes two deviations rarely.
    "points": {"scales": (0.0, 2.0, 8.0), "sparsity": (2.0, 2.0, 0.0)},
    # Any light, whose detail is no finer than about a pixel.
    "emission": {"scales": (0.7,)},
    "sharp emission": {},
    "absorption": {"scales": (0.7,), "absorption": True},
}
_GRID_ERROR = 0.01
"""The components of a grid leave this relative error, which is less than interpolation between its PSFs
does."""


@dataclass(frozen=True)
class Task:
    """Images (parts, channels, *space) to deconvolve, with PSFs (parts, *size)."""

    data: Tensor
    seen: Tensor
    psf: Tensor
    noise: Noise
    boundary: Any
    clipped: bool
    deviation: Tensor | None = None
    """Each pixel's noise, if it is stated. It replaces the law of `noise`."""
    bounds: Bounds = (None, None)
    threshold: float | Tensor | None = None
    """That of a `Robust` model."""
    fused: bool = False
    field: Field | None = None
    """If the PSF varies. Then `psf` only describes it."""

    @property
    def ndim(self) -> int:
        return self.psf.ndim - 1

    @cached_property
    def blur(self) -> Operator:
        if self.field is None:
            return BLURS[self.boundary](self.psf[:, None], ndim=self.ndim)
        return self.field.map(lambda x: x[:, None]).blur(self.boundary, _GRID_ERROR)

    @cached_property
    def plan(self) -> BlurPlan:
        plan = self.blur.plan(self.data, self.blur.input_shape(self.data.shape))
        assert isinstance(plan, BlurPlan)
        return plan

    @cached_property
    def filled(self) -> Tensor:
        return inpainted(self.data, self.seen, self.ndim)

    @cached_property
    def variance(self) -> Tensor:
        if self.deviation is not None:
            return torch.maximum(
                inpainted(self.deviation, self.seen, self.ndim), self.noise.deviation / 20
            ).square()
        return self.noise.variance(softened(self.filled, self.ndim, 2))

    def in_frame(self, x: Tensor) -> Tensor:
        """A solver's image without the scene past the frame."""
        pairs = zip(self.plan.shape, self.plan.out_shape, strict=True)
        return extend(x, tuple((m - n) // 2 + (n - m) % 2 for n, m in pairs), self.plan.out_shape, "zero")

    def wrapped(self, model: NoiseModel) -> NoiseModel:
        model = model if self.threshold is None else Robust(model, self.threshold)
        return Clipped(model, self.noise.high) if self.clipped else model


def total_variation(task: Task, steps: int, joint: bool = False) -> Tensor:
    """A fixed count of steps treats all tiles alike. Under a wide blur, less weight does better."""
    colours = task.data.shape[1] ** 0.5 if joint else 1.0
    deviation = task.noise.deviation.square().mean(1, keepdim=True).sqrt()
    sharpness = task.psf[:, None].square().sum(space(task.ndim), keepdim=True).sqrt()
    weight = (
        tv_weight(deviation / colours * ((sharpness / 0.23) ** 0.45).clamp(0.6, 1.5)) / deviation.square()
    )
    solver = ADMM(
        weight * colours,
        regularizer=TV(joint=joint),
        bounds=task.bounds,
        penalty=TV_PENALTY * weight,
        iterations=steps,
        tol=0,
        fused=task.fused,
    )
    lamps, noise = None, task.wrapped(Gaussian(task.variance.sqrt()))
    if task.clipped:
        lamps = Lamps(task.data, task.seen, task.plan, task.variance, task.noise.high)
        task = replace(task, data=lamps.data, seen=lamps.seen)
    x = solver(task.data, task.blur, noise=noise, mask=~task.seen, initial=task.plan.guess(task.filled)).image
    return x if lamps is None else lamps.added_to(x)


def learned(
    task: Task,
    network: nn.Module,
    stages: int,
    *,
    photons: bool,
    coloured: bool,
    palette: Tensor | None = None,
) -> Tensor:
    """By a `DeblurNet`, which takes three channels with a `palette` as colours."""
    if task.deviation is None:
        model = task.noise.model(photons=photons, coloured=coloured, joint=palette is not None, clipped=False)
    else:
        model = Gaussian(task.variance.sqrt())
    typical = (
        1.0
        if coloured and task.deviation is None
        else task.noise.deviation.square().mean(1, keepdim=True).sqrt()
    )
    options = {
        "bounds": task.bounds,
        "stages": stages,
        "contrast": 1.0,
        "deviation": typical,
        "palette": palette,
    }
    return network(task.data, task.blur, noise=task.wrapped(model), mask=~task.seen, **options).image


def sources(task: Task, name: str, most: int, **stopping: Tensor) -> Solution:
    """At most so many steps. `stopping` is the `held_out` or the `iterations` of `RichardsonLucy`."""
    options = SOURCES[name]
    limit = task.bounds[options.get("absorption", False)]
    solver = RichardsonLucy(most, accelerated=True, background="auto", background_limit=limit, **options)
    noise = task.noise.model(photons=True, coloured=False, joint=False, clipped=False)
    noise = noise if task.deviation is None else Gaussian(task.variance.sqrt())
    noise = Clipped(noise, task.noise.high) if task.clipped else noise
    blur = replace(task, boundary="reflexive").blur if task.boundary == "antireflexive" else task.blur
    return solver(task.data, blur, noise=noise, mask=~task.seen, **stopping)

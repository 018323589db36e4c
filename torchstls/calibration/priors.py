"""The priors of `restore`. Each calls a public solver on a `Task`, and `PRIORS` lists them by name."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchstls._tensors import in_precision_of, space
from torchstls.calibration.task import Task
from torchstls.noise import Gaussian
from torchstls.regularizers.norms import TV
from torchstls.solvers.admm import ADMM, TV_PENALTY, tv_weight
from torchstls.solvers.deblur_net import DeblurNet
from torchstls.solvers.highlights import Highlights
from torchstls.solvers.richardson_lucy import RichardsonLucy
from torchstls.solvers.solution import Solution

STAGES = {"fast": 1, "normal": 3, "best": 8}
_ENSEMBLE_STAGES = 4
"""Our network gains 0.07 dB more from an ensemble of so many stages than from eight plain ones."""
TV_STEPS = {"fast": 20, "normal": 60, "best": 120}
LUCY_STEPS = {"fast": (160, 48, 32), "normal": (480, 144, 96), "best": (960, 288, 192)}
"""At most, for one to three axes. A step costs more with each, and the last steps gain little."""


class Means(NamedTuple):
    """What a prior may use, beside its task."""

    effort: str
    network: nn.Module | None
    most_steps: int
    """The greatest of the task's `steps`."""
    fused: bool


class Prior(ABC):
    model_error = 1.0
    """The share of the PSF's error that it must be told of as noise."""
    is_checked = True
    sign = 0
    """1 for bright sources on a background, -1 for dark ones, and 0 for a scene with edges."""

    @abstractmethod
    def solve(self, task: Task, means: Means) -> Tensor:
        """The image, with the scene past the frame."""


class TotalVariation(Prior):
    model_error = 0.5  # It sharpens less than the network does.

    def solve(self, task: Task, means: Means) -> Tensor:
        return total_variation(task, TV_STEPS[means.effort], means.fused)


def total_variation(task: Task, steps: int, fused: bool = False) -> Tensor:
    """A fixed number of `steps` treats all tiles alike."""
    channels = space(task.ndim + 1)[0]
    colours = task.data.shape[channels] ** 0.5 if task.palette is not None else 1.0
    sigma = task.sigma.square().mean(channels, keepdim=True).sqrt()
    # Under a wide blur, less weight does better.
    sharpness = (task.psf.square().sum(space(task.ndim), keepdim=True) / 0.053) ** 0.225
    weight = tv_weight(sigma / colours * sharpness.clamp(0.6, 1.5)) / sigma.square()
    solver = ADMM(
        weight * colours,
        regularizer=TV(joint=task.palette is not None),
        bounds=task.bounds,
        penalty=TV_PENALTY * weight,
        iterations=steps,
        tol=0,
        fused=fused,
    )
    noise = task.noise if task.is_stated else task.noise._replace(core=Gaussian(task.deviation))
    highlights = None
    if isinstance(high := task.noise.high, Tensor):
        highlights = Highlights(task.data, task.valid, task.plan, task.deviation.square(), high)
        task = replace(task, data=highlights.data, valid=highlights.valid)
    initial = _wiener_step(task, tv_weight(sigma))
    x = solver(task.data, task.blur, noise=noise.wrapped(), mask=~task.valid, initial=initial).image
    return x if highlights is None else highlights.added_to(x)


def _wiener_step(task: Task, weight: Tensor) -> Tensor:
    """A start whose blur is near the data. From the data themselves, holes would be slow to fill."""
    plan, guess = task.plan, task.plan.guess(task.data)
    stiffness = weight * plan.fourier.roughness(guess) + 1e-6
    step = plan.solve(plan.adjoint_to_spectrum(task.data - plan.apply(guess)), stiffness)
    return guess + plan.frame.image(plan.fourier.inverse(step))


class Learned(Prior):
    """By a `DeblurNet`, which takes three channels with a palette as colours; or by a user's denoiser."""

    def solve(self, task: Task, means: Means) -> Tensor:
        network, stages = means.network, STAGES[means.effort]
        if network is None or (task.ndim != 2 and isinstance(network, DeblurNet)):
            raise ValueError(
                "the learned prior needs a denoiser of your own here; "
                "if the calibration was made with one, pass it as prior= again"
            )
        if task.ndim != 2:
            return _plug_and_play(task, network, 2 * stages)
        if isinstance(network, DeblurNet) and means.effort == "best":
            network, stages = copy(network), _ENSEMBLE_STAGES
            network.ensemble = True
        typical = task.sigma.square().mean(-3, keepdim=True).sqrt() if task.noise.core.independent else None
        options = {"bounds": task.bounds, "stages": stages, "palette": task.palette}
        noise = task.noise.wrapped()
        return network(
            task.data, task.blur, noise=noise, mask=~task.valid, contrast=1.0, deviation=typical, **options
        ).image


def _plug_and_play(task: Task, denoiser: nn.Module, steps: int) -> Tensor:
    """With `denoiser(x, sigma)` as the proximal map in ADMM (Venkatakrishnan et al., 2013).

    It is given values from about 0 to 1, and a level between the noise and the contrast.
    """
    axes = space(task.ndim + 1)
    low = task.data.detach().amin(axes, True)
    span = task.data.detach().amax(axes, True) - low + 1
    level = torch.hypot(task.sigma, task.sigma.sqrt())
    # How firmly Zhang et al. (2021) hold the image to the denoiser's result.
    penalty = 0.23 / level.square()
    solver = ADMM(
        penalty,
        regularizer=_Proximal(denoiser, low, span, level),
        bounds=task.bounds,
        penalty=penalty,
        relaxation=1.0,
        iterations=steps,
        tol=0,
    )
    noise = task.noise._replace(core=Gaussian(task.deviation)).wrapped()
    initial = total_variation(task, steps)
    return solver(task.data, task.blur, noise=noise, mask=~task.valid, initial=initial).image


class _Proximal(nn.Module):
    def __init__(self, denoiser: nn.Module, low: Tensor, span: Tensor, level: Tensor) -> None:
        super().__init__()
        self.denoiser, self.low, self.span, self.level = denoiser, low, span, level

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        given = (x - self.low) / self.span, (self.level / self.span).flatten()
        return (
            self.denoiser(*(in_precision_of(self.denoiser, part.float()) for part in given)).to(x) * self.span
            + self.low
        )


@dataclass(frozen=True)
class Sources(Prior):
    """Light above a smooth background, or dark lines below one, by Richardson-Lucy. It stops early."""

    axes: tuple[int, ...]
    """The values of `ndim` for which "auto" tries it."""
    scales: tuple[float, ...] = (0.0,)
    sparsity: float | tuple[float, ...] = 0.0
    sign: int = 1
    model_error = 0.0  # Its steps stop for that.
    is_checked = False  # It can neither ring nor pass the background, and changes stars by far.

    def solve(self, task: Task, means: Means) -> Tensor:
        return self.run(task, means.most_steps, iterations=task.steps).image

    def run(self, task: Task, most_steps: int, **stopping: Tensor | None) -> Solution:
        solver = RichardsonLucy(
            most_steps,
            accelerated=True,
            background="auto",
            background_limit=task.bounds[self.sign < 0],
            absorption=self.sign < 0,
            scales=self.scales,
            sparsity=self.sparsity,
        )
        core = task.noise.core if task.noise.core.independent else Gaussian(task.sigma)
        noise = task.noise._replace(core=core, threshold=None).wrapped()
        if task.boundary == "antireflexive":  # Light cannot be turned negative.
            task = replace(task, boundary="reflexive")
        return solver(task.data, task.blur, noise=noise, mask=~task.valid, **stopping)


PRIORS: dict[str, Prior] = {
    "learned": Learned(),
    "tv": TotalVariation(),
    # Points, on light that is smooth over a few pixels and over many. Noise seldom passes these deviations.
    "points": Sources(axes=(2,), scales=(0.0, 2.0, 8.0), sparsity=(3.0, 4.0, 0.0)),
    # Any light, whose detail is no finer than about a pixel.
    "emission": Sources(axes=(1, 2, 3), scales=(0.7,)),
    "sharp emission": Sources(axes=(3,), scales=(0.45,)),
    "absorption": Sources(axes=(1,), scales=(0.7,), sign=-1),
}
"""A name of two words is a variant, which only "auto" chooses, and which is reported by its last word."""
SOURCES = {name: prior for name, prior in PRIORS.items() if isinstance(prior, Sources)}

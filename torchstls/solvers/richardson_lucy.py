"""The iteration of Richardson (1972) and Lucy (1974): expectation maximisation for photon counts."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchstls._tensors import Scalar, divide, eps, fitted, hold, space, tiny
from torchstls.noise import Clipped, Poisson
from torchstls.operators.convolution import BlurPlan
from torchstls.regularizers.norms import L1
from torchstls.solvers.core.call import Terms
from torchstls.solvers.core.iteration import Iteration, State
from torchstls.solvers.core.iterative import Callback, IterativeSolver
from torchstls.solvers.core.problem import Problem
from torchstls.solvers.solution import Solution

_MOST_LEAP = 2.0
"""Momentum changes a pixel by at most this factor, since one that is nearly black has a wild ratio."""
_AGAIN = 0.8
"""The share of a step that momentum takes again. With all of it, what has converged would oscillate."""


class RichardsonLucy(IterativeSolver):
    """Raise the Poisson likelihood of b, given the prediction Ax + background, over x ≥ 0.

    Each step is x ← x·Aᵀ(b / (Ax + background)) / Aᵀ1, from a constant. It has no regularizer: what keeps the
    noise down is to stop early. The operator must have no negative entries, and negative data count as zero.

    The call's `noise` may be a `Poisson` model, whose offset then stays in the image, or a `Clipped` one.

    Args:
        accelerated: Give log x momentum (after Wang and Miller, 2014), in the optimised form of Kim and
            Fessler (2016). Then k steps do about as much as k²/4 plain ones.
        background: Light that the blur did not spread, which is left out of the image: a number, or a map
            that broadcasts against the data.
        tol, checkpoint, callback: As in the other iterative solvers. Gradients are unrolled.

    >>> blur = ts.ZeroBlur(ts.psf.gaussian(1.0, ndim=1), ndim=1)
    >>> RichardsonLucy(100, accelerated=True)(blur(100 * torch.eye(21)[10]), blur).image.argmax()
    tensor(10)
    """

    background: Scalar

    def __init__(
        self,
        iterations: int = 30,
        *,
        accelerated: bool = False,
        background: Scalar = 0.0,
        tol: float = 0.0,
        checkpoint: bool = False,
        callback: Callback | None = None,
    ) -> None:
        super().__init__(
            0.0,
            math.inf,
            L1(),
            None,
            iterations=iterations,
            tol=tol,
            checkpoint=checkpoint,
            callback=callback,
        )
        if not isinstance(background, Tensor) and not math.isfinite(background):
            raise ValueError(f"background must be finite, not {background}")
        hold(self, "background", background if isinstance(background, Tensor) else float(background))
        self.accelerated = accelerated

    def _run(self, b: Tensor, blur: Any, terms: Terms) -> Solution:
        if any(isinstance(w, Tensor) for w in (terms.weight, terms.psf_weight)) or (
            terms.weight,
            terms.psf_weight,
        ) != (0, math.inf):
            raise ValueError("RichardsonLucy takes no weight or psf_weight; use ADMM with noise=Poisson()")
        noise = Poisson() if terms.noise is None else terms.noise
        if not isinstance(noise.model if isinstance(noise, Clipped) else noise, Poisson):
            raise ValueError("RichardsonLucy takes only Poisson noise, clipped or not; use ADMM or SFISTA")
        return super()._run(b, blur, replace(terms, noise=noise))

    def _iteration(self, problem: Problem, stride: Tensor | float) -> Iteration:
        if isinstance(problem.plan, BlurPlan) and problem.plan.frame.boundary == "antireflexive":
            raise ValueError("RichardsonLucy needs a blur with no negative entries; use a reflexive boundary")
        background = fitted("background", self.background, problem.data.shape, problem.data)
        return _Steps(problem, background, self.accelerated)


def leap(x: Tensor, previous: Tensor, count: Tensor | int) -> Tensor:
    """x, moved on in its logarithm by Nesterov's momentum after so many steps.

    The power of x / previous is its first Padé approximant, which costs no logarithm.
    """
    share = (2 * count + 3) / (2 * count + 6)
    growth = torch.lerp(previous, x, share) / torch.lerp(x, previous, share).clamp_min(tiny(x))
    return x * growth.clamp(1 / _MOST_LEAP, _MOST_LEAP)


class _Steps(Iteration):
    """The state's "image" is the light above the camera's offset."""

    def __init__(self, problem: Problem, background: Tensor, accelerated: bool) -> None:
        super().__init__(problem)
        plan, data, seen, model = problem.plan, problem.data, problem.fidelity.seen, problem.fidelity.model
        camera = model.model if isinstance(model, Clipped) else model
        assert isinstance(camera, Poisson)
        self.accelerated, self.background = accelerated, background
        self.gain = fitted("gain", camera.gain, data.shape, data)
        offset = fitted("offset", camera.offset, data.shape, data)
        has_offset = isinstance(camera.offset, Tensor) or camera.offset != 0
        ones = plan.apply(problem.zeros() + 1) if has_offset else data.new_ones((1,) * data.ndim)
        axes = space(self.ndim + (not plan.correctable))  # A user's operator may mix channels.
        self.pedestal = divide(offset.mean(axes, True), ones.mean(axes, True))
        self.dark = camera.photons(background + self.pedestal * ones)
        self.counts, self.is_clipped = camera.photons(data).relu(), None
        if isinstance(model, Clipped):
            high = fitted("high", model.high, data.shape, data)
            self.counts, self.is_clipped = camera.photons(torch.minimum(data, high)).relu(), data >= high
        self.weights = (1 if seen is None else seen) / self.gain
        self.weighted = self.counts * self.weights
        # A pixel that the data barely see would be moved by rounding alone, so its steps are shortened.
        cover = plan.adjoint(self.weights.expand_as(data))
        self.step_size = 1 / torch.maximum(cover, eps(data) ** 0.5 * cover.amax(axes, True) + tiny(data))
        self.floor = eps(data) * self.counts.amax(axes, True) + tiny(data)
        light = self.weights * self.gain * (self.counts - self.dark).relu()
        self.level = divide(light.sum(axes, True), cover.sum(axes, True))

    def start(self) -> State:
        problem, initial = self.problem, self.problem.initial
        x = problem.zeros() + self.level if initial is None else (initial - self.pedestal).relu()
        return {"image": x, "ahead": x, "k": problem.each(0.0)} if self.accelerated else {"image": x}

    def step(self, state: State) -> State:
        plan, y = self.problem.plan, state.get("ahead", state["image"])
        expected = torch.addcdiv(self.dark, plan.apply(y), self.gain).clamp_min(self.floor)
        surplus = torch.addcdiv(-self.weights, self.weighted, expected)
        if self.is_clipped is not None:
            surplus = torch.where(self.is_clipped, surplus.relu(), surplus)
        growth = plan.adjoint(surplus) * self.step_size
        x = torch.addcmul(y, y, growth).relu_()
        if not self.accelerated:
            return {"image": x}
        ahead, k = leap(x, state["image"], state["k"]), state["k"] + 1
        again = (growth * (_AGAIN * k / (k + 1))).clamp(1 / _MOST_LEAP - 1, _MOST_LEAP - 1)
        return {"image": x, "ahead": torch.addcmul(ahead, ahead, again), "k": k}

    def solution(self, state: State, count: Tensor, settled: Tensor) -> Solution:
        problem, x = self.problem, state["image"] + self.pedestal
        objective = problem.fidelity.value(problem.plan.apply(x) + self.background)
        return problem.solution(x, problem.plan.taps, objective, count, settled, problem.weight)

"""The semiproximal alternating method (Beck, Sabach and Teboulle, 2016)."""

from typing import Unpack

import torch
from torch import Tensor, nn

from torchstls._tensors import Scalar, dot, eps, hold
from torchstls.regularizers.norms import TV
from torchstls.solvers.iteration import Iteration, State, momentum
from torchstls.solvers.iterative import Bounds, IterativeSolver, LoopOptions
from torchstls.solvers.problem import Problem


class SPA(IterativeSolver):
    """Minimise ½‖(A + Σ eᵢAᵢ)x - b‖² + ½·psf_weight·‖e‖² + weight·R(x) within `bounds`, from x = b.

    Each step is a proximal gradient step on x and then the exact solve for e. None raises the objective.

    Args:
        regularizer: `TV()` by default.
        basis: The PSFs of the Aᵢ, (p, *psf.shape), such as `ts.psf.equal_value_basis(psf)`. With a `Matrix`
            they are any structure matrices. By default there is one for each tap.
        accelerated: Give x momentum, and drop it whenever it does not help.

    >>> blur = ts.PeriodicBlur(ts.psf.gaussian(1.0, 5))
    >>> solver = SPA(1e-3, 1.0, basis=ts.psf.equal_value_basis(blur.psf), iterations=20)
    >>> solver(blur(torch.rand(32, 32)), blur).psf.shape
    torch.Size([5, 5])
    """

    basis: Tensor | None

    def __init__(
        self,
        weight: Scalar,
        psf_weight: Scalar,
        *,
        regularizer: nn.Module | None = None,
        basis: Tensor | None = None,
        bounds: Bounds | None = None,
        accelerated: bool = False,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(weight, psf_weight, TV() if regularizer is None else regularizer, bounds, **options)
        hold(self, "basis", basis)
        self.accelerated = accelerated

    def _can_split(self) -> bool:
        return self.basis is None and super()._can_split()

    def _iteration(self, problem: Problem, stride: Tensor | float) -> Iteration:
        return _Spa(problem, self.basis, stride, self.accelerated)


class _Spa(Iteration):
    """The step is 1/‖A‖² where a transform gives that. Elsewhere it backtracks, one trial in each step."""

    def __init__(
        self, problem: Problem, basis: Tensor | None, stride: Tensor | float, accelerated: bool
    ) -> None:
        super().__init__(problem, basis)
        self.stride, self.accelerated = stride, accelerated
        self.peak = problem.plan.peak_power()

    def start(self) -> State:
        state, one = self.begin(self.problem.guess()), self.problem.each(1.0)
        x = self.problem.penalty.box.project(state["image"])
        return {**state, "image": x, "ahead": x, "t": one, "caution": one, "tried": one}

    def step(self, state: State) -> State:
        problem, plan, ndim = self.problem, self.plan(state), self.ndim
        previous, y, e = state["image"], state["ahead"], state.get("correction")

        # Equation (9): the image.
        lipschitz = state["caution"] * (self.peak if e is None else plan.peak_power())
        residual = problem.residual(plan, y)
        x, dual = self.descend(y, plan.adjoint(residual), lipschitz / self.stride, state["dual"])
        move = x - y
        effect = plan.apply(move) if problem.seen is None else plan.apply(move) * problem.seen
        before, after = problem.residual(plan, previous) if self.accelerated else residual, residual + effect

        # Momentum, an inexact prox or too long a step could raise the objective. Then x stays.
        with torch.no_grad():
            accept = short = dot(effect, effect, ndim) <= 1.01 * lipschitz * dot(move, move, ndim)
            if problem.penalty.has_value:
                present = problem.objective(before, previous)
                accept = short & (problem.objective(after, x) <= present + 8 * eps(x) * present.abs())
            tried = self.relative(move, x)
        x, residual = torch.where(accept, x, previous), torch.where(accept, after, before)
        new = {"image": x, "ahead": x, "dual": dual, "t": state["t"], "tried": tried}
        new["caution"] = torch.where(short, state["caution"], 1.5 * state["caution"])
        if self.accelerated:
            new["t"], share = momentum(
                torch.where(accept & (dot(move, x - previous, ndim) >= 0), state["t"], 1.0)
            )
            new["ahead"] = torch.lerp(x, previous, -share)

        # Equation (14): the correction.
        if self.correction is not None:
            new["correction"] = self.correction.step(x, state["correction"], residual)
        return new

    def change(self, old: State, new: State) -> Tensor:
        return torch.maximum(super().change(old, new), new["tried"])

    def lipschitz(self, state: State) -> Tensor:
        return state["caution"] * self.plan(state).peak_power()

"""Structured FISTA (Chen, Nagy, Xi and Yu)."""

import math
from typing import Unpack

import torch
from torch import Tensor, nn

from torchstls._tensors import Scalar, dot
from torchstls.regularizers.norms import Quadratic
from torchstls.solvers.iteration import Iteration, State, momentum
from torchstls.solvers.iterative import Bounds, IterativeSolver, LoopOptions
from torchstls.solvers.problem import Problem


class SFISTA(IterativeSolver):
    """Minimise ½‖Ax - b‖² + weight·R(x) within `bounds` by accelerated proximal gradient steps, from x = 0.

    With a `KroneckerBlur` this is the paper's sFISTA, and with any other operator it is FISTA. `restart=True`
    drops the momentum whenever it points uphill (O'Donoghue and Candès, 2015), which speeds up the tail.

    >>> blur = ts.KroneckerBlur(ts.psf.disk(3.0), terms=2)
    >>> SFISTA(1e-3, bounds=(0, 1), iterations=50)(blur(torch.rand(32, 32)), blur).image.shape
    torch.Size([32, 32])
    """

    def __init__(
        self,
        weight: Scalar,
        *,
        regularizer: nn.Module | None = None,
        bounds: Bounds | None = None,
        restart: bool = False,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(
            weight, math.inf, Quadratic() if regularizer is None else regularizer, bounds, **options
        )
        self.restart = restart

    def _iteration(self, problem: Problem, stride: Tensor | float) -> Iteration:
        if problem.psf_weight is not None:
            raise ValueError("SFISTA trusts the PSF and takes no psf_weight; use SPA or ADMM to correct it")
        return _Fista(problem, stride, self.restart)


class _Fista(Iteration):
    def __init__(self, problem: Problem, stride: Tensor | float, restart: bool) -> None:
        super().__init__(problem)
        self.curvature, self.restart = problem.plan.squared_norm() / stride, restart

    def start(self) -> State:
        state = self.begin(self.problem.zeros())
        return {**state, "ahead": state["image"], "t": self.problem.each(1.0)}

    def step(self, state: State) -> State:
        plan, previous, y, t = self.problem.plan, state["image"], state["ahead"], state["t"]
        x, dual = self.descend(y, plan.adjoint(self.problem.residual(plan, y)), self.curvature, state["dual"])
        if self.restart:
            t = torch.where(dot(y - x, x - previous, self.ndim) > 0, 1.0, t)
        t, share = momentum(t)
        return {"image": x, "dual": dual, "ahead": torch.lerp(x, previous, -share), "t": t}

    def lipschitz(self, state: State) -> Tensor:
        return self.curvature

"""Structured total least squares by Gauss-Newton steps (Kalsi and O'Leary)."""

from typing import Literal, Unpack

import torch
from torch import Tensor, nn

from torchstls._tensors import Scalar, check_choice, check_count, dot, eps, hold, is_free_to_read, widest
from torchstls.regularizers.norms import Quadratic
from torchstls.solvers.iteration import Iteration, State
from torchstls.solvers.iterative import Bounds, IterativeSolver, LoopOptions
from torchstls.solvers.linearised import Linearised, check_schur
from torchstls.solvers.problem import Problem

_HALVINGS = 10


class GaussNewton(IterativeSolver):
    """Minimise ½‖(A + E(e))x - b‖² + ½·psf_weight·‖e‖² + weight·R(x) over x and the taps e together.

    Each step solves the problem with the product E(e)·x linearised, and is halved until the objective falls.
    The first, from x = 0, gives the least squares solution. With a regularizer other than `Quadratic`, or
    with `bounds`, this is the RSTLN of Beck, Sabach and Teboulle (2016, section 5.1), with FISTA inside.

    Args:
        regularizer: `Quadratic()` by default. A weight of 0 gives plain structured total least squares.
        basis: As for `SPA`: e holds the coefficients of these PSFs instead of the taps. It needs "cg".
        linear_solver: "cg" is matrix-free and preconditioned. "schur" is the paper's fast Cholesky
            factorisation, for small problems that are Toeplitz or block Toeplitz.
        inner_iterations: The most conjugate gradient or FISTA steps in each step.

    >>> matrix = ts.Toeplitz(torch.tensor([2.0, 1.0, 0.0, 0.5]), torch.tensor([2.0, -1.0]))
    >>> GaussNewton(0.0, linear_solver="schur")(matrix(torch.tensor([1.0, 3.0])), matrix).image.round()
    tensor([1., 3.])
    """

    _default_iterations = 30
    basis: Tensor | None

    def __init__(
        self,
        weight: Scalar,
        psf_weight: Scalar = 1.0,
        *,
        regularizer: nn.Module | None = None,
        basis: Tensor | None = None,
        linear_solver: Literal["cg", "schur"] = "cg",
        bounds: Bounds | None = None,
        inner_iterations: int = 50,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(
            weight, psf_weight, Quadratic() if regularizer is None else regularizer, bounds, **options
        )
        check_choice("linear_solver", linear_solver, ("cg", "schur"))
        if basis is not None and linear_solver == "schur":
            raise ValueError('a basis has no Toeplitz structure for "schur" to use; use linear_solver="cg"')
        hold(self, "basis", basis)
        self.linear_solver = linear_solver
        self.inner_iterations = check_count("inner_iterations", inner_iterations)

    def _can_split(self) -> bool:
        return self.basis is None and super()._can_split()

    def _precision(self, data: Tensor) -> torch.dtype:
        """The normal equations square the condition number."""
        return widest(data) if self.linear_solver == "schur" else data.dtype

    def _iteration(self, problem: Problem, stride: Tensor | float) -> Iteration:
        if problem.seen is not None:
            raise ValueError("GaussNewton takes no mask; use ADMM, SPA or SFISTA")
        if self.linear_solver == "schur":
            check_schur(problem)
        return _GaussNewton(problem, self.basis, stride, self.linear_solver == "schur", self.inner_iterations)


class _GaussNewton(Iteration):
    def __init__(
        self, problem: Problem, basis: Tensor | None, stride: Tensor | float, schur: bool, inner: int
    ) -> None:
        super().__init__(problem, basis)
        self.stride, self.schur, self.effort = stride, schur, inner
        self.smooth = problem.penalty.degree == 2 and not problem.penalty.box

    def start(self) -> State:
        state = self.begin(self.problem.zeros())
        return {**state, "image": self.problem.penalty.box.project(state["image"])}

    def step(self, state: State) -> State:
        model, dual = Linearised(self, state), state["dual"]
        if self.schur:
            dx = model.solve_by_schur()
        elif self.smooth:
            dx = model.solve_by_cg(self.effort)
        else:
            dx, dual = model.solve_by_fista(self.effort, dual)
        de = model.correction_step(dx)
        with torch.no_grad():
            length = self._step_length(model, dx, de)
        length = length * self.stride
        new = {"image": model.x + length * dx, "dual": dual}
        return new if de is None else {**new, "correction": state["correction"] + length * de}

    def _step_length(self, model: Linearised, dx: Tensor, de: Tensor | None) -> Tensor:
        """The longest of 1, ½, ¼, ... that lowers the objective, or 0. The residual is quadratic in it."""
        problem, x, e = self.problem, model.x, model.e
        linear, quadratic = model.plan.apply(dx), torch.zeros_like(model.residual)
        if self.correction is not None and de is not None:
            linear, quadratic = linear + self.correction.apply(x, de), self.correction.apply(dx, de)
        # Without values of R, convexity bounds its change by the subgradient that the step's end supplies.
        slope = 0.0 if problem.penalty.has_value else -dot(model.gradient(dx), dx, self.ndim)

        def objective(t: float) -> Tensor:
            residual = model.residual + t * linear + t * t * quadratic
            return (
                problem.objective(residual, x + t * dx, None if e is None or de is None else e + t * de)
                + t * slope
            )

        present, length = objective(0.0), problem.each(0.0)
        ceiling = present + 8 * eps(x) * present.abs()
        for halvings in range(_HALVINGS):
            t = 0.5**halvings
            length = torch.where((length == 0) & (objective(t) <= ceiling), t, length)
            if is_free_to_read(length) and length.all():
                break
        return length

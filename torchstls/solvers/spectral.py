"""A problem that one transform splits into independent problems, one at each frequency."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._fusion import fuse
from torchstls._tensors import eps, is_free_to_read, power, root, tiny, with_rank
from torchstls.operators.plan import Plan, largest_per_problem
from torchstls.regularizers.penalty import StencilPenalty
from torchstls.solvers.problem import Problem
from torchstls.solvers.quintic import optimal_gain
from torchstls.solvers.solution import Solution, deferred


class _Response(NamedTuple):
    eigenvalues: Tensor
    conjugate: Tensor
    power: Tensor
    null: Tensor | None
    """1 where the eigenvalue is zero to rounding, and 0 elsewhere. None if there is no such place."""


class Spectra:
    """The blur α, the data β and the stencil |l|² at each frequency, and what follows from a weight."""

    def __init__(self, problem: Problem, caller: str) -> None:
        plan, penalty = problem.plan, problem.penalty
        remedy = "use GaussNewton, which takes the same weights, or ADMM"
        if plan.diagonal is None:
            raise ValueError(
                f"{caller} needs a blur that a transform diagonalises: PeriodicBlur, or ReflexiveBlur with a "
                f"symmetric PSF or symmetric=True. For any other, {remedy}"
            )
        if not isinstance(penalty, StencilPenalty) or penalty.degree != 2:
            raise ValueError(f"{caller} needs a Quadratic regularizer; for any other use ADMM, SPA or SFISTA")
        self.problem, self.transform = problem, plan.diagonal.transform
        if not penalty.stencil.is_diagonal(self.transform):
            raise ValueError(
                f"{caller} needs a stencil with the blur's {self.transform.boundary} boundary, and a "
                f'reflexive one to be symmetric or "gradient". For any other, {remedy}'
            )
        self.roughness = penalty.stencil.power(self.transform)
        self.data = self.transform.forward(problem.data)
        self.blur = plan.memo("response", lambda: _response(plan, problem.ndim))
        # Channels that share a correction behave as one, whose data has their joint norm.
        self.energy = power(self.data)
        if problem.shares_psf and self.energy.shape[-problem.ndim - 1] > 1:
            self.energy = self.energy.sum(-problem.ndim - 1, keepdim=True)
        self.doubt = None if problem.psf_weight is None else self.energy * problem.psf_weight.reciprocal()

    def gain(self, weight: Tensor) -> tuple[Tensor, _Response, Tensor | None]:
        """g in x = g·conj(α)·β; the α to use with it; and 1 at frequencies that neither α nor l sees."""
        blur, stiffness, unseen = self.blur, weight * self.roughness, None
        if blur.null is not None:
            floor = (4 * eps(weight)) ** 2 * weight * largest_per_problem(self.roughness, self.problem.ndim)
            unseen = blur.null * (stiffness <= floor)
            if self.doubt is not None and blur.power.requires_grad:
                # Where α = 0 and yet x ≠ 0, x has an arbitrary phase, and no derivative with respect to α.
                arbitrary = (blur.null > 0) & (self.doubt > stiffness)
                blur = _described(
                    torch.where(arbitrary, blur.eigenvalues.detach(), blur.eigenvalues), blur.null
                )
        if self.doubt is None:
            gain = (blur.power + stiffness).reciprocal()
        else:
            gain = fuse(optimal_gain, self.problem.penalty.fused)(blur.power, self.doubt, stiffness)
        return gain if unseen is None else gain * (1 - unseen), blur, unseen

    def seminorm(self, gain: Tensor) -> Tensor:
        """‖Lx‖²."""
        return self.transform.total(self.roughness * (gain * self.blur.power) * (gain * self.energy))

    def misfit(self, gain: Tensor) -> Tensor:
        """‖(A + E)x - b‖² + psf_weight·‖E‖², at the best E."""
        kept = gain * self.blur.power
        density = self.energy * (1 - kept) ** 2
        return self.transform.total(
            density if self.doubt is None else density / (1 + kept * gain * self.doubt)
        )

    def solution(self, weight: Tensor, *, penalised: bool = True) -> Solution:
        problem, weight = self.problem, weight.clone()
        gain, blur, unseen = self.gain(weight)
        exists = self._exists(unseen)

        def psf() -> Tensor:
            if self.doubt is None:
                return problem.plan.taps
            kept, doubt = gain * blur.power, gain * self.doubt
            return self.transform.taps(blur.eigenvalues * (1 + doubt * (1 - kept) / (1 + kept * doubt)))

        image = self.transform.inverse(self.data * blur.conjugate * gain)
        del self.data  # The other fields do without it, and a batch keeps all its pieces until they are read.
        return deferred(
            image,
            psf=psf,
            objective=lambda: (self.misfit(gain) + penalised * weight * self.seminorm(gain)) / 2,
            iterations=lambda: problem.each(0, torch.long),
            converged=lambda: problem.each(True, torch.bool) & exists,
            weight=lambda: problem.each(0.0) + weight,
        )

    def _exists(self, unseen: Tensor | None) -> Tensor | bool:
        """Theorem 4.2: with data at an unseen frequency, the objective falls for ever as x grows there."""
        if unseen is None or self.doubt is None or (is_free_to_read(unseen) and not unseen.any()):
            return True
        doubt = self.doubt.detach()
        exists = self.transform.total(unseen * doubt) <= (16 * eps(doubt)) ** 2 * self.transform.total(doubt)
        if is_free_to_read(exists) and not exists.all():
            raise ValueError(
                "no minimum exists: the blur and the regularizer both vanish at a frequency where the "
                "data do not, so the null spaces of A and L overlap. Use a positive weight with "
                'Quadratic("identity"), or trust the PSF with psf_weight=math.inf'
            )
        return exists


def _response(plan: Plan, ndim: int) -> _Response:
    """The blur's spectrum, with a tiny real number wherever it is zero to rounding.

    x then takes the phase of the data there, which is optimal and keeps the image real (Theorem 5.1).
    """
    assert plan.diagonal is not None
    blur = _described(with_rank(plan.diagonal.eigenvalues, ndim + 1), None)
    floor = (eps(blur.power) * root(plan.peak_power().detach())).clamp_min(tiny(blur.power) ** 0.5)
    null = blur.power <= floor * floor
    if is_free_to_read(null) and not null.any():
        return blur
    lifted = blur.eigenvalues + (floor - blur.eigenvalues.detach()) * null
    return _described(lifted, null.to(floor.dtype))


def _described(eigenvalues: Tensor, null: Tensor | None) -> _Response:
    return _Response(eigenvalues, eigenvalues.conj().resolve_conj(), power(eigenvalues), null)

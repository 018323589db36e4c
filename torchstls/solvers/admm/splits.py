"""The terms g(Lx) that ADMM splits off, on a grid where a transform diagonalises every LᵀL.

A split keeps one variable, s = z + u, from which its copy z of Lx and its scaled multiplier u both follow:
u is what the proximal map of g takes away from s. This is the Douglas-Rachford form of ADMM.
"""

import math
from abc import ABC, abstractmethod
from copy import copy

import torch
from torch import Tensor

from torchstls._fusion import fuse
from torchstls._tensors import space, spare
from torchstls.noise import NoiseModel
from torchstls.operators.frame import Frame
from torchstls.regularizers.penalty import UNBOUNDED, Box, Penalty, Shrinkage
from torchstls.regularizers.stencils import Stencil
from torchstls.solvers.core.fidelity import Fidelity, Likelihood

Update = tuple[Tensor, Tensor, Tensor]
"""What the next s starts from; Lᵀ(z - u), for the image step; and the warm start for an inexact prox."""


class Split(ABC):
    """g(Lx) with the penalty `rho`. L is the identity unless a subclass says otherwise."""

    name: str
    rho: Tensor

    def apply(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, z: Tensor) -> Tensor:
        return z

    def relaxed(self, carry: Tensor, x: Tensor, relaxation: float) -> Tensor:
        """The next s."""
        return torch.add(carry, x, alpha=relaxation)

    @abstractmethod
    def excess(self, s: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        """The multiplier u, and the warm start for an inexact prox."""

    def update(self, x: Tensor, carry: Tensor, dual: Tensor, relaxation: float, fused: bool) -> Update:
        carry, reflected, dual = self.reflect(self.relaxed(carry, x, relaxation), dual, relaxation, fused)
        return carry, self.adjoint(reflected), dual

    def reflect(self, s: Tensor, dual: Tensor, relaxation: float, fused: bool) -> Update:
        return fuse(_reflect, fused)(self, s, dual, relaxation)


def _reflect(split: Split, s: Tensor, dual: Tensor, relaxation: float) -> Update:
    """Part s into z and u, and give z - u with the carry. This may overwrite s."""
    u, dual = split.excess(s, dual)
    carry = torch.lerp(s, u, relaxation)
    return carry, torch.add(s, u, alpha=-2, out=spare(s, u)), dual


class DataSplit(Split):
    """The data term, on the output's part of the grid. Its L is the blur, which the caller applies."""

    name = "data"

    def __init__(self, fidelity: Fidelity, frame: Frame, rho: Tensor) -> None:
        self.fidelity, self.frame, self.rho, self.step = fidelity, frame, rho, rho.reciprocal()
        if not isinstance(fidelity, Likelihood):
            seen = rho.new_ones(()) if fidelity.seen is None else fidelity.seen
            seen = frame.place_output(seen.expand(*seen.shape[: -len(frame.grid)], *frame.out_shape))
            self.share = seen / (seen + rho)
            self.offset = frame.place_output(-fidelity.data) * self.share

    def excess(self, s: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        """For a likelihood, `dual` is the last z."""
        if not isinstance(self.fidelity, Likelihood):
            return torch.addcmul(self.offset, s, self.share), dual
        seen = self.frame.output(s)
        z = self.fidelity.prox(seen, self.step, dual)
        return self.frame.place_output(seen - z), z

    def reflect(self, s: Tensor, dual: Tensor, relaxation: float, fused: bool) -> Update:
        model = self.fidelity.model
        has_closed_form = model is None or (model.independent and type(model).prox is not NoiseModel.prox)
        return super().reflect(s, dual, relaxation, fused and has_closed_form)


class StencilSplit(Split):
    """weight·f(Lx), over the responses that `counted` marks. Total variation spends its time here."""

    name = "responses"

    def __init__(
        self, stencil: Stencil, shrinkage: Shrinkage, counted: Tensor | None, weight: Tensor, rho: Tensor
    ) -> None:
        self.stencil, self.shrinkage, self.counted = stencil, shrinkage, counted
        self.rho, self.step = rho, weight / rho

    def apply(self, x: Tensor) -> Tensor:
        return self.stencil.apply(x)

    def adjoint(self, z: Tensor) -> Tensor:
        return self.stencil.adjoint(z)

    def relaxed(self, carry: Tensor, x: Tensor, relaxation: float) -> Tensor:
        return self.stencil.added_to(carry, x, relaxation)

    def excess(self, s: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        return self.shrinkage.excess(s if self.counted is None else s * self.counted, self.step), dual

    def reflect(self, s: Tensor, dual: Tensor, relaxation: float, fused: bool) -> Update:
        if not fused:
            return super().reflect(s, dual, relaxation, fused)
        # As one row, an image of any shape takes the same kernel. A square one would get its own.
        ndim, row = self.stencil.ndim, copy(self)

        def as_row(x: Tensor) -> Tensor:
            return x.reshape(*x.shape[:-ndim], *[1] * (ndim - 1), x.shape[-ndim:].numel()).clone()

        row.step, row.counted = as_row(self.step), None if self.counted is None else as_row(self.counted)
        carry, reflected, _ = fuse(_reflect, True)(row, as_row(s), s.new_empty(0), relaxation)
        return carry.view_as(s), reflected.view_as(s), dual


class ProxSplit(Split):
    """weight·R(x) through its prox, for an R whose stencil is unknown or does not fit the grid."""

    name = "copy"

    def __init__(self, penalty: Penalty, frame: Frame, weight: Tensor, rho: Tensor) -> None:
        self.penalty, self.frame, self.rho, self.step = copy(penalty), frame, rho, weight / rho
        self.penalty.box = UNBOUNDED

    def excess(self, s: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        image = self.frame.image(s)
        z, dual = self.penalty.prox(image, self.step, dual, iterations=5)
        return self.frame.place_image(image - z), dual

    def reflect(self, s: Tensor, dual: Tensor, relaxation: float, fused: bool) -> Update:
        return super().reflect(s, dual, relaxation, fused=False)  # The prox fuses its own steps.


class FeasibleSplit(Split):
    """The constraint that the image is within `box` and, if `tied`, that the grid is its extension."""

    def __init__(self, box: Box, frame: Frame, rho: Tensor, tied: bool) -> None:
        self.box, self.frame, self.rho, self.tied = box, frame, rho, tied
        self.name = "feasible" if tied else "bounded"
        if not tied and frame.grid != frame.shape:
            self.box = Box(_on_grid(box.lower, frame, -math.inf), _on_grid(box.upper, frame, math.inf))

    @staticmethod
    def all(box: Box, frame: Frame, rho: Tensor) -> list["FeasibleSplit"]:
        """One serves for both, except where the boundary mixes pixels, and a clamp is then no projection."""
        if box and frame.has_margin and frame.boundary == "antireflexive":
            return [FeasibleSplit(UNBOUNDED, frame, rho, True), FeasibleSplit(box, frame, rho, False)]
        return [FeasibleSplit(box, frame, rho, frame.has_margin)] if box or frame.has_margin else []

    def excess(self, s: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        if self.tied:
            return s - self.frame.extend(self.box.project(self.frame.nearest(s))), dual
        return s - self.box.project(s), dual


def _on_grid(bound: Tensor | None, frame: Frame, beyond: float) -> Tensor | None:
    """A bound on the image, which is `beyond` on the rest of the grid."""
    if bound is None:
        return None
    inside = bound.new_ones(frame.shape)
    return torch.where(frame.place_image(inside) > 0, frame.place_image(bound * inside), beyond)


def counted_differences(frame: Frame, like: Tensor, last: bool) -> Tensor:
    """1 for the forward differences on the grid that start in the image; if not `last`, and end in it too."""
    counted = like.new_ones(len(frame.shape), *[1] * (like.ndim - len(frame.shape)), *frame.shape)
    if not last:
        for part, axis in zip(counted, space(len(frame.shape)), strict=True):
            part.select(axis, -1).zero_()
    return frame.place_image(counted)

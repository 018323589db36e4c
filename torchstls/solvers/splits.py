"""The terms g(Lx) that ADMM splits off, on a grid where a transform diagonalises every LᵀL.

A split keeps one variable, s = z + u, from which its copy z of Lx and its scaled multiplier u both follow:
u is what the proximal map of g takes away from s. This is the Douglas-Rachford form of ADMM.
"""

from abc import ABC, abstractmethod
from copy import copy

import torch
from torch import Tensor

from torchstls._tensors import space
from torchstls.operators.frame import Frame
from torchstls.regularizers.penalty import UNBOUNDED, Box, Penalty, Shrinkage
from torchstls.regularizers.stencils import Stencil


class Split(ABC):
    """g(Lx) with the penalty `rho`. L is the identity unless a subclass says otherwise."""

    name: str
    rho: Tensor

    def apply(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, z: Tensor) -> Tensor:
        return z

    @abstractmethod
    def excess(self, s: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        """The multiplier u, and the warm start for an inexact prox."""


def update(
    split: Split, x: Tensor, carry: Tensor, dual: Tensor, relaxation: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Relax s toward Lx. Returns what the next s starts from, Lᵀ(z - u) for the image step, and `dual`."""
    s = torch.add(carry, split.apply(x), alpha=relaxation)
    u, dual = split.excess(s, dual)
    return torch.lerp(s, u, relaxation), split.adjoint(torch.add(s, u, alpha=-2)), dual


class DataSplit(Split):
    """½‖y - b‖² over the pixels of the grid that were `seen`. Its L is the blur, which the caller applies."""

    name = "data"

    def __init__(self, data: Tensor, seen: Tensor, rho: Tensor) -> None:
        self.data, self.seen, self.rho, self.share = data, seen, rho, seen / (1 + rho)

    def excess(self, s: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        return (s - self.data) * self.share, dual


class StencilSplit(Split):
    """weight·f(Lx), over the responses that `counted` marks."""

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

    def excess(self, s: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        return self.shrinkage.excess(s if self.counted is None else s * self.counted, self.step), dual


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


class FeasibleSplit(Split):
    """The constraint that the grid is an image within `box`, continued as the blur's boundary says."""

    name = "feasible"

    def __init__(self, box: Box, frame: Frame, rho: Tensor) -> None:
        self.box, self.frame, self.rho = box, frame, rho
        self.copies = frame.fold(rho.new_ones(frame.grid)) if frame.boundary == "reflexive" else None

    def excess(self, s: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        if not self.frame.overhangs:  # Nothing reads the rest of the grid, so it is left free.
            image = self.frame.image(s)
            return self.frame.place_image(image - self.box.project(image)), dual
        image = self.frame.fold(s) if self.copies is None else self.frame.fold(s) / self.copies
        return s - self.frame.extend(self.box.project(image)), dual


def counted_differences(frame: Frame, like: Tensor, last: bool) -> Tensor:
    """1 for the forward differences on the grid that start in the image; if not `last`, and end in it too."""
    counted = like.new_ones(len(frame.shape), *[1] * (like.ndim - len(frame.shape)), *frame.shape)
    if not last:
        for part, axis in zip(counted, space(len(frame.shape)), strict=True):
            part.select(axis, -1).zero_()
    return frame.place_image(counted)

"""The terms g(Lx) that ADMM splits off, on a grid where a transform diagonalises every LᵀL.

A split keeps one variable, s = z + u, from which its copy z of Lx and its scaled multiplier u both follow:
u is what the proximal map of g takes away from s. This is the Douglas-Rachford form of ADMM.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy

import torch
from torch import Tensor

from torchstls._fusion import fuse
from torchstls._tensors import is_untracked, space, tiny
from torchstls.operators.frame import Frame
from torchstls.regularizers.penalty import UNBOUNDED, Box, Penalty, Shrinkage
from torchstls.regularizers.stencils import Gradient, Stencil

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

    @abstractmethod
    def excess(self, s: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        """The multiplier u, and the warm start for an inexact prox."""

    def update(self, x: Tensor, carry: Tensor, dual: Tensor, relaxation: float, fused: bool) -> Update:
        return fuse(_update, fused)(self, x, carry, dual, relaxation)


def _update(split: Split, x: Tensor, carry: Tensor, dual: Tensor, relaxation: float) -> Update:
    """Relax s toward Lx, and part it into z and u."""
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


class VariationSplit(StencilSplit):
    """Isotropic total variation, where most solves spend their time. With no graph it works in place."""

    stencil: Gradient

    def update(self, x: Tensor, carry: Tensor, dual: Tensor, relaxation: float, fused: bool) -> Update:
        if not all(map(is_untracked, (x, carry, self.step))):
            return super().update(x, carry, dual, relaxation, fused)
        if fused:  # The compiler vectorises no shift, so the shifts stay outside the kernel.
            following = [self.stencil.following(x, axis) for axis in space(len(carry))]
            s, parts = fuse(_reflect, True)(self, x, following, carry.contiguous(), relaxation)
            return s, self.stencil.divergence(parts), dual
        s = self.stencil.added_to(carry, x, relaxation)
        responses = s if self.counted is None else s * self.counted
        twice = self.share(responses.unbind(), 2)
        reflected = s * twice.sub_(1) if self.counted is None else responses.mul_(twice).sub_(s)  # 2u - s
        return s.lerp_(reflected, relaxation / 2), self.stencil.divergence(reflected.unbind()), dual

    def share(self, responses: Sequence[Tensor], times: int) -> Tensor:
        """So many `times` the share of the responses that is u."""
        squares = responses[0] * responses[0]
        for part in responses[1:]:
            squares.addcmul_(part, part)
        return squares.clamp_min_(self.step**2 + tiny(squares) ** (4 / 3)).rsqrt_().mul_(times * self.step)


def _reflect(
    split: VariationSplit, x: Tensor, following: list[Tensor], carry: Tensor, relaxation: float
) -> tuple[Tensor, list[Tensor]]:
    """The next carry and 2u - s, with the axes apart so that all of it compiles to one loop."""
    s = [old + relaxation * (ahead - x) for old, ahead in zip(carry, following, strict=True)]
    responses = s if split.counted is None else list(map(torch.mul, s, split.counted))
    share = split.share(responses, 1)
    pairs = [(whole, share * part) for whole, part in zip(s, responses, strict=True)]
    carries = [whole + relaxation * (u - whole) for whole, u in pairs]
    return torch.stack(carries), [2 * u - whole for whole, u in pairs]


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

    def update(self, x: Tensor, carry: Tensor, dual: Tensor, relaxation: float, fused: bool) -> Update:
        return super().update(x, carry, dual, relaxation, fused=False)  # The prox fuses its own steps.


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

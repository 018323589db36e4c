"""The built-in regularizers."""

import math

import torch
from torch import Tensor

from torchstls._tensors import Scalar, check_choice, check_weight, hold, per_problem, root, spare, tiny, total
from torchstls.numerics.simplex import simplex_threshold
from torchstls.regularizers.base import Regularizer, StencilSpec
from torchstls.regularizers.penalty import Shrinkage
from torchstls.transforms.padding import Boundary


class Quadratic(Regularizer):
    """½‖Lx‖².

    >>> Quadratic("gradient")(torch.tensor([0.0, 1.0, 3.0]), ndim=1)
    tensor(2.5000)
    """

    def _shrinkage(self, like: Tensor, ndim: int) -> Shrinkage:
        return _Squares(ndim)


class L1(Regularizer):
    """‖Lx‖₁, by default of the image itself.

    >>> L1().prox(torch.tensor([-2.0, 0.5]), 1.0, ndim=1)
    tensor([-1.,  0.])
    """

    def _shrinkage(self, like: Tensor, ndim: int) -> Shrinkage:
        return _Magnitudes(ndim)


class TV(Regularizer):
    """Total variation: the sum of the gradient's length, or if not `isotropic` of its absolute components.

    Each channel counts by itself. With `joint=True` one length spans all channels, which aligns their edges.

    >>> TV()(torch.tensor([[0.0, 3.0], [4.0, 4.0]]))
    tensor(6.)
    """

    def __init__(
        self, isotropic: bool = True, *, boundary: Boundary | None = None, joint: bool = False
    ) -> None:
        super().__init__("gradient", boundary=boundary)
        if joint and not isotropic:
            raise ValueError("joint=True needs isotropic=True")
        self.isotropic, self.joint = isotropic, joint

    def _shrinkage(self, like: Tensor, ndim: int) -> Shrinkage:
        return _Lengths(ndim, self.joint) if self.isotropic else _Magnitudes(ndim)


class NormBall(Regularizer):
    """The constraint ‖Lx‖ ≤ radius, in the norm of order 1, 2 or `math.inf` over a problem's responses.

    A solver's `weight` has no effect on it, and it adds nothing to the objective.

    >>> NormBall(2, 1.0).prox(torch.tensor([3.0, 4.0]), 1.0, ndim=1)
    tensor([0.6000, 0.8000])
    """

    per_sample = True
    radius: Scalar

    def __init__(
        self,
        order: float,
        radius: Scalar,
        stencil: StencilSpec = "identity",
        *,
        boundary: Boundary | None = None,
        symmetric: bool | None = None,
    ) -> None:
        super().__init__(stencil, boundary=boundary, symmetric=symmetric)
        check_choice("order", order, (1, 2, math.inf))
        self.order = order
        hold(self, "radius", check_weight("radius", radius))

    def _shrinkage(self, like: Tensor, ndim: int) -> Shrinkage:
        return _Ball(ndim, self.order, per_problem("radius", self.radius, like, ndim))


def _squares(z: Tensor) -> Tensor:
    """The squared length of each pixel's responses, with no temporary as large as `z`."""
    first, *others = z.unbind()
    squares = first * first
    for part in others:
        squares = torch.addcmul(squares, part, part, out=spare(squares))
    return squares


class _Squares(Shrinkage):
    degree, separable = 2, True

    def density(self, z: Tensor) -> Tensor:
        return _squares(z) / 2

    def excess(self, z: Tensor, step: Tensor) -> Tensor:
        return z * (step / (1 + step))


class _Magnitudes(Shrinkage):
    degree, separable = 1, True

    def density(self, z: Tensor) -> Tensor:
        return z.abs().sum(0)

    def excess(self, z: Tensor, step: Tensor) -> Tensor:
        return z.clamp(-step, step)


class _Lengths(Shrinkage):
    degree = 1

    def __init__(self, ndim: int, joint: bool) -> None:
        super().__init__(ndim)
        self.joint = joint

    def density(self, z: Tensor) -> Tensor:
        return root(self._squares(z))

    def excess(self, z: Tensor, step: Tensor) -> Tensor:
        squares, floor = self._squares(z), step * step + tiny(z) ** (4 / 3)
        if spare(squares, floor) is not None:
            return z * squares.clamp_min_(floor).rsqrt_().mul_(step)
        return z * (((squares - floor).relu() + floor).rsqrt() * step)  # A maximum is slow to differentiate.

    def _squares(self, z: Tensor) -> Tensor:
        return _squares(z).sum(-self.ndim - 1, keepdim=True) if self.joint else _squares(z)


class _Ball(Shrinkage):
    degree = 0

    def __init__(self, ndim: int, order: float, radius: Tensor) -> None:
        super().__init__(ndim)
        self.order, self.radius, self.separable = order, radius, order == math.inf

    def density(self, z: Tensor) -> Tensor:
        return torch.zeros_like(z[0])

    def excess(self, z: Tensor, step: Tensor) -> Tensor:
        if self.order == math.inf:
            return z - z.clamp(-self.radius, self.radius)
        if self.order == 2:
            return z * (1 - self.radius / root(total(z * z, self.ndim).sum(0)).clamp_min(self.radius))
        sizes = z.abs().movedim(0, -1).flatten(-self.ndim - 2)
        level = simplex_threshold(sizes, self.radius.flatten(-self.ndim - 1)).relu()
        level = level[(..., *[None] * self.ndim)]
        return z.clamp(-level, level)

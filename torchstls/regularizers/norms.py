"""The built-in regularizers."""

import math
from typing import Any

import torch
from torch import Tensor

from torchstls._tensors import (
    Scalar,
    check_choice,
    check_weight,
    hold,
    is_untracked,
    needs_backward,
    per_problem,
    root,
    spare,
    tiny,
    total,
)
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


def _inner(z: Tensor, w: Tensor) -> Tensor:
    """The inner product of each pixel's responses, with no temporary as large as `z`."""
    parts = z.unbind()
    first, *others = zip(parts, parts if w is z else w.unbind(), strict=True)
    products = torch.mul(*first)
    for pair in others:
        products = torch.addcmul(products, *pair, out=spare(products) if w is z else None)
    return products


class _Squares(Shrinkage):
    degree, separable = 2, True

    def density(self, z: Tensor) -> Tensor:
        return _inner(z, z) / 2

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
        return root(self.inner(z, z))

    def excess(self, z: Tensor, step: Tensor) -> Tensor:
        """The projection on the ball of radius `step`."""
        if is_untracked(z) and is_untracked(step):
            return z * self.inner(z, z).clamp_min_(_floor(step)).rsqrt_().mul_(step)
        if needs_backward(z, step):
            return _Projection.apply(self, z, step)[0]
        return z * self.factors(z, step)[0]

    def factors(self, z: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """The projection's factor on z; and 1/|z| outside the ball, with 0 inside."""
        floor = _floor(step)
        surplus = (self.inner(z, z) - floor).relu_()  # A maximum is slow to differentiate.
        inverse = (surplus + floor).rsqrt_()
        return inverse * step, surplus.detach().sign().mul_(inverse)

    def inner(self, z: Tensor, w: Tensor) -> Tensor:
        return _inner(z, w).sum(-self.ndim - 1, keepdim=True) if self.joint else _inner(z, w)


def _floor(step: Tensor) -> Tensor:
    return step * step + tiny(step) ** (4 / 3)


class _Projection(torch.autograd.Function):
    """`_Lengths.excess`, whose derivative takes half the passes over memory that autograd's does."""

    generate_vmap_rule = True

    @staticmethod
    def forward(lengths: _Lengths, z: Tensor, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        factor, inverse = lengths.factors(z, step)
        return z * factor, factor, inverse

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.lengths = inputs[0]
        ctx.save_for_backward(*inputs[1:], *output[1:])
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor | None, *_: None) -> tuple[None, Tensor | None, Tensor | None]:
        if cotangent is None:
            return None, None, None
        z, step, factor, inverse = ctx.saved_tensors
        if torch.is_grad_enabled():  # A second derivative needs their graph.
            factor, inverse = ctx.lengths.factors(z, step)
        radial = ctx.lengths.inner(cotangent, z) * inverse
        tangential = torch.addcmul(cotangent, z, radial * inverse, value=-1)
        return None, tangential.mul_(factor), radial.sum_to_size(step.shape)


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

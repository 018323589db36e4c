"""The built-in regularizers."""

import math
from typing import Any

import torch
from torch import Tensor

from torchstls._tensors import (
    Scalar,
    check_choice,
    check_weight,
    is_untracked,
    needs_backward,
    number,
    per_problem,
    register,
    root,
    spare,
    tiny,
    total,
)
from torchstls.numerics.simplex import simplex_threshold
from torchstls.regularizers.base import Regularizer, StencilSpec
from torchstls.regularizers.penalty import Shrinkage, toward
from torchstls.regularizers.stencils import Stencil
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
        register(self, "radius", check_weight("radius", radius))

    def _shrinkage(self, like: Tensor, ndim: int) -> Shrinkage:
        return _Ball(ndim, self.order, per_problem("radius", self.radius, like, ndim))


def _inner(z: Tensor, w: Tensor, floor: float = 0.0) -> Tensor:
    """`floor` plus the inner product of each pixel's responses, with no temporary as large as `z`."""
    parts = z.unbind()
    first, *others = zip(parts, parts if w is z else w.unbind(), strict=True)
    products = torch.addcmul(number(z, floor), *first)
    add = Tensor.addcmul_ if is_untracked(products) else torch.addcmul
    for pair in others:
        products = add(products, *pair)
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
        """The projection on the ball of radius `step`. It lies halfway to the reflection."""
        if needs_backward(z, step):
            return _Reflection.apply(self, None, z, None, step, 0.5)[0]
        return z * (self.inverse_length(z) * step).clamp_max(1)

    def reflect(self, s: Tensor, counted: Tensor | None, step: Tensor, share: float) -> tuple[Tensor, Tensor]:
        factor, _ = self.factor(s, counted, step)
        return toward(s, s * _masked(factor, counted), share)

    def reflect_adjoint(
        self, stencil: Stencil, s: Tensor, counted: Tensor | None, step: Tensor, share: float
    ) -> tuple[Tensor, Tensor]:
        if needs_backward(s, step):
            return _Reflection.apply(self, stencil, s, counted, step, share)[:2]
        return super().reflect_adjoint(stencil, s, counted, step, share)

    def factor(self, s: Tensor, counted: Tensor | None, step: Tensor) -> tuple[Tensor, Tensor]:
        """The reflection's factor min(2·step/|s| - 1, 1) on each pixel's responses, and 1/|s|."""
        inverse = self.inverse_length(s if counted is None else s * counted)
        factor = torch.addcmul(number(s, -1.0), inverse, step, value=2)
        return torch.clamp_max(factor, 1, out=spare(factor)), inverse

    def inverse_length(self, z: Tensor) -> Tensor:
        return self.inner(z, z, tiny(z) ** (4 / 3)).rsqrt_()  # Its cube must not overflow.

    def inner(self, z: Tensor, w: Tensor, floor: float = 0.0) -> Tensor:
        products = _inner(z, w, floor)
        return products.sum(-self.ndim - 1, keepdim=True) if self.joint else products


def _masked(factor: Tensor, counted: Tensor | None) -> Tensor:
    """A response that is not counted has no excess, so its factor is -1."""
    return factor if counted is None else torch.lerp(number(factor, -1.0), factor, counted)


class _Reflection(torch.autograd.Function):
    """`_Lengths.reflect_adjoint`, whose derivative takes half the passes over memory that autograd's does.

    With no stencil, it skips the adjoint. In `backward`, by_v is the derivative of the loss by v.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, Tensor | None, Tensor, Tensor]:
        lengths, stencil, s, counted, step, share = inputs
        factor, inverse = lengths.factor(s, counted, step)
        reflected = s * _masked(factor, counted)
        adjoint = None if stencil is None else stencil.adjoint(reflected)
        return torch.lerp(s, reflected, share, out=spare(reflected)), adjoint, factor, inverse

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.lengths, ctx.stencil, *tensors, ctx.share = inputs
        ctx.save_for_backward(*tensors, *output[2:])
        ctx.mark_non_differentiable(*output[2:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, by_moved: Tensor | None, by_adjoint: Tensor | None, *_: None) -> tuple[Any, ...]:
        s, counted, step, factor, inverse = ctx.saved_tensors
        if torch.is_grad_enabled():  # A second derivative needs their graph.
            factor, inverse = ctx.lengths.factor(s, counted, step)
        z = s if counted is None else s * counted
        by_moved = number(s, 0.0).expand_as(s) if by_moved is None else by_moved
        # These derivatives are over `share`, which is put back at the end.
        by_reflected = (
            by_moved if by_adjoint is None else ctx.stencil.added_to(by_moved, by_adjoint, 1 / ctx.share)
        )
        is_outside = (1 - factor.detach()).sign_()  # Within the ball the factor is constant.
        radial = ctx.lengths.inner(by_reflected, z).mul_(is_outside.mul_(inverse))
        by_length = torch.addcmul(radial, radial, factor).mul_(inverse)
        by_step = 2 * ctx.share * radial.sum_to_size(step.shape)

        # `out=` would fail under the vmap of `is_grads_batched`, so this works in place.
        is_spare = by_adjoint is not None and spare(by_reflected, factor) is not None
        masked = _masked(factor, counted)
        if is_spare:
            by_s = by_reflected.mul_(masked).addcmul_(z, by_length, value=-1).lerp_(by_moved, 1 - ctx.share)
        else:
            by_s = torch.addcmul(by_reflected * masked, z, by_length, value=-1).lerp(by_moved, 1 - ctx.share)
        return None, None, by_s, None, by_step, None


class _Ball(Shrinkage):
    degree = 0

    def __init__(self, ndim: int, order: float, radius: Tensor) -> None:
        super().__init__(ndim)
        self.order = order
        self.radius = radius
        self.separable = order == math.inf

    def density(self, z: Tensor) -> Tensor:
        return torch.zeros_like(z[0])

    def excess(self, z: Tensor, step: Tensor) -> Tensor:
        if self.order == math.inf:
            return z - z.clamp(-self.radius, self.radius)
        if self.order == 2:
            norm = root(total(z * z, self.ndim).sum(0))
            return z * (1 - self.radius / norm.clamp_min(self.radius))
        sizes = z.abs().movedim(0, -1).flatten(-self.ndim - 2)
        level = simplex_threshold(sizes, self.radius.flatten(-self.ndim - 1)).relu()
        level = level[(..., *[None] * self.ndim)]
        return z.clamp(-level, level)

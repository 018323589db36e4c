"""What solvers know of a regularizer: its value and its proximal map, for one batch of images."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchstls._fusion import fuse
from torchstls._tensors import per_problem, tiny
from torchstls.regularizers.stencils import Identity, Stencil
from torchstls.transforms.spectral import Cosine, Fourier


class Box(NamedTuple):
    """Bounds on the image. Either may be absent."""

    lower: Tensor | None = None
    upper: Tensor | None = None

    def __bool__(self) -> bool:
        return self.lower is not None or self.upper is not None

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper) if self else x


UNBOUNDED = Box()


class Shrinkage(ABC):
    """A convex function f of a stack of responses, whose proximal map has a closed form."""

    degree: ClassVar[int]
    """f(tz) = t^degree·f(z). A constraint, whose value is reported as zero, has degree 0."""
    separable = False
    """Whether f is a sum over single responses."""
    pixelwise_length = False
    """Whether f is the sum, over pixels and channels, of the length of their responses."""

    def __init__(self, ndim: int) -> None:
        self.ndim = ndim

    @abstractmethod
    def value(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def excess(self, z: Tensor, step: Tensor) -> Tensor:
        """What the proximal map of step·f takes away from `z`."""


class Penalty(ABC):
    degree = 1
    """How R grows with the scale of the image, as in `Shrinkage`."""
    has_value = True
    """Whether `value` measures R, so that a solver may use it to judge a step."""
    is_proximal = True
    """Whether `prox` is known to be the proximal map of something. A denoising network is not."""
    box, fused = UNBOUNDED, False

    @abstractmethod
    def value(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def prox(self, x: Tensor, step: Tensor, dual: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
        """The proximal map of step·R within `box`, and the `dual` that starts the next call warm."""

    def start(self, x: Tensor) -> Tensor:
        """The first `dual`."""
        return x.new_zeros(0, *x.shape)


class StencilPenalty(Penalty):
    """f(Lx). Where its prox has no closed form it is found on the dual (Beck and Teboulle, 2009)."""

    def __init__(self, stencil: Stencil, shrinkage: Shrinkage) -> None:
        self.stencil, self.shrinkage = stencil, shrinkage
        self.degree, self.has_value = shrinkage.degree, shrinkage.degree > 0

    def value(self, x: Tensor) -> Tensor:
        return self.shrinkage.value(self.stencil.apply(x))

    def start(self, x: Tensor) -> Tensor:
        return x.new_zeros(0 if self._is_shrinkage or self._transform(x) else self.stencil.count, *x.shape)

    def prox(self, x: Tensor, step: Tensor, dual: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
        if self._is_shrinkage:
            return self.box.project(x - self.shrinkage.excess(x[None], step).squeeze(0)), dual
        if transform := self._transform(x):
            return transform.filter(x, 1 / (1 + step * self.stencil.power(transform))), dual
        bound = x.new_full((), tiny(x)) + self.stencil.bound()
        rate, step, ahead, t = -1 / bound, step * bound, dual, 1.0
        ascend = fuse(_ascend, self.fused)
        for _ in range(iterations):
            previous, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2
            momentum = x.new_full((), 1 + (previous - 1) / t)
            dual, ahead = ascend(self, x, dual, ahead, rate, step, momentum)
        return self.primal(x, dual, rate), dual

    def primal(self, x: Tensor, dual: Tensor, rate: Tensor) -> Tensor:
        return self.box.project(torch.addcmul(x, self.stencil.adjoint(dual), rate))

    @property
    def _is_shrinkage(self) -> bool:
        return isinstance(self.stencil, Identity) and (self.shrinkage.separable or not self.box)

    def _transform(self, x: Tensor) -> Fourier | Cosine | None:
        """The transform in which the prox is a filter, if there is one."""
        transform = (Fourier if self.stencil.boundary == "periodic" else Cosine)(
            x.shape[-self.stencil.ndim :]
        )
        return (
            transform if self.degree == 2 and not self.box and self.stencil.is_diagonal(transform) else None
        )


def _ascend(
    penalty: StencilPenalty,
    x: Tensor,
    dual: Tensor,
    ahead: Tensor,
    rate: Tensor,
    step: Tensor,
    momentum: Tensor,
) -> tuple[Tensor, Tensor]:
    """One fast projected gradient step on the dual, which is scaled by ‖L‖²."""
    following = penalty.shrinkage.excess(ahead + penalty.stencil.apply(penalty.primal(x, ahead, rate)), step)
    return following, torch.lerp(dual, following, momentum)


class UserPenalty(Penalty):
    """Any module with `prox(x, step)`, and perhaps `value(x)`. Bounds are imposed after its prox."""

    is_proximal = False

    def __init__(self, module: Any, ndim: int) -> None:
        self.module, self.ndim, self.has_value = module, ndim, callable(getattr(module, "value", None))

    def value(self, x: Tensor) -> Tensor:
        return per_problem(
            "the regularizer's value", self.module.value(x) if self.has_value else 0.0, x, self.ndim
        )

    def prox(self, x: Tensor, step: Tensor, dual: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
        result = self.module.prox(x, step)
        if result.shape != x.shape:
            raise ValueError(
                f"the regularizer's prox turned shape {tuple(x.shape)} into {tuple(result.shape)}"
            )
        return self.box.project(result.to(x.dtype)), dual

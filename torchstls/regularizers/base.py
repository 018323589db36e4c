"""The module that the built-in regularizers extend."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn

from torchstls._tensors import (
    Scalar,
    after_loading,
    check_choice,
    hold,
    no_autocast,
    per_problem,
    with_rank,
    working,
)
from torchstls.operators.reflexive import is_symmetric
from torchstls.regularizers.penalty import Penalty, Shrinkage, StencilPenalty
from torchstls.regularizers.stencils import Filters, Gradient, Identity, Stencil, laplacian
from torchstls.transforms.padding import BOUNDARIES, Boundary

StencilSpec = Literal["identity", "gradient", "laplacian"] | Tensor


class Regularizer(nn.Module, ABC):
    """R(x) = f(Lx).

    Args:
        stencil: L. "gradient" is forward differences along each axis. A tensor is a kernel to convolve with,
            or a stack of kernels along one more axis in front; it may be learned.
        boundary: How L continues the image. By default it follows the blur.
        symmetric: For a tensor stencil under a reflexive boundary, as in `ReflexiveBlur`.
    """

    stencil: StencilSpec
    _even_axes: int
    per_sample: ClassVar[bool] = False
    """Whether the regularizer may hold one value for each sample of a batch."""

    def __init__(
        self,
        stencil: StencilSpec = "identity",
        *,
        boundary: Boundary | None = None,
        symmetric: bool | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(stencil, Tensor):
            check_choice("a stencil that is not a tensor", stencil, ("identity", "gradient", "laplacian"))
        check_choice("boundary", boundary, (None, *BOUNDARIES))
        hold(self, "stencil", stencil)
        self.boundary, self._symmetric = boundary, symmetric
        _look(self, None)
        after_loading(self, _look)

    @abstractmethod
    def _shrinkage(self, like: Tensor, ndim: int) -> Shrinkage:
        """f."""

    def bind(self, like: Tensor, ndim: int, boundary: Boundary) -> Penalty:
        """The regularizer for images like `like`, under a blur with this boundary."""
        return StencilPenalty(
            self._stencil(like, ndim, self.boundary or boundary), self._shrinkage(like, ndim)
        )

    def forward(self, x: Tensor, *, ndim: int = 2) -> Tensor:
        """R(x) for each problem. With no blur to follow, the boundary is reflexive by default."""
        image = with_rank(working(x), ndim + 1)
        with no_autocast(image):
            value = self.bind(image, ndim, "reflexive").value(image)
        return value.reshape(x.shape[: -ndim - 1]).to(x.dtype)

    def prox(self, x: Tensor, step: Scalar, *, ndim: int = 2, iterations: int = 100) -> Tensor:
        """The minimiser of ½‖z - x‖² + step·R(z), from `iterations` dual steps if it has no closed form."""
        image = with_rank(working(x), ndim + 1)
        with no_autocast(image):
            penalty = self.bind(image, ndim, "reflexive")
            step = per_problem("step", step, image, ndim)
            result, _ = penalty.prox(image, step, penalty.start(image), iterations)
        return result.reshape(x.shape).to(x.dtype)

    def _stencil(self, like: Tensor, ndim: int, boundary: Boundary) -> Stencil:
        if isinstance(self.stencil, str):
            if self.stencil == "laplacian":
                return Filters(like, ndim, boundary, laplacian(like, ndim), symmetric=True)
            return (Identity if self.stencil == "identity" else Gradient)(like, ndim, boundary)
        if self.stencil.ndim not in (ndim, ndim + 1):
            raise ValueError(
                f"a stencil for ndim={ndim} needs {ndim} axes, or one more for a stack of kernels, "
                f"but has shape {tuple(self.stencil.shape)}"
            )
        return Filters(like, ndim, boundary, with_rank(self.stencil, ndim + 1), self._even_axes >= ndim)

    def extra_repr(self) -> str:
        stencil = self.stencil if isinstance(self.stencil, str) else tuple(self.stencil.shape)
        return f"stencil={stencil!r}" + (f", boundary={self.boundary!r}" if self.boundary else "")


def _look(regularizer: Any, _keys: Any) -> None:
    """Count the trailing axes along which a tensor stencil is taken to be even."""
    stencil, count = regularizer.stencil, 3 if regularizer._symmetric else 0
    if regularizer._symmetric is None and isinstance(stencil, Tensor):
        values = stencil if stencil.is_floating_point() else stencil.to(torch.float32)
        centers = [tuple(n // 2 for n in stencil.shape[-axes:]) for axes in range(1, stencil.ndim + 1)]
        count = sum(is_symmetric(values, center) for center in centers)
    regularizer._even_axes = count

"""The linear part L of a regularizer. Its responses are stacked along a new first axis."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchstls._tensors import Shape, constant, power, space
from torchstls.operators.convolution import FourierPlan
from torchstls.operators.frame import Frame
from torchstls.operators.reflexive import reflexive_plan
from torchstls.transforms.padding import Boundary
from torchstls.transforms.spectral import Transform


class Stencil(ABC):
    """L for images like `like`, continued by `boundary`."""

    count: int
    """The number of responses."""
    reach: int
    """How far from a pixel its responses look."""

    def __init__(self, like: Tensor, ndim: int, boundary: Boundary) -> None:
        self.like, self.ndim, self.boundary = like.new_empty(()), ndim, boundary

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def adjoint(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def bound(self) -> Tensor | float:
        """An upper bound on ‖L‖²."""

    @abstractmethod
    def power(self, transform: Transform) -> Tensor:
        """The eigenvalues that LᵀL has under the boundary of `transform`, or has nearly if it is not even."""

    def is_diagonal(self, transform: Transform) -> bool:
        """Whether `power` is exact."""
        return self.boundary == transform.boundary


class Identity(Stencil):
    count, reach = 1, 0

    def apply(self, x: Tensor) -> Tensor:
        return x[None]

    def adjoint(self, z: Tensor) -> Tensor:
        return z.squeeze(0)

    def bound(self) -> float:
        return 1.0

    def power(self, transform: Transform) -> Tensor:
        return self.like.new_ones((1,) * self.ndim)

    def is_diagonal(self, transform: Transform) -> bool:
        return True


class Gradient(Stencil):
    """Forward differences along each axis."""

    reach = 1

    def __init__(self, like: Tensor, ndim: int, boundary: Boundary) -> None:
        super().__init__(like, ndim, boundary)
        self.count = ndim

    def apply(self, x: Tensor) -> Tensor:
        return torch.stack([self.following(x, axis) for axis in space(self.ndim)]).sub_(x)

    def adjoint(self, z: Tensor) -> Tensor:
        result = None
        for part, axis in zip(z, space(self.ndim), strict=True):
            term = self._preceding(part, axis)
            result = term if result is None else result.add_(term)
        assert result is not None
        return result

    def added_to(self, z: Tensor, x: Tensor, alpha: float) -> Tensor:
        """z + alpha·Lx with no temporary. Its steps in place would be slow to differentiate."""
        result = torch.add(z, x, alpha=-alpha)
        for part, axis in zip(result, space(self.ndim), strict=True):
            last = x.shape[axis] - 1
            part.narrow(axis, 0, last).add_(x.narrow(axis, 1, last), alpha=alpha)
            if self.boundary != "zero":
                part.select(axis, last).add_(
                    x.select(axis, last * (self.boundary == "reflexive")), alpha=alpha
                )
        return result

    def divergence(self, z: Sequence[Tensor]) -> Tensor:
        """-Lᵀz, likewise."""
        result = sum(z[1:], z[0]) if len(z) > 1 else z[0].clone()
        for part, axis in zip(z, space(self.ndim), strict=True):
            last = part.shape[axis] - 1
            result.narrow(axis, 1, last).sub_(part.narrow(axis, 0, last))
            if self.boundary != "zero":
                result.select(axis, last * (self.boundary == "reflexive")).sub_(part.select(axis, last))
        return result

    def following(self, x: Tensor, axis: int) -> Tensor:
        n = x.shape[axis]
        beyond = x.narrow(axis, 0 if self.boundary == "periodic" else n - 1, 1)
        return torch.cat([x.narrow(axis, 1, n - 1), beyond * 0 if self.boundary == "zero" else beyond], axis)

    def _preceding(self, z: Tensor, axis: int) -> Tensor:
        n = z.shape[axis]
        last = z.narrow(axis, n - 1, 1)
        result = torch.cat(
            [last if self.boundary == "periodic" else last * 0, z.narrow(axis, 0, n - 1)], axis
        )
        if self.boundary == "reflexive":
            result.narrow(axis, n - 1, 1).add_(last)
        return result.sub_(z)

    def bound(self) -> float:
        return 4.0 * self.ndim

    def power(self, transform: Transform) -> Tensor:
        return transform.roughness(self.like)


class Filters(Stencil):
    """Convolution with each of a stack of kernels, which are used as `symmetric` if so marked."""

    def __init__(self, like: Tensor, ndim: int, boundary: Boundary, kernels: Tensor, symmetric: bool) -> None:
        super().__init__(like, ndim, boundary)
        size, shape = tuple(kernels.shape[1:]), tuple(like.shape[-ndim:])
        self.count, self.reach, self.symmetric = len(kernels), max(size) // 2, symmetric
        self.kernels = kernels.to(like).reshape(len(kernels), *[1] * (like.ndim - ndim), *size)
        self.center: Shape = tuple(n // 2 for n in size)
        if boundary == "reflexive":
            self.plan = reflexive_plan(self.kernels, self.center, shape, symmetric)
        else:
            self.plan = FourierPlan(self.kernels, Frame.fit(shape, shape, size, self.center, boundary))

    def apply(self, x: Tensor) -> Tensor:
        return self.plan.apply(x)

    def adjoint(self, z: Tensor) -> Tensor:
        return self.plan.adjoint(z).sum(0)

    def bound(self) -> Tensor:
        if self.plan.diagonal is not None:
            return power(self.plan.diagonal.eigenvalues).sum(0).amax()
        copies = 2**self.ndim if self.boundary == "reflexive" else 1  # A corner pixel appears this often.
        return copies * power(self.plan.spectrum).sum(0).amax()

    def power(self, transform: Transform) -> Tensor:
        if self.plan.diagonal is not None and self.plan.diagonal.transform == transform:
            return power(self.plan.diagonal.eigenvalues).sum(0)
        return transform.power(self.kernels).sum(0)

    def is_diagonal(self, transform: Transform) -> bool:
        return super().is_diagonal(transform) and self.plan.diagonal is not None


@constant
def laplacian(like: Tensor, ndim: int) -> Tensor:
    """The kernel of second differences summed over the axes, as a stack of one."""
    distance = like.new_zeros(1)
    for _ in range(ndim):
        distance = distance[..., None] + torch.arange(-1, 2, device=like.device).abs()
    return (distance == 1).to(like.dtype) - 2 * ndim * (distance == 0)

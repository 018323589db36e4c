"""One batch of problems, in the form that every solver works on."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstls._tensors import dot, space
from torchstls.operators.plan import Plan
from torchstls.regularizers.penalty import Penalty


@dataclass(frozen=True)
class Problem:
    """Tensors here have at least one batch axis, then channels, then space. Weights have that rank too."""

    data: Tensor
    plan: Plan
    penalty: Penalty
    weight: Tensor
    psf_weight: Tensor | None
    """None if the PSF is trusted."""
    initial: Tensor | None = None
    seen: Tensor | None = None
    """1 where the data count and 0 where they are masked."""

    @property
    def ndim(self) -> int:
        return len(self.plan.shape)

    @property
    def shares_psf(self) -> bool:
        """Whether all the channels of a problem have one PSF."""
        lead = self.plan.taps.shape[: -len(self.plan.tap_shape)]
        return not lead or lead[-1] == 1

    def residual(self, plan: Plan, x: Tensor) -> Tensor:
        residual = plan.apply(x) - self.data
        return residual if self.seen is None else residual * self.seen

    def objective(self, residual: Tensor, x: Tensor, correction: Tensor | None = None) -> Tensor:
        value = dot(residual, residual, self.ndim) / 2 + self.weight * self.penalty.value(x)
        if correction is None or self.psf_weight is None:
            return value
        return value + self.psf_weight * dot(correction, correction, self.ndim) / 2

    def each(self, value: float, dtype: torch.dtype | None = None) -> Tensor:
        """A tensor with this value for each problem."""
        return self.data.new_full(
            (*self.data.shape[: -self.ndim - 1], *[1] * (self.ndim + 1)), value, dtype=dtype
        )

    def zeros(self) -> Tensor:
        """A black image for each problem."""
        return self.data.new_zeros(*self.data.shape[: -self.ndim], *self.plan.shape)

    def guess(self) -> Tensor:
        """The data as a first guess at the image, with their mean in place of masked pixels."""
        if self.seen is None:
            return self.plan.guess(self.data)
        axes, seen = space(self.ndim), self.seen.expand_as(self.data)
        mean = self.data.sum(axes, keepdim=True) / seen.sum(axes, keepdim=True).clamp_min(1)
        return self.plan.guess(torch.lerp(mean, self.data, seen))

"""One batch of problems, in the form that every solver works on."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstls._tensors import Shape, dot, is_uniform, space, tiny
from torchstls.operators.plan import Plan
from torchstls.regularizers.penalty import Penalty
from torchstls.solvers.core.fidelity import Fidelity
from torchstls.solvers.solution import Solution
from torchstls.transforms.inpainting import fill_with_mean


@dataclass(frozen=True)
class Problem:
    """Minimise D((A + E(e))x) + ½·psf_weight·‖e‖² + weight·R(x), where D is `fidelity` and A is `plan`.

    Tensors here have at least one batch axis, then channels, then space. The weights have that rank too, and
    like D they have been divided by the noise's precision.
    """

    fidelity: Fidelity
    plan: Plan
    penalty: Penalty
    weight: Tensor
    psf_weight: Tensor | None
    """None if the PSF is trusted."""
    image_shape: Shape
    initial: Tensor | None
    is_well_posed: Tensor | None
    """Whether the values in the caller's tensors make sense. None if there were only numbers to check."""

    @property
    def data(self) -> Tensor:
        return self.fidelity.data

    @property
    def ndim(self) -> int:
        return len(self.plan.shape)

    @property
    def shares_psf(self) -> bool:
        """Whether all the channels of a problem have one PSF."""
        lead = self.plan.taps.shape[: -len(self.plan.tap_shape)]
        return not lead or lead[-1] == 1

    def mean(self, weight: Tensor) -> Tensor:
        return weight if is_uniform(weight, self.ndim + 1) else weight.mean(space(self.ndim + 1), True)

    def normalised(self, weight: Tensor) -> Tensor:
        """A weight of the caller's, on the scale of this problem."""
        return weight if self.fidelity.precision is None else weight / self.fidelity.precision

    def objective(self, misfit: Tensor, x: Tensor, correction: Tensor | None = None) -> Tensor:
        value = misfit + self.penalty.value(x, self.weight)
        if correction is None or self.psf_weight is None:
            return value
        return value + self.psf_weight * dot(correction, correction, self.ndim) / 2

    def each(self, value: float, dtype: torch.dtype | None = None) -> Tensor:
        """A tensor with this value for each problem."""
        batch = self.data.shape[: -self.ndim - 1]
        return self.data.new_full((*batch, *[1] * (self.ndim + 1)), value, dtype=dtype)

    def zeros(self) -> Tensor:
        """A black image for each problem."""
        return self.data.new_zeros(self.image_shape)

    def filled(self) -> Tensor:
        """The data, with their mean in place of hidden pixels."""
        valid = self.fidelity.valid
        return self.data if valid is None else fill_with_mean(self.data, valid > 0, self.ndim)

    def guess(self) -> Tensor:
        """The data as a first guess at the image."""
        return self.plan.guess(self.filled())

    def solution(
        self,
        image: Tensor,
        psf: Tensor,
        objective: Tensor,
        count: Tensor,
        has_stopped: Tensor | bool,
        weight: Tensor,
    ) -> Solution:
        """A result, on the caller's scale. A degenerate problem never counts as converged."""
        is_observed = (self.plan.peak_power() > tiny(objective)) | (objective == 0)
        converged = (objective.abs() < math.inf) & is_observed & has_stopped
        if self.is_well_posed is not None:
            converged = converged & self.is_well_posed
        weight = self.mean(weight).expand_as(count)
        if (precision := self.fidelity.precision) is None:
            return Solution(image, psf, objective, count, converged, weight.clone())
        return Solution(image, psf, objective * precision, count, converged, weight * precision)

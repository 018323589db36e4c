"""What every solver returns."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of a solve: plain tensors, and a pytree. The last four have one entry for each problem."""

    image: Tensor
    psf: Tensor
    """The corrected PSF of each problem, or a copy of the given one if it was trusted."""
    objective: Tensor
    iterations: Tensor
    converged: Tensor
    """Whether the problem is well posed, and the change fell to `tol` or a direct solver found a minimum."""
    weight: Tensor
    """The weight that was used, or the mean of a map. For `CSTLS` it is the multiplier of the constraint."""


torch.export.register_dataclass(Solution, serialized_type_name="torchstls.Solution")

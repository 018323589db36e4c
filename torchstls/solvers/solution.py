"""What every solver returns."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torchstls._tensors import no_autocast


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of a solve. The last four fields have one entry for each problem in the batch.

    `psf` and `objective` are computed when first read.
    """

    image: Tensor
    psf: Tensor
    """The corrected PSF of each problem, or the given one if it was trusted."""
    objective: Tensor
    iterations: Tensor
    converged: Tensor
    """Whether the change fell to `tol`; for a direct solver, whether a minimum exists."""
    weight: Tensor
    """The weight that was used. For `CSTLS` it is the multiplier of the constraint."""

    def __getattr__(self, name: str) -> Tensor:
        if name not in self.__dict__.get("_pending", ()):
            raise AttributeError(f"a Solution has no attribute {name!r}")
        with torch.set_grad_enabled(self.__dict__["_tracks"]), no_autocast(self.image):
            self.__dict__[name] = value = self.__dict__["_pending"][name]()
        return value

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def deferred(image: Tensor, **others: Callable[[], Tensor]) -> Solution:
    """A solution whose other fields are computed when first read, in the gradient mode that holds now."""
    if torch.compiler.is_compiling():  # The compiler drops what is not read.
        return Solution(image, **{name: compute() for name, compute in others.items()})
    solution = object.__new__(Solution)
    solution.__dict__.update(image=image, _pending=others, _tracks=torch.is_grad_enabled())
    return solution

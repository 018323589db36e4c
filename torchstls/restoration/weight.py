"""How strongly to regularise.

Noise and weight both scale with the contrast, which is the root mean square difference between neighbours in
the sharp image. The laws here are fits to the best weights over many photographs, PSFs and noise levels.
"""

import torch
from torch import Tensor

from torchstls._tensors import Scalar
from torchstls.solvers.admm import ADMM
from torchstls.solvers.core.iterative import Bounds

_FACTOR, _EXPONENT = 0.6, 1.7


def tv_weight(noise: Tensor, contrast: Scalar) -> Tensor:
    return _FACTOR * (noise / contrast) ** _EXPONENT * contrast


def implied_noise(weight: Tensor, contrast: Tensor) -> Tensor:
    """The inverse of `tv_weight`."""
    return (weight / (_FACTOR * contrast)) ** (1 / _EXPONENT) * contrast


def total_variation(noise: Tensor, steps: int, bounds: Bounds | None = None, fused: bool = False) -> ADMM:
    """The solver for images of contrast 1 with this noise. A fixed count of steps treats tiles alike."""
    weight = tv_weight(noise, 1.0)
    return ADMM(weight, bounds=bounds, penalty=1.5 * weight, iterations=steps, tol=0, fused=fused)


def allowance(error: Tensor, moved: Tensor, learned: bool) -> Tensor:
    """The noise, in units of the contrast, that stands for a PSF's `error`.

    Taps that were fitted to the image hide their error from its spectrum, so how far they `moved` counts too.
    """
    return torch.hypot(error, 0.8 * moved).clamp(1e-3, 0.2) * (1.9 if learned else 1.1)

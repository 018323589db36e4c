"""Noise that was smoothed, as by resampling, demosaicing or a camera's noise reduction."""

import torch
from torch import Tensor

from torchstls._tensors import check_choice, fitted, hold, power, space
from torchstls.noise.base import NoiseModel, standard_normal
from torchstls.numerics.krylov import conjugate_gradients
from torchstls.operators.blurs import as_taps
from torchstls.transforms.spectral import Fourier

_IMPUTE_STEPS = 30
"""Conjugate gradient steps for the noise at missing pixels. Lone pixels take a few, and holes more."""


class Correlated(NoiseModel):
    """White noise of deviation 1 that was convolved with `kernel`, periodically: D = ½‖K⁻¹(y - b)‖².

    Args:
        kernel: Its size sets the noise's level: the deviation at each pixel is its norm.
        ndim: Its axes of space, by default all. Earlier axes broadcast against channels and batch.
        floor: D takes the kernel's response as at least this share of its peak, since real data have some
            noise at every frequency.

    >>> model = Correlated(0.1 * ts.psf.gaussian(0.5))
    >>> (model.value(torch.zeros(100, 100), model.sample(torch.zeros(100, 100))) / 10000).round(decimals=1)
    tensor(0.5000)
    """

    independent = False
    kernel: Tensor

    def __init__(self, kernel: Tensor, *, ndim: int | None = None, floor: float = 0.03) -> None:
        super().__init__()
        hold(self, "kernel", as_taps(kernel, "noise's kernel", ndim or 1))
        self.ndim = ndim or (self.kernel.ndim if self.kernel.ndim <= 3 else 2)
        check_choice("ndim", self.ndim, (1, 2, 3))
        if not 0 <= floor <= 1:
            raise ValueError(f"floor is a share of the kernel's peak response, from 0 to 1, not {floor}")
        self.floor = float(floor)

    def _response(self, like: Tensor) -> tuple[Fourier, Tensor]:
        size = self.kernel.shape[-self.ndim :]
        kernel = fitted("the noise's kernel", self.kernel, (*like.shape[: -self.ndim], *size), like)
        fourier = Fourier(tuple(like.shape[-self.ndim :]))
        return fourier, fourier.eigenvalues(kernel, tuple(n // 2 for n in size))

    def _variance(self, like: Tensor) -> tuple[Fourier, Tensor]:
        """The eigenvalues of the noise's covariance."""
        fourier, response = self._response(like)
        variance = power(response)
        return fourier, torch.maximum(variance, self.floor**2 * variance.amax(space(self.ndim), True))

    def loss(self, y: Tensor, b: Tensor) -> Tensor:
        fourier, variance = self._variance(y)
        return fourier.filter(y - b, variance.rsqrt()).square() / 2

    def gradient(self, y: Tensor, b: Tensor) -> Tensor:
        fourier, variance = self._variance(y)
        return fourier.filter(y - b, variance.reciprocal())

    def curvature(self, y: Tensor, b: Tensor) -> Tensor:
        return self._variance(y)[1].amin(space(self.ndim), True).reciprocal()

    def prox(self, s: Tensor, b: Tensor, step: Tensor, near: Tensor) -> Tensor:
        fourier, variance = self._variance(s)
        return s - fourier.filter(s - b, step / (step + variance))

    def impute(self, y: Tensor, b: Tensor, missing: Tensor) -> Tensor:
        """The noise at a missing pixel is what its neighbours' noise predicts."""
        fourier, variance = self._variance(y)
        precision, b = variance.reciprocal(), torch.where(missing, y, b)

        def restricted(x: Tensor) -> Tensor:
            return fourier.filter(x, precision) * missing

        return b + conjugate_gradients(
            restricted, restricted(y - b), torch.clone, _IMPUTE_STEPS, self.ndim - 1
        )

    def sample(self, y: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        fourier, response = self._response(y)
        return y + fourier.filter(standard_normal(y, generator), response)

"""What solvers know of the noise: the data term D(y), for one batch of data.

D is divided by its typical curvature, its `precision`. So a step size or a penalty that suits ½‖y - b‖² suits
every model, whatever the units of the data.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from torchstls._tensors import divide, dot, is_uniform, space, tiny, total, with_rank
from torchstls.noise import Gaussian, NoiseModel
from torchstls.transforms.inpainting import fill_with_mean


class Fidelity(ABC):
    data: Tensor
    valid: Tensor | None
    """Each pixel's weight, which is 0 where it is hidden. None if all are 1."""
    precision: Tensor | None = None
    """None for 1."""
    model: NoiseModel | None = None
    """None for least squares."""

    @abstractmethod
    def value(self, y: Tensor) -> Tensor: ...

    @abstractmethod
    def gradient(self, y: Tensor) -> Tensor: ...

    @abstractmethod
    def peak_curvature(self) -> Tensor | float:
        """The Lipschitz constant of the gradient, or for a likelihood a first guess at it."""


def fidelity(data: Tensor, valid: Tensor | None, noise: NoiseModel | None, ndim: int) -> Fidelity:
    """The data term for `data`, whose hidden pixels may hold anything."""
    if noise is None:
        return LeastSquares(_blanked(data, valid), valid, None, ndim)
    if type(noise).loss is not Gaussian.loss:
        return Likelihood(data, valid, noise, ndim)
    precision = with_rank(noise.curvature(data, data), data.ndim)
    if is_uniform(precision, ndim + 1):
        return LeastSquares(_blanked(data, valid), valid, precision, ndim)
    weights = precision if valid is None else precision * valid
    typical = _geometric_mean(weights, weights > 0, ndim)
    return LeastSquares(_blanked(data, weights), weights / typical, typical, ndim)


def _parts(model: nn.Module) -> list[nn.Module]:
    """`model.modules()`, which torch.compile cannot call on a module that was built in the graph."""
    return [model, *(part for child in model.children() for part in _parts(child))]


def _blanked(data: Tensor, valid: Tensor | None) -> Tensor:
    return data if valid is None else data.masked_fill(valid == 0, 0)


def _geometric_mean(x: Tensor, counted: Tensor, ndim: int) -> Tensor:
    logarithms = torch.where(counted, x, 1).log()
    return divide(total(logarithms, ndim), total(counted.expand_as(logarithms), ndim)).exp()


class LeastSquares(Fidelity):
    """½·Σ valid·(y - b)²."""

    def __init__(self, data: Tensor, valid: Tensor | None, precision: Tensor | None, ndim: int) -> None:
        self.data, self.valid, self.precision, self.ndim = data, valid, precision, ndim

    def value(self, y: Tensor) -> Tensor:
        residual = y - self.data
        return dot(residual, residual if self.valid is None else residual * self.valid, self.ndim) / 2

    def gradient(self, y: Tensor) -> Tensor:
        return y - self.data if self.valid is None else (y - self.data) * self.valid

    def peak_curvature(self) -> Tensor | float:
        return 1.0 if self.valid is None else self.valid.amax(space(self.ndim + 1), keepdim=True)


class Likelihood(Fidelity):
    """Any noise model. If its pixels are not independent, the hidden ones are imputed at each prediction."""

    model: NoiseModel
    precision: Tensor

    def __init__(self, data: Tensor, valid: Tensor | None, model: NoiseModel, ndim: int) -> None:
        for part in _parts(model):  # An infinite deviation hides a pixel inside another model too.
            if isinstance(part, Gaussian) and (precision := part.curvature(data, data)).numel() > 1:
                valid = (precision > 0).to(data) * (1 if valid is None else valid)
        self.model, self.valid, self.ndim = model, valid, ndim
        counted = data.new_ones((), dtype=torch.bool) if valid is None else valid > 0
        self.data = (
            data if valid is None else fill_with_mean(data, counted, ndim)
        )  # Not every model takes zeros.
        self._curvature = model.curvature(self.data, self.data).expand_as(data)
        self.precision = _geometric_mean(self._curvature, counted & (self._curvature > tiny(data)), ndim)

    def _given(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The data to compare with y, and the weight of each pixel's loss."""
        if self.valid is None:
            return self.data, self.precision.reciprocal()
        if self.model.independent:
            return self.data, self.valid / self.precision
        return self.model.impute(y, self.data, self.valid < 0.5), self.precision.reciprocal()

    def value(self, y: Tensor) -> Tensor:
        data, weight = self._given(y)
        return total(self.model.loss(y, data) * weight, self.ndim)

    def gradient(self, y: Tensor) -> Tensor:
        data, weight = self._given(y)
        gradient = self.model.gradient(y, data) * weight
        return gradient if self.valid is None or self.model.independent else gradient * (self.valid >= 0.5)

    def peak_curvature(self) -> Tensor:
        return (self._curvature.amax(space(self.ndim + 1), keepdim=True) / self.precision).clamp_min(1)

    def prox(self, s: Tensor, step: Tensor, near: Tensor) -> Tensor:
        """The proximal map of step·D, or a move toward it from the estimate `near`."""
        data, weight = self._given(near)
        return self.model.prox(s, data, step * weight, near)

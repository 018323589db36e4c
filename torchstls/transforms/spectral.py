"""The transforms that make a blur diagonal."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from operator import gt
from typing import ClassVar

import torch
import torch_dct
from torch import Tensor

from torchstls._tensors import Shape, constant, power, space, total
from torchstls.transforms.dct import dct, idct
from torchstls.transforms.fft import irfft, multiplicity, rfft
from torchstls.transforms.padding import Boundary, extend, fold


@dataclass(frozen=True)
class Transform(ABC):
    """A transform of signals of one shape, which diagonalises convolutions under `boundary`."""

    boundary: ClassVar[Boundary]
    shape: Shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def inverse(self, coefficients: Tensor) -> Tensor: ...

    @abstractmethod
    def eigenvalues(self, taps: Tensor, center: Shape) -> Tensor:
        """The eigenvalues of convolution with `taps`."""

    @abstractmethod
    def taps(self, eigenvalues: Tensor) -> Tensor:
        """The inverse of `eigenvalues`: a kernel with its centre at `size // 2`."""

    @abstractmethod
    def total(self, density: Tensor) -> Tensor:
        """Sum a real function of frequency over the channels and the whole spectrum of each problem."""

    @abstractmethod
    def roughness(self, like: Tensor) -> Tensor:
        """The eigenvalues of DᵀD, where D takes first differences along every axis."""

    def power(self, taps: Tensor) -> Tensor:
        """The squared response of convolution with `taps`: the eigenvalues of their autocorrelation."""
        lags = Fourier(tuple(2 * k - 1 for k in taps.shape[-self.ndim :]))
        autocorrelation = lags.taps(power(lags.eigenvalues(taps, (0,) * self.ndim)))
        return self.eigenvalues(autocorrelation, tuple(n // 2 for n in lags.shape)).real.relu()

    def filter(self, x: Tensor, response: Tensor) -> Tensor:
        return self.inverse(self.forward(x) * response)


class Fourier(Transform):
    """The real FFT. It stores half of the spectrum."""

    boundary = "periodic"

    def forward(self, x: Tensor) -> Tensor:
        return rfft(x, self.shape, "ortho")

    def inverse(self, coefficients: Tensor) -> Tensor:
        return irfft(coefficients, self.shape, "ortho")

    def filter(self, x: Tensor, response: Tensor) -> Tensor:
        return irfft(rfft(x, self.shape, "backward") * response, self.shape, "backward")

    def eigenvalues(self, taps: Tensor, center: Shape) -> Tensor:
        if any(center) or any(map(gt, taps.shape[-self.ndim :], self.shape)):
            taps = fold(taps, center, self.shape, "periodic")
        return torch.fft.rfftn(taps, self.shape, space(self.ndim))

    def taps(self, eigenvalues: Tensor) -> Tensor:
        return torch.fft.fftshift(irfft(eigenvalues, self.shape, "backward"), space(self.ndim))

    def total(self, density: Tensor) -> Tensor:
        return total(density * self.multiplicity(density), self.ndim)

    def mean(self, density: Tensor) -> Tensor:
        """Over the whole spectrum, for each channel."""
        return (density * self.multiplicity(density)).sum(space(self.ndim), True) / math.prod(self.shape)

    def multiplicity(self, like: Tensor) -> Tensor:
        """How many frequencies each column of the half spectrum stands for."""
        return multiplicity(like, self.shape[-1])

    def roughness(self, like: Tensor) -> Tensor:
        return _roughness(like, (*self.shape[:-1], self.shape[-1] // 2 + 1), self.shape)


class Cosine(Transform):
    """The DCT-II. It diagonalises kernels that are even along every axis, and sees that part of others."""

    boundary = "reflexive"

    def forward(self, x: Tensor) -> Tensor:
        return dct(x, self.ndim)

    def inverse(self, coefficients: Tensor) -> Tensor:
        return idct(coefficients, self.ndim)

    def eigenvalues(self, taps: Tensor, center: Shape) -> Tensor:
        # Along one axis, eigenvalue k is Σ taps[j]·cos(πk(j - center)/n): a DCT-I of the taps by distance.
        for n, middle in zip(reversed(self.shape), reversed(center), strict=True):
            ring = fold(taps, (middle,), (2 * n,), "periodic")
            even = (ring[..., : n + 1] + extend(ring.flip(-1), (1,), (n + 1,), "periodic")) / 2
            taps = torch_dct.dct1(even.contiguous())[..., :n].movedim(-1, -self.ndim)
        return taps.contiguous()

    def taps(self, eigenvalues: Tensor) -> Tensor:
        for n in reversed(self.shape):  # Taps 0 to n along each axis, the last of which comes twice.
            eigenvalues = torch_dct.idct1(extend(eigenvalues, (0,), (n + 1,), "reflexive").contiguous())
            eigenvalues = (eigenvalues * _halved_last(eigenvalues, n)).movedim(-1, -self.ndim)
        taps = eigenvalues
        for axis, n in zip(reversed(space(self.ndim)), reversed(self.shape), strict=True):
            taps = torch.cat([taps.narrow(axis, 1, n).flip(axis), taps], axis)
        return taps

    def total(self, density: Tensor) -> Tensor:
        return total(density, self.ndim)

    def roughness(self, like: Tensor) -> Tensor:
        return _roughness(like, self.shape, tuple(2 * n for n in self.shape))


class Sine(Transform):
    """The antireflective transform of Aricò, Donatelli, Nagy and Serra-Capizzano. It alone is not unitary.

    Along each axis, the first and last coefficients are those of two ramps of norm 1, and the others are the
    DST-I of what those leave. An even kernel keeps a ramp, so both have the eigenvalue of frequency 0.
    """

    boundary = "reflexive"  # It takes the same stencils as the DCT.

    def forward(self, x: Tensor) -> Tensor:
        for n in reversed(self.shape):
            ramps = _ramps(x, n)
            ends = x[..., :: n - 1] / ramps[0, 0]
            x = torch.cat([ends[..., :1], _dst(x - ends @ ramps), ends[..., 1:]], -1).movedim(-1, -self.ndim)
        return x

    def inverse(self, coefficients: Tensor) -> Tensor:
        x = coefficients
        for n in reversed(self.shape):
            waves = extend(_dst(x), (1,), (n,), "zero")
            x = (waves + x[..., :: n - 1] @ _ramps(x, n)).movedim(-1, -self.ndim)
        return x.contiguous()

    @property
    def _cosine(self) -> Cosine:
        """It has the same frequencies, without the second ramp's."""
        return Cosine(tuple(n - 1 for n in self.shape))

    def _with_last(self, values: Tensor) -> Tensor:
        return extend(values, (0,) * self.ndim, self.shape, "periodic")

    def eigenvalues(self, taps: Tensor, center: Shape) -> Tensor:
        return self._with_last(self._cosine.eigenvalues(taps, center))

    def taps(self, eigenvalues: Tensor) -> Tensor:
        return self._cosine.taps(extend(eigenvalues, (0,) * self.ndim, self._cosine.shape, "zero"))

    def total(self, density: Tensor) -> Tensor:
        return total(density, self.ndim)

    def roughness(self, like: Tensor) -> Tensor:
        return self._with_last(self._cosine.roughness(like))


def _dst(x: Tensor) -> Tensor:
    """The orthonormal DST-I of all but the first and last samples. It is its own inverse."""
    span = x.shape[-1] - 1
    return torch.fft.rfft(x, 2 * span).imag[..., 1:span] * -math.sqrt(2 / span)


@constant
def _ramps(like: Tensor, n: int) -> Tensor:
    rising = torch.linspace(0, 1, n, dtype=like.dtype, device=like.device)
    return torch.stack([1 - rising, rising]) / rising.norm()


@constant
def _halved_last(like: Tensor, n: int) -> Tensor:
    return torch.cat([like.new_ones(n), like.new_full((1,), 0.5)])


@constant
def _roughness(like: Tensor, shape: Shape, periods: Shape) -> Tensor:
    result = torch.zeros((), dtype=like.dtype, device=like.device)
    for n, period in zip(shape, periods, strict=True):
        k = torch.arange(n, dtype=like.dtype, device=like.device)
        result = result[..., None] + (2 * torch.sin(torch.minimum(k, period - k) * (math.pi / period))) ** 2
    return result

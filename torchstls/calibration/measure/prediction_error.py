"""A prediction-error filter: it cancels whatever came through the PSF, and so leaves noise and defects."""

import itertools
import math

import torch
from torch import Tensor

from torchstls._tensors import Shape, constant, power, space, tiny
from torchstls.transforms.padding import extend, fast_size
from torchstls.transforms.spectral import Fourier

_REACH = {1: 4, 2: 2, 3: 1}
"""By the number of axes, so that a filter has 9 to 27 taps."""


class PredictionError:
    """For images of this `shape` under PSFs (samples, *size): each pixel less its best prediction from its
    neighbours. The filters have norm 1, so white noise keeps its deviation."""

    def __init__(self, psf: Tensor, shape: Shape) -> None:
        ndim = len(shape)
        self.reach = tuple(min(_REACH[ndim], (n - 1) // 2) for n in shape)
        size = tuple(2 * k + 1 for k in self.reach)
        fourier = Fourier(
            tuple(fast_size(max(k + n, 4 * n)) for k, n in zip(psf.shape[1:], size, strict=True))
        )
        transfer = fourier.eigenvalues(psf, (0,) * ndim)

        blurred_scene = power(transfer) / (fourier.roughness(psf) + 0.02)
        autocovariance = torch.fft.irfftn(blurred_scene, fourier.shape, space(ndim)).flatten(1)
        covariance = autocovariance[:, _lags(psf, size, fourier.shape)] / autocovariance[:, :1, None]
        identity = torch.eye(math.prod(size), dtype=psf.dtype, device=psf.device)
        centre = identity[len(identity) // 2].expand(len(psf), -1)
        taps = torch.linalg.solve_ex(covariance + 1e-4 * identity, centre)[0]
        taps = taps - taps.mean(1, keepdim=True)
        self.taps = (taps / (taps.norm(dim=1, keepdim=True) + tiny(psf))).view(-1, 1, *size)

        point = torch.fft.irfftn(transfer * fourier.eigenvalues(self.taps[:, 0], (0,) * ndim), fourier.shape)
        self.leak = (point.abs().amax(space(ndim), True) / psf.amax(space(ndim), True))[:, None]
        """What is left of a point of light, as a share of its peak."""

    def __call__(self, x: Tensor) -> Tensor:
        """For (samples, any, *space), which is mirrored at its ends."""
        shape = tuple(x.shape[2:])
        fourier = Fourier(tuple(fast_size(n + 2 * k) for n, k in zip(shape, self.reach, strict=True)))
        response = fourier.eigenvalues(self.taps, tuple(2 * k for k in self.reach))
        filtered = fourier.filter(extend(x, self.reach, fourier.shape, "reflexive"), response)
        return extend(filtered, (0,) * len(shape), shape, "zero")


@constant
def _lags(like: Tensor, size: Shape, grid: Shape) -> Tensor:
    """For each pair of taps, the place of their lag on the flattened grid."""
    places = torch.tensor(list(itertools.product(*map(range, size))), device=like.device)
    index = torch.zeros((), dtype=torch.long, device=like.device)
    for axis, n in enumerate(grid):
        index = index * n + (places[:, None, axis] - places[None, :, axis]) % n
    return index

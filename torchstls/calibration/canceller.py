"""A small filter that cancels whatever came through the PSF, and so leaves noise and defects."""

import itertools
import math

import torch
from torch import Tensor

from torchstls._tensors import Shape, constant, power, space, tiny
from torchstls.transforms.padding import fast_size
from torchstls.transforms.spectral import Fourier

_REACH = {1: 4, 2: 2, 3: 1}
"""By the number of axes, so that a filter has 9 to 27 taps."""


def reach_in(shape: Shape) -> Shape:
    """How far the filter looks in an image of this shape."""
    return tuple(min(_REACH[len(shape)], (n - 1) // 2) for n in shape)


def scene_canceller(psf: Tensor, reach: Shape) -> Tensor:
    """Filters of norm 1 that take from a pixel the best prediction of a blurred scene from its neighbours."""
    ndim, size = len(reach), tuple(2 * k + 1 for k in reach)
    fourier = Fourier(tuple(fast_size(max(k, 4 * n)) for k, n in zip(psf.shape[1:], size, strict=True)))
    scene = power(fourier.eigenvalues(psf, (0,) * ndim)) / (fourier.roughness(psf) + 0.02)
    covariance = torch.fft.irfftn(scene, fourier.shape, space(ndim)).flatten(1)[
        :, _lags(psf, size, fourier.shape)
    ]
    identity = torch.eye(math.prod(size), dtype=psf.dtype, device=psf.device)
    matrix, centre = covariance / covariance[:, :1, :1] + 1e-4 * identity, identity[len(identity) // 2]
    taps = torch.linalg.solve_ex(matrix, centre.expand(len(psf), -1))[0]
    taps = taps - taps.mean(1, keepdim=True)
    return (taps / (taps.norm(dim=1, keepdim=True) + tiny(psf))).view(-1, *size)


@constant
def _lags(like: Tensor, size: Shape, grid: Shape) -> Tensor:
    """For each pair of taps, the place of their lag on the flattened grid."""
    places = torch.tensor(list(itertools.product(*map(range, size))), device=like.device)
    index = torch.zeros((), dtype=torch.long, device=like.device)
    for axis, n in enumerate(grid):
        index = index * n + (places[:, None, axis] - places[None, :, axis]) % n
    return index

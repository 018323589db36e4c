"""The orthonormal DCT-II in any dimension, by one permutation and one real FFT (Makhoul, 1980)."""

import math

import torch
from torch import Tensor

from torchstls._tensors import constant, space, widest


def dct(x: Tensor, ndim: int = 2) -> Tensor:
    """`scipy.fft.dctn(x, norm="ortho")` over the last `ndim` axes."""
    axes, n = space(ndim), x.shape[-1]
    for axis in axes:
        x = _take(x, axis, _orders(x, x.shape[axis])[0])
    z = torch.fft.rfftn(x, dim=axes)
    for axis in axes[:-1]:
        own, mirrored, *_ = _twiddles(x, x.shape[axis], axis)
        z = torch.addcmul(z * own, _take(z, axis, _orders(x, x.shape[axis])[2]), mirrored)
    z = z * (2 * _twiddles(x, n, -1)[0][: n // 2 + 1])
    # The half spectrum holds coefficient k in its real part and coefficient n - k in its imaginary part.
    return torch.cat([z.real, z.imag[..., 1 : (n + 1) // 2].flip(-1).neg_()], -1)


def idct(c: Tensor, ndim: int = 2) -> Tensor:
    """The inverse of `dct`, which is also its adjoint."""
    axes, n = space(ndim), c.shape[-1]
    half = n // 2 + 1
    upper = torch.cat([torch.zeros_like(c[..., :1]), c[..., n - half + 1 :].flip(-1).neg_()], -1)
    z = torch.complex(c[..., :half], upper) * _twiddles(c, n, -1)[2][:half]
    for axis in axes[:-1]:
        *_, own, mirrored = _twiddles(c, c.shape[axis], axis)
        z = torch.addcmul(z * own, _take(z, axis, _orders(c, c.shape[axis])[2]), mirrored)
    x = torch.fft.irfftn(z, c.shape[-ndim:], axes)
    for axis in axes:
        x = _take(x, axis, _orders(c, c.shape[axis])[1])
    return x


def _take(x: Tensor, axis: int, order: Tensor) -> Tensor:
    if axis == -1:  # On the CPU, index_select is slow along the last of more than two axes.
        return x.gather(-1, order.expand(x.shape))
    return x.index_select(axis, order)


@constant
def _orders(like: Tensor, n: int) -> tuple[Tensor, Tensor, Tensor]:
    """Even samples followed by odd ones backwards; the inverse of that; and the index of frequency -k."""
    k = torch.arange(n, device=like.device)
    return torch.minimum(2 * k, 2 * (n - k) - 1), torch.where(k % 2 == 0, k // 2, n - 1 - k // 2), -k % n


@constant
def _twiddles(like: Tensor, n: int, axis: int) -> tuple[Tensor, ...]:
    """The factors of frequencies k and -k along `axis`, first for `dct` and then for `idct`."""
    k = torch.arange(n, device=like.device, dtype=widest(like))
    positive = k.clamp_max(1)
    scale = ((1 + positive) / n).sqrt()
    turn = torch.polar(torch.ones_like(k), k * (math.pi / 2 / n))
    factors = (scale / 2 / turn, scale / 2 * turn, turn / scale, -1j * positive * turn / scale)
    kind = torch.complex128 if like.dtype == torch.float64 else torch.complex64
    return tuple(factor.to(kind).view(n, *[1] * (-1 - axis)) for factor in factors)

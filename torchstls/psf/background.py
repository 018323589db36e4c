"""The noise and the background of one measured PSF, which show where it has no light."""

import itertools
import math

import torch
from torch import Tensor

from torchstls._tensors import eps, tiny
from torchstls.psf.smoothing import smooth
from torchstls.transforms.padding import extend

_MAD = 0.6745
"""The median of |z| for a standard normal z."""
_FEW = 24
"""Fewer dark taps than this cannot tell a background from the PSF itself."""


def tap_noise(psf: Tensor) -> Tensor:
    """The deviation of the noise on each tap: 0 for a model, or for a PSF that lies on exact black."""
    none, fine, level = psf.new_zeros(()), psf, smooth(psf - psf.median(), 1.2, psf.ndim)
    for axis, n in enumerate(psf.shape):
        if n >= 3:
            fine, level = fine.diff(2, axis) / math.sqrt(6), level.narrow(axis, 1, n - 2)
    if fine is psf or _is_symmetric(psf):
        return none
    # The smoothed PSF picks the dark taps, since its noise is nearly independent of the finest differences.
    dark = fine.flatten()[level.flatten().argsort(stable=True)[: (level.numel() + 1) // 2]]
    rounding = 100 * eps(psf) * psf.abs().max()
    noise = torch.maximum(_level(torch.cat([dark, -dark]))[1], rounding)
    if psf.min() < -noise:  # Light is never negative.
        if psf.median().abs() > noise:
            return noise
        # With no background the negative taps are pure noise. They also show it if it is striped.
        return psf[psf < 0].square().mean().sqrt().clamp(noise / 1.5, 4 * noise)
    stands_out = psf.max() - psf.median() > 6 * noise
    return noise if stands_out and _specks(psf, rounding) >= max(4, psf.numel() / 100) else none


def _is_symmetric(psf: Tensor) -> bool:
    odd = psf[tuple(slice(1 - n % 2, None) for n in psf.shape)]
    errors = [(taps - taps.flip(list(range(psf.ndim)))).abs().max() for taps in (psf, odd)]
    return bool(min(errors) <= 100 * eps(psf) * psf.abs().max())


def _specks(psf: Tensor, rounding: Tensor) -> int:
    """How many faint taps are brighter than those beside them. The wings of a true PSF have none."""
    low = psf.median()
    is_speck = (psf > low + rounding) & (psf < low + (psf.max() - low) / 10)
    for step in itertools.product((-1, 0, 1), repeat=psf.ndim):
        if any(step):
            is_speck &= psf > extend(psf, step, tuple(psf.shape), "zero")
    return int(is_speck.sum())


def background(psf: Tensor, noise: Tensor) -> Tensor:
    """The level far from the light. It is 0 unless it is flat and clear, since wings are no background."""
    none, quarter = psf.new_zeros(()), psf.numel() // 4
    if quarter < _FEW:
        return none
    middle, _ = centroid(psf - psf.median())
    distance = ((places(psf) - middle) / psf.new_tensor(psf.shape)).norm(dim=-1)
    taps = psf.flatten()[distance.flatten().argsort(descending=True, stable=True)]
    (level, spread), (nearer, _) = _level(taps[:quarter]), _level(taps[quarter : 2 * quarter])
    is_flat = spread <= 3 * noise + 100 * eps(psf) * level.abs() and level > nearer - level
    stands_out = psf.max() - level > 6 * spread + 1e-3 * level.abs()
    is_clear = level.abs() > 3.5 * spread / math.sqrt(quarter)
    return level if is_clear and stands_out and (is_flat or level < 0) else none


def _level(taps: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the deviation, without outliers."""
    offsets = taps - taps.median()
    kept = offsets[offsets.abs() <= 4 * offsets.abs().median() / _MAD]
    return taps.median() + kept.mean(), kept.std(correction=0)


def places(psf: Tensor) -> Tensor:
    """Each tap's offset from the stated centre, along a new last axis."""
    offsets = [torch.arange(n).to(psf) - n // 2 for n in psf.shape]
    return torch.stack(torch.meshgrid(offsets, indexing="ij"), -1)


def moments(light: Tensor) -> tuple[Tensor, Tensor]:
    """The mean offset of the light from the stated centre, and its covariance."""
    offsets, mass = places(light).flatten(0, -2), light.reshape(-1, 1) / (light.sum() + tiny(light))
    middle = (mass * offsets).sum(0)
    return middle, (offsets - middle).T @ (mass * (offsets - middle))


def centroid(psf: Tensor) -> tuple[Tensor, Tensor]:
    """The `moments` of the bright part, which noise hardly moves."""
    light = smooth(psf, 0.7, psf.ndim)
    return moments((light - light.max() / 5).relu())

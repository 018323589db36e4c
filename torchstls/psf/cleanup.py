"""From a PSF as it was measured to one that a blur can use."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchstls._arrays import as_array, to_tensor
from torchstls._tensors import Scalar, check_choice, check_weight, space
from torchstls.psf.background import background, centroid, tap_noise
from torchstls.psf.smoothing import significant
from torchstls.psf.symmetry import symmetrise
from torchstls.transforms.padding import extend
from torchstls.transforms.spectral import Fourier


@dataclass(frozen=True, eq=False)
class Cleaned:
    """The result of `clean`. The last three fields have the PSF's leading axes."""

    psf: Tensor
    """It has the given size, and the light that stands out of the noise sums to 1."""
    noise: Tensor
    """The deviation of the noise on each tap of `psf`."""
    background: Tensor
    """What was taken from each tap, in the given units."""
    shift: Tensor
    """How many pixels the PSF was moved along each axis of space, which is the last axis here."""


def clean(psf: Any, *, ndim: int = 2, frames: bool = False, recenter: bool = False) -> Cleaned:
    """Take away a PSF's background, measure its noise, and scale it. An exact PSF is only scaled.

    Args:
        psf: A tensor or array in any units. Each PSF along its leading axes is treated by itself.
        frames: The first axis holds several measurements, which are aligned with the first and averaged.
        recenter: Move the PSF's bright part to the centre, by whole pixels.

    >>> raw = 100 + 5000 * ts.psf.gaussian(2.0, 63) + torch.randn(63, 63)
    >>> clean(raw).background.round()
    tensor(100.)
    """
    taps = as_psf(psf, ndim, frames)
    size, parts = taps.shape[-ndim:], []
    for one in taps.reshape(-1, *size):
        noise = tap_noise(one)
        level = background(one, noise)
        one = one - level
        shift = -centroid(one)[0].round().long() * recenter
        flux = flux_of(significant(one, noise) if noise > 0 and one.min() < 0 else one, ndim)
        parts.append((moved(one, shift) / flux, noise / flux.sum(), level, shift))
    return Cleaned(
        *(torch.stack(part).reshape(taps.shape[:-ndim] + part[0].shape) for part in zip(*parts, strict=True))
    )


def denoise(psf: Any, noise: Scalar | None = None, *, ndim: int = 2) -> Tensor:
    """A PSF with no background, freed of its noise: it keeps its size, is non-negative and sums to 1.

    Mirror images that differ by no more than the noise are averaged. Then each part is smoothed just enough
    to stand out of the noise, so that a bright core stays sharp, a faint halo stays, and the rest goes black.
    `noise` is the deviation on each tap; by default it is measured.

    >>> true = ts.psf.gaussian(1.5, 25)
    >>> noisy = true + 0.005 * torch.randn(25, 25)
    >>> bool((denoise(noisy) - true).norm() < (noisy - true).norm() / 2)
    True
    """
    taps = as_psf(psf, ndim)
    stack = taps.reshape(-1, *taps.shape[-ndim:])
    if noise is None:
        levels = torch.stack([tap_noise(one) for one in stack])
    else:
        levels = torch.as_tensor(check_weight("noise", noise)).to(taps).expand(taps.shape[:-ndim]).flatten()
    light = torch.stack([significant(*pair) for pair in map(symmetrise, stack, levels)]).relu().view_as(taps)
    return light / flux_of(light, ndim)


def as_psf(psf: Any, ndim: int, frames: bool = False) -> Tensor:
    """A checked tensor of `psf`, with any frames averaged."""
    check_choice("ndim", ndim, (1, 2, 3))
    taps = to_tensor(as_array(psf, "PSF", ndim + frames))
    if not taps.isfinite().all():
        raise ValueError("the PSF has NaN or infinite taps; replace them, for instance by its background")
    if not frames:
        return taps
    stacks = taps.reshape(len(taps), -1, *taps.shape[-ndim:]).unbind(1)
    return torch.stack([_aligned_mean(stack) for stack in stacks]).view(taps.shape[1:])


def _aligned_mean(frames: Tensor) -> Tensor:
    """The mean of the frames of one PSF, each moved by whole pixels to where it is most like the first."""
    size = frames.shape[1:]
    levels = frames.flatten(1).median(1).values.view(-1, *[1] * len(size))
    light, fourier = frames - levels, Fourier(size)
    spectra = fourier.forward(light)
    peaks = fourier.taps(spectra[0] * spectra.conj()).flatten(1).argmax(1)
    shifts = torch.stack(torch.unravel_index(peaks, size), -1).cpu() - torch.tensor(size) // 2
    return (torch.stack(list(map(moved, light, shifts))) + levels).mean(0)


def moved(psf: Tensor, shift: Tensor) -> Tensor:
    return extend(psf, tuple(shift.tolist()), tuple(psf.shape), "zero")


def flux_of(psf: Tensor, ndim: int) -> Tensor:
    flux = psf.sum(space(ndim), keepdim=True)
    if not (flux > 1e-6 * psf.abs().sum(space(ndim), keepdim=True)).all():
        raise ValueError("the PSF has no light: its taps must have a positive sum above any background")
    return flux

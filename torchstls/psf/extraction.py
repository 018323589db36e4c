"""A PSF from the stars or the beads in an image."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstls._arrays import as_array, to_tensor
from torchstls._tensors import Shape, check_choice, check_count, no_autocast, space, tiny
from torchstls.psf.background import background
from torchstls.psf.moments import offsets
from torchstls.psf.neighbours import without_neighbours
from torchstls.psf.noise import MAD
from torchstls.psf.prepare import unit_of
from torchstls.psf.smoothing import significant
from torchstls.psf.sources import Sources, find
from torchstls.psf.statistics import each, median, rounding, summed
from torchstls.psf.support import resized

_SMALLEST = 5
"""Fewer taps than this along an axis cannot hold the core of a sampled PSF."""
_LOBES = 4
"""Lanczos interpolation with this many lobes passes 70 % of the band to within 1 %."""
_SKY = 1 / 4
"""The margin around the PSF that shows each source's sky, as a share of its size."""
_VARIATION = 0.05
"""A typical source errs by this share of its light, through photon noise and its place in the field."""
_BIWEIGHT = 4.685
"""Tukey's weight with this cut, in deviations, is 95 % efficient on normal noise."""
_ROUNDS = 3
"""Rounds of reweighting. From the median, more change nothing."""
_PRIOR = (1e-6, 1e3)
"""The range of the harmonics' prior variance, over the mean's, in which float32 can solve for them."""
_UNLIKE = 0.25
"""Sources that typically differ from their mean by this share of its norm are no images of one PSF."""


def extract(image: Any, size: int | Sequence[int], *, ndim: int = 2, mask: Any = None) -> Tensor:
    """The PSF that the stars or beads in `image` show. It is non-negative, sums to 1, and is centred.

    Sources that are saturated, crowded, extended, one pixel wide or at the edge are left out. The rest are
    aligned below a pixel and averaged, without whatever only few of them have.

    Args:
        image: A tensor or array in any units, on any smooth background. Each image along the axes before the
            last `ndim` gives its own PSF.
        size: The PSF's taps, or those along each axis: at least four times its full width at half maximum.
        mask: True at bad pixels. Those that are NaN, infinite or masked in a NumPy array are bad anyway.

    >>> sky = torch.zeros(128, 128)
    >>> sky[20::30, 20::30] = 5000
    >>> image = 100 + ts.ZeroBlur(ts.psf.gaussian(1.5))(sky) + torch.randn(128, 128)
    >>> bool((extract(image, 15) - ts.psf.gaussian(1.5, 15)).abs().max() < 1e-3)
    True
    """
    check_choice("ndim", ndim, (1, 2, 3))
    pixels = to_tensor(as_array(image, "image", ndim))
    shape = tuple(check_count("size", n) for n in (size if isinstance(size, Sequence) else [size] * ndim))
    if len(shape) != ndim or min(shape) < _SMALLEST:
        raise ValueError(
            f"size must be one number or {ndim}, as ndim is, each at least {_SMALLEST}, not {size}"
        )
    if any(k > n for k, n in zip(shape, pixels.shape[-ndim:], strict=True)):
        raise ValueError(
            f"a PSF of size {shape} is larger than the image, which ends in {tuple(pixels.shape[-ndim:])}"
        )
    bad = ~pixels.isfinite()
    for given in (mask, np.ma.getmask(image) if isinstance(image, np.ma.MaskedArray) else None):
        if given is not None:
            flags = to_tensor(as_array(given, "mask", 0)).to(pixels.device) != 0
            if flags.ndim > bad.ndim or any(
                n not in (1, m) for n, m in zip(flags.shape[::-1], bad.shape[::-1], strict=False)
            ):
                raise ValueError(f"the mask has shape {tuple(flags.shape)}, but the image {tuple(bad.shape)}")
            bad = bad | flags
    stack = pixels.masked_fill(bad, torch.nan).reshape(-1, *pixels.shape[-ndim:])
    with no_autocast(stack):
        psfs = list(map(_extract, stack / unit_of(stack.nan_to_num(0)), itertools.repeat(shape)))
    return torch.stack(psfs).view(*pixels.shape[:-ndim], *shape)


def _extract(image: Tensor, size: Shape) -> Tensor:
    frame = tuple(n + 2 * (_LOBES + math.ceil(_SKY * n)) for n in size)
    inner = tuple(n - 2 * _LOBES for n in frame)
    sources = find(image, size, frame)
    mean, noise = _combined(resized(_aligned(sources), inner), sources)
    light = without_neighbours(mean - background(mean, noise, certain=True), noise)
    psf = resized(significant(light, noise), size)
    return (psf / summed(psf))[0]


def _aligned(sources: Sources) -> Tensor:
    """The stamps with flux 1, moved to their centres. A tap is NaN if it leans on an unknown one."""
    stamps = sources.stamps / sources.flux
    unknown, stamps = stamps.isnan().to(stamps), stamps.nan_to_num(0)
    for axis in reversed(space(stamps.ndim - 1)):
        n = stamps.shape[-1]
        apart = offsets(stamps, n, -2) - offsets(stamps, n) - sources.centre[:, axis, None, None]
        kernel = torch.sinc(apart) * torch.sinc(apart / _LOBES) * (apart.abs() < _LOBES)
        kernel = kernel / (kernel.sum(1, keepdim=True) + tiny(kernel))
        stamps, unknown = (
            (x.reshape(len(x), -1, n) @ weights).view(x.shape).movedim(-1, 1)
            for x, weights in ((stamps, kernel), (unknown, kernel.abs()))
        )
    return stamps.masked_fill(unknown > _VARIATION, torch.nan)


def _combined(stamps: Tensor, sources: Sources) -> tuple[Tensor, Tensor]:
    """The robust mean (1, *size) of aligned stamps, free of aliasing; and the deviation of its noise.

    Where pixels are coarse, interpolation errs by a periodic function of the move, which vanishes at whole
    pixels. Each tap is therefore regressed on its first harmonic, and taken at zero.
    """
    known, values = ~stamps.isnan().flatten(1), stamps.nan_to_num(0).flatten(1)
    mean = stamps.flatten(1).nanmedian(0).values.nan_to_num(0)
    unit = mean.max()
    values, mean = values / unit, mean / unit
    # The brightest counts as the second does, or it would outvote the rest.
    flux = sources.flux.view(-1, 1)
    flux = flux.minimum(flux.topk(min(2, len(flux)), 0).values[-1])
    noise = (sources.noise.view(-1, 1) / flux / unit).maximum(rounding(mean.max()))
    variation = _VARIATION**2 * flux.median() / flux  # Photon noise falls with the flux.
    phase = 2 * math.pi * sources.centre
    design = torch.cat([torch.ones_like(noise), phase.sin(), 1 - phase.cos()], 1)
    # A Gaussian of this width has this amplitude at the Nyquist frequency.
    aliasing = torch.exp(-((math.pi * sources.width.median(0).values) ** 2) / 2).repeat(2)
    products = (design[:, :, None] * design[:, None]).flatten(1)

    residual, error = values - mean, noise.median() ** 2
    for _ in range(_ROUNDS):
        variance = noise**2 + variation * mean**2
        score = residual.abs() * (variance + error).rsqrt()
        # A tap on which all the sources disagree more than expected must not lose them all.
        scale = (score.masked_fill(~known, torch.nan).nanmedian(0).values / MAD).nan_to_num(1).clamp_min(1)
        weight = known * (1 - (score / (_BIWEIGHT * scale)) ** 2).relu() ** 2 / variance
        total = weight.sum(0)
        error = 1 / (total + tiny(total))  # The variance of the mean.
        weight = weight * error
        # The prior on the harmonics keeps them from adding noise where there is no aliasing.
        prior = 1 / ((mean[:, None] * aliasing) ** 2 * total[:, None]).clamp(*_PRIOR)
        ridge = torch.cat([(total == 0).to(prior)[:, None], prior], 1)
        gram = (weight.T @ products).unflatten(1, (design.shape[1], -1)) + ridge.diag_embed()
        fit = torch.linalg.solve(gram, (weight * values).T @ design)
        mean, residual = fit[:, 0], values - design @ fit.T

    core = known & (mean > mean.max() / 10)
    if ((residual * core).norm(dim=1) / (mean * core).norm(dim=1)).nanmedian() > _UNLIKE:
        raise ValueError("the image has no stars or beads that show its PSF: its peaks are not alike")
    mean = mean.view(1, *stamps.shape[1:])
    return mean, each(median(total[None], total[None] > 0).rsqrt(), mean)

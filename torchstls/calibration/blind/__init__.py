"""A PSF for an image that comes with none: from its stars or beads, or else from its edges."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchstls._tensors import Shape
from torchstls.calibration.blind.photographs import from_edges
from torchstls.calibration.choose.select import POINTS
from torchstls.calibration.inputs import Batch, Pixels, rows
from torchstls.calibration.measure.patches import patches
from torchstls.calibration.measure.sample import Patches, cleaned
from torchstls.calibration.measure.statistics import Statistics
from torchstls.calibration.settings import Settings
from torchstls.psf.extraction import of_field
from torchstls.psf.models import gaussian
from torchstls.psf.support import resized
from torchstls.transforms.colour import luminance
from torchstls.transforms.encoding import usual_white

_LARGEST = 201
"""Unless `psf_size` says otherwise, a PSF's frame is at most this, and a quarter of the image."""
_PATCH = {1: 2**16, 2: 768, 3: 192}
"""By the number of axes: about the side of the part of a large image in which the PSF is sought."""
_SMALLEST_IMAGE = 32
"""A narrower image has too few edges."""
_FINEST = 0.7
"""Until the PSF is known, a defect is whatever is narrower than a Gaussian of this deviation."""
_NEAR_WHITE = 0.03
"""Pixels count as clipped within this share of the range below the clipping level, as in a JPEG."""
_SEARCHED = 2**20
"""About how many pixels are searched at once."""


class Found(NamedTuple):
    psf: Tensor
    """(samples, *size), in a frame that depends only on the image's size and the settings."""
    is_measured: Tensor
    """It comes from stars or beads."""
    is_shake: Tensor
    """It is a shake, whose taps and encoding have been fitted together. Neither is to be chosen again."""
    is_srgb: Tensor


def find(batch: Batch, statistics: Statistics, settings: Settings, network: nn.Module | None) -> Found:
    largest = settings.psf_size or _LARGEST
    frame = tuple((min(largest, n) - 1) | 1 for n in batch.size)
    # With more room than a quarter, the PSF would take on the scene.
    searched = min(*frame[-2:], max(min(batch.size[-2:]) // 4, 5) | 1)
    side = tuple(max(3 * searched // 2, _PATCH[settings.ndim] // 3) for _ in frame)
    most = max(_SEARCHED // math.prod(batch.size), 1) if settings.ndim == 2 else 1
    found = []
    for first in range(0, len(batch.image), most):
        samples = range(len(batch.image))[first : first + most]
        own = Statistics(*(x[first : first + most] for x in statistics))
        pixels = patches(batch, samples, side, most=1)[0]
        found.append(_of_some(pixels, own, frame, searched, settings, network))
    return Found(*map(torch.cat, zip(*found, strict=True)))


def _of_some(
    pixels: Pixels,
    statistics: Statistics,
    frame: Shape,
    searched: int,
    settings: Settings,
    network: nn.Module | None,
) -> Found:
    finest = gaussian(pixels.values.new_full((len(pixels.values),), _FINEST), 5, ndim=settings.ndim)
    grey = _grey(pixels, statistics, finest, settings.defects)
    point = resized(finest.new_ones((1,) * settings.ndim), frame)
    psf = point.expand(len(finest), *frame).clone()
    is_measured = torch.zeros_like(statistics.is_finite)
    is_shake, is_srgb = is_measured.clone(), is_measured.clone()

    has_points = (grey.skewness() > POINTS) | (settings.ndim != 2)
    has_edges = grey.x.flatten(1).amin(1) < grey.x.flatten(1).amax(1)
    photographs = []
    for k, (points, edges) in enumerate(torch.stack([has_points, has_edges], 1).tolist()):
        if points and (measured := _of_points(grey, k, frame, settings)) is not None:
            psf[k] = resized(measured, frame)
            is_measured[k] = True
        elif min(size := grey.x.shape[-2:]) < _SMALLEST_IMAGE:
            raise ValueError(f"an image of {tuple(size)} pixels is too small to show its PSF; give one")
        elif edges:
            photographs.append(k)

    if photographs:
        index = rows(photographs, psf.device)
        white = usual_white(statistics.top)[index]
        found, is_shake[index], is_srgb[index] = from_edges(
            grey.of(index), finest[index], white, searched, settings, network
        )
        psf[index] = resized(found, frame)
    return Found(psf, is_measured, is_shake, is_srgb)


def _grey(pixels: Pixels, statistics: Statistics, finest: Tensor, defects: bool) -> Patches:
    """The luminance, in which a JPEG shows its step. A pixel is not usable if most of them are clipped."""
    values, valid, _ = pixels
    high = statistics.saturation.nan_to_num().view(len(values), 1, -1, *[1] * (values.ndim - 3))
    low = values.amin(tuple(range(1, values.ndim)), keepdim=True)
    is_clipped = (values >= torch.lerp(low, high, 1 - _NEAR_WHITE)).to(values).mean(2, True) > 0.5
    unclipped = statistics._replace(
        quantum=statistics.quantum[:, :1],
        fill_value=statistics.fill_value[:, :1],
        saturation=torch.full_like(statistics.saturation[:, :1], torch.inf),
    )
    one_channel = Pixels(luminance(values, values.ndim - 3), valid.all(2, True), None)
    grey = cleaned(one_channel, unclipped, finest, defects)
    return grey._replace(usable=grey.usable & ~is_clipped)


def _of_points(grey: Patches, k: int, frame: Shape, settings: Settings) -> Tensor | None:
    """The PSF of sample `k`'s stars or beads. A picture with too few has none, and its edges are tried."""
    field = grey.x[k, 0, 0].masked_fill(~grey.usable[k, 0, 0], torch.nan)
    try:
        return of_field(field, frame if settings.psf_size else None, strict=settings.ndim == 2)
    except ValueError as error:
        if settings.ndim == 2:
            return None
        raise ValueError(
            f"with ndim={settings.ndim} the PSF can only come from points, but {error}"
        ) from None

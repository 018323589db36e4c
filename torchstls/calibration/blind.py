"""A PSF for an image that comes with none: from its stars or beads, or else from its edges."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchstls.calibration.contest import Contest, likeness
from torchstls.calibration.inputs import Batch, Pixels
from torchstls.calibration.measure.patches import patches
from torchstls.calibration.measure.sample import cleaned
from torchstls.calibration.measure.statistics import Statistics
from torchstls.calibration.settings import Settings
from torchstls.psf.extraction import of_field
from torchstls.psf.models import gaussian
from torchstls.psf.support import resized
from torchstls.solvers.deblur_net import DeblurNet
from torchstls.solvers.variational_em.blind import refined
from torchstls.transforms.encoding import usual_white

_LARGEST = 127
"""Unless `psf_size` says otherwise, a PSF spans at most this, and a fifth of the image."""
_PATCH = {1: 2**16, 2: 768, 3: 192}
"""By the number of axes: about the side of the part of a large image in which the PSF is sought."""
_SMALLEST_IMAGE = 32
"""A narrower image has too few edges."""
_FINEST = 0.7
"""Until the PSF is known, a defect is whatever is narrower than a Gaussian of this deviation."""
_NEAR_WHITE = 0.03
"""Pixels within this share of the range below the clipping level count as clipped, as they may be in a
JPEG."""
_ROUNDS = {"fast": 2, "normal": 6, "best": 15}
"""Of the network, on the PSF that the score chose."""
_FINAL = ("sharp", "mild", "line")
"""The network does not refine these kinds. It would cost a line up to 4 dB."""
_SAME = 0.975
"""A simple shape stays if its refined form correlates this well with it, which gains true disks up to 4 dB.
Refining the others gains 0.6 dB."""


class Found(NamedTuple):
    psf: Tensor
    """(parts, *size), in a frame that depends only on the image's size and the settings."""
    is_measured: Tensor
    """It comes from stars or beads."""


def find(batch: Batch, statistics: Statistics, settings: Settings, network: nn.Module | None) -> Found:
    """One image at a time, since each has its own sizes."""
    largest = settings.psf_size or min(_LARGEST, max(min(batch.size[-2:]) // 5, 5))
    size = tuple((min(largest, n) - 1) | 1 for n in batch.size)
    found = [
        _of_one(batch, k, Statistics(*(x[k : k + 1] for x in statistics)), size, settings, network)
        for k in range(len(batch.image))
    ]
    frame = size if settings.psf_size else tuple(min(_LARGEST, n - 1 | 1) for n in batch.size)
    psf = torch.stack([resized(one, frame) for one, _ in found])
    is_measured = torch.tensor([measured for _, measured in found], device=psf.device)
    return Found(psf, is_measured)


def _of_one(
    batch: Batch,
    part: int,
    statistics: Statistics,
    size: tuple[int, ...],
    settings: Settings,
    network: nn.Module | None,
) -> tuple[Tensor, bool]:
    ndim = settings.ndim
    (values, seen, _), _ = patches(batch, [part], tuple(max(2 * k, _PATCH[ndim] // 3) for k in size), most=1)
    high, low = statistics.saturation.view(1, 1, -1, *[1] * ndim), values.amin()
    clipped = (values >= torch.lerp(low, high.nan_to_num(), 1 - _NEAR_WHITE)).to(values).mean(2, True) > 0.5
    grey = Pixels(values.mean(2, True), seen.all(2, True), None)
    unclipped = statistics._replace(
        quantum=statistics.quantum[:, :1] / values.shape[2],
        fill_value=statistics.fill_value[:, :1],
        saturation=torch.full_like(statistics.saturation[:, :1], torch.inf),
    )
    finest = gaussian(values.new_tensor(_FINEST), 5, ndim=ndim)[None]
    sample = cleaned(grey, unclipped, finest, settings.defects)
    x, usable = sample.x[0, 0, 0], (sample.usable & ~clipped)[0, 0, 0]
    if ndim != 2 or sample.skewness() > 3:
        try:
            given = size if settings.psf_size else None
            return of_field(x.masked_fill(~usable, torch.nan), given, strict=ndim == 2), True
        except ValueError as error:
            if ndim != 2:
                raise ValueError(f"with ndim={ndim} the PSF can only come from points, but {error}") from None
    if min(x.shape) < _SMALLEST_IMAGE:
        raise ValueError(f"an image of {tuple(x.shape)} pixels is too small to show its PSF; give one")
    if x.min() == x.max():
        return x.new_ones(1, 1), False
    largest = min(*size, max(min(x.shape) // 4, 5) | 1)  # With more room, the PSF would take on the scene.
    sample = sample._replace(usable=usable[None, None, None])
    contest = Contest(sample, finest, usual_white(statistics.top), settings.encodings, largest)
    kind, psf, image = contest.winner()
    if kind in _FINAL:
        return psf, False
    network = network if isinstance(network, DeblurNet) else DeblurNet().to(x.device)
    free = refined(image, psf, network, _ROUNDS[settings.effort], largest)
    frame = (largest, largest)
    is_confirmed = kind != "found" and likeness(resized(free, frame)[None], resized(psf, frame)) > _SAME
    return psf if is_confirmed else free, False

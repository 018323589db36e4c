"""From an image and a rough PSF to a `Calibration`."""

import math
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn

from torchstls._arrays import working_type
from torchstls._tensors import Shape, no_autocast, space
from torchstls.calibration import notices, survey
from torchstls.calibration.estimate import Estimation, Group
from torchstls.calibration.inputs import Batch
from torchstls.calibration.record import Calibration, Estimates
from torchstls.calibration.settings import Settings
from torchstls.calibration.stated import batch_of
from torchstls.psf.cleanup import NO_LIGHT, NOT_FINITE, as_psf
from torchstls.psf.prepare import Prepared, prepare
from torchstls.psf.resampling import resample
from torchstls.psf.support import resized

_RUNGS = {1: 65, 2: 33, 3: 17}
"""A PSF's frame is cut down to this size, or to one of half as large again, and so on. With so few sizes most
PSFs of a batch share one, and yet none depends on the others."""
_MARGIN = 6
"""The taps that a frame keeps beside the light."""
_SAMPLED = 2**21
"""About how many values are calibrated at once."""


def given_psf(psf: Any, settings: Settings) -> Tensor:
    """The user's PSF on the image's pixels."""
    taps = as_psf(psf, settings.ndim, settings.psf_frames, tracked=True)
    return (
        taps if settings.psf_sampling is None else resample(taps, settings.psf_sampling, ndim=settings.ndim)
    )


@torch.no_grad()
def calibrate(image: Any, psf: Any, mask: Any, settings: Settings, network: nn.Module | None) -> Calibration:
    taps = given_psf(psf, settings)
    batch = batch_of(image, mask, settings, tuple(taps.shape[: -settings.ndim]))
    return calibrate_batch(batch, taps, settings, network)


@torch.no_grad()
def calibrate_batch(batch: Batch, taps: Tensor, settings: Settings, network: nn.Module | None) -> Calibration:
    ndim, raw = settings.ndim, taps.to(batch.device, working_type(batch.image))
    raw = raw.expand(*batch.shape, *taps.shape[-ndim:]).reshape(-1, *taps.shape[-ndim:])
    with no_autocast(raw):
        census, psf_noise = survey.census(batch), batch.each("psf_noise", settings.psf_noise, raw)
        prepared = prepare(raw, psf_noise, settings.recenter)
        trusted = torch.zeros_like(prepared.lit) if psf_noise is None else psf_noise == 0
        found, groups = {}, _groups(batch, raw, census, prepared)
        for size, parts in groups:
            index = torch.tensor(parts, device=raw.device)
            own = Prepared(*(x[index] for x in prepared)), survey.Census(*(x[index] for x in census))
            found[parts[0]] = Estimation(
                Group(batch, parts, size, *own, trusted[index]), settings, network
            ).run()
    return joined(batch, groups, found, tuple(taps.shape))


def _groups(
    batch: Batch, raw: Tensor, census: survey.Census, prepared: Prepared
) -> list[tuple[Shape, list[int]]]:
    """Refuse what cannot be restored, and gather parts whose PSFs have one size. This reads once."""
    ndim = raw.ndim - 1
    flags = [
        census.finite,
        census.any_seen,
        raw.isfinite().all(space(ndim)),
        prepared.lit,
        prepared.off_centre,
    ]
    rows = torch.cat([torch.stack(flags, 1), prepared.extent, prepared.offset.round().long()], 1).tolist()
    by_size, warned = defaultdict(list), set()
    for k, (finite, any_seen, taps_finite, lit, off_centre, *numbers) in enumerate(rows):
        if not lit:
            raise ValueError(NO_LIGHT if taps_finite else NOT_FINITE)
        if not finite:
            raise ValueError(
                "the image has NaN or infinite pixels; to have them filled in, pass mask=~image.isfinite()"
            )
        if not any_seen:
            raise ValueError("the mask hides every pixel of an image; it is true at the bad pixels only")
        if off_centre and (offset := tuple(numbers[ndim:])) not in warned:
            warned.add(offset)
            notices.warn(
                f"the PSF's light lies {offset} pixels from its centre, so the result moves the other way; "
                "recenter=True (--recenter) keeps the picture in place",
                stacklevel=7,
            )
        rungs = (_rung(extent + _MARGIN, _RUNGS[ndim]) for extent in numbers[:ndim])
        by_size[tuple(map(min, rungs, raw.shape[1:]))].append(k)
    most = max(_SAMPLED // math.prod(batch.image.shape[1:]), 1)
    return [
        (size, parts[at : at + most]) for size, parts in by_size.items() for at in range(0, len(parts), most)
    ]


def _rung(extent: int, size: int) -> int:
    return size if size >= extent else _rung(extent, size // 4 * 6 + 1)


def joined(batch: Batch, groups: list[tuple[Shape, list[int]]], found: Any, psf_shape: Shape) -> Calibration:
    order = [k for _, parts in groups for k in parts]
    pieces = [found[parts[0]][0] for _, parts in groups]
    choices = [choice for _, parts in groups for choice in found[parts[0]][1]]
    size = tuple(map(max, *(piece.psf.shape[1:] for piece in pieces), pieces[0].psf.shape[1:]))
    pieces = [piece._replace(psf=resized(piece.psf, size)) for piece in pieces]
    back = sorted(range(len(order)), key=order.__getitem__)
    estimates = Estimates(*map(torch.cat, zip(*pieces, strict=True))).of(back)
    return Calibration(estimates, tuple(choices[k] for k in back), batch.shape, psf_shape, batch.lead)

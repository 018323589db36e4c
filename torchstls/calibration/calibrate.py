"""From an image and a rough PSF to a `Calibration`."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchstls._arrays import working_type
from torchstls._tensors import Shape, no_autocast, tiny
from torchstls.calibration import blind, notices
from torchstls.calibration.choose import choose
from torchstls.calibration.group import Group, Measured
from torchstls.calibration.inputs import Batch, rows
from torchstls.calibration.measure.stated import batch_of, stated_saturation
from torchstls.calibration.measure.statistics import Statistics, statistics_of
from torchstls.calibration.outcome import recorded
from torchstls.calibration.overrides import with_weight
from torchstls.calibration.record import Calibration, Numbers, Selection
from torchstls.calibration.settings import Settings
from torchstls.operators.varying import equivalent
from torchstls.psf.cleanup import as_psf, fault_of
from torchstls.psf.cleanup.prepare import Prepared, prepare
from torchstls.psf.resampling import resample
from torchstls.psf.support import moved

_RUNGS = {1: 65, 2: 33, 3: 17}
"""A PSF's frame is cut down to this size, or to one of half as large again, and so on. With so few sizes most
PSFs of a batch share one, and yet none depends on the others."""
_MARGIN = 6
"""The taps that a frame keeps beside the light."""
_SAMPLED = 2**21
"""About how many values are calibrated at once."""


def given_psf(psf: Any, settings: Settings) -> Tensor | None:
    """The user's PSF on the image's pixels. The axes of a grid go just before those of space."""
    if psf is None:
        unused = [
            name
            for name in ("psf_frames", "psf_sampling", "psf_grid", "psf_noise")
            if _is_set(settings, name)
        ]
        if unused:
            raise ValueError(f"{unused[0]} describes a PSF, but none is given")
        return None
    if settings.psf_size is not None:
        raise ValueError("psf_size bounds a PSF that is to be found; leave out one of the two")
    taps = as_psf(psf, settings.ndim, settings.psf_frames, tracked=True)
    if settings.psf_grid and taps.ndim < 4:
        raise ValueError(f"with psf_grid=True the PSF is (rows, columns, h, w), not {tuple(taps.shape)}")
    taps = taps.movedim((0, 1), (-4, -3)) if settings.psf_grid else taps
    return (
        taps if settings.psf_sampling is None else resample(taps, settings.psf_sampling, ndim=settings.ndim)
    )


def _is_set(settings: Settings, name: str) -> bool:
    return getattr(settings, name) is not getattr(Settings, name)


def shape_of(taps: Tensor | None, settings: Settings) -> Shape:
    """Without the axes of a grid. A PSF that is yet to be found has one tap."""
    if taps is None:
        return (1,) * settings.ndim
    return (*taps.shape[:-4], *taps.shape[-2:]) if settings.psf_grid else tuple(taps.shape)


@torch.no_grad()
def calibrate(image: Any, psf: Any, mask: Any, settings: Settings, network: nn.Module | None) -> Calibration:
    taps = given_psf(psf, settings)
    batch = batch_of(image, mask, settings, shape_of(taps, settings)[: -settings.ndim])
    return calibrate_batch(batch, taps, settings, network)


@torch.no_grad()
def calibrate_batch(
    batch: Batch, taps: Tensor | None, settings: Settings, network: nn.Module | None
) -> Calibration:
    like = torch.empty(0, dtype=working_type(batch.image), device=batch.device)
    with no_autocast(like):
        statistics = statistics_of(batch)
        statistics = statistics._replace(saturation=stated_saturation(statistics.saturation, batch, settings))
        psf_noise = batch.each("psf_noise", settings.psf_noise, like)
        is_trusted = torch.zeros_like(statistics.is_finite) if psf_noise is None else psf_noise == 0
        grid = None
        is_shake = is_srgb = torch.zeros_like(is_trusted)
        if taps is None:
            _check_images(*torch.stack([statistics.is_finite, statistics.has_pixels]).all(1).tolist())
            raw, is_trusted, is_shake, is_srgb = blind.find(batch, statistics, settings, network)
            prepared = prepare(raw, raw.new_zeros(len(raw)), recenter=False, wait=True)
            prepared = prepared._replace(off_centre=torch.zeros_like(is_trusted))
        else:
            own = taps.shape[-settings.ndim - 2 * settings.psf_grid :]
            raw = taps.to(like).expand(*batch.shape, *own).reshape(-1, *own)
            if settings.psf_grid:
                prepared, grid = _prepared_grid(raw, psf_noise, settings.recenter)
            else:
                prepared = prepare(raw, psf_noise, settings.recenter, wait=True)

        found = []
        for size, samples in _groups(batch, raw, statistics, prepared):
            index = rows(samples, raw.device)
            described = Prepared(*(x[index] for x in prepared)), Statistics(*(x[index] for x in statistics))
            cells = None if grid is None else grid[index]
            trust = is_trusted[index], is_shake[index], is_srgb[index]
            group = Group(batch, samples, size, *described, *trust, taps is None, cells)
            measured = Measured(group, settings)
            found.append((samples, *recorded(measured, choose(measured, network))))
        return with_weight(joined(batch, found, shape_of(taps, settings)), batch, settings)


def _prepared_grid(raw: Tensor, noise: Tensor | None, recenter: bool) -> tuple[Prepared, Tensor]:
    """What holds for the PSFs of grids (samples, rows, columns, h, w) together; and each of them cleaned."""
    count = raw.shape[1] * raw.shape[2]
    flat = prepare(raw.flatten(0, 2), None if noise is None else noise.repeat_interleave(count), recenter)
    cells = Prepared(*(x.unflatten(0, (-1, count)) for x in flat))
    # How the PSFs lie to each other is part of the blur, so they all move alike.
    shift = cells.shift.sort(1).values[:, (count - 1) // 2]
    back = shift[:, None] - cells.shift
    grid, middle = (
        moved(flat.psf, back.flatten(0, 1)).view_as(raw),
        Prepared(*(x[:, count // 2] for x in cells)),
    )
    grid = grid / grid.sum((-2, -1), keepdim=True).clamp_min(tiny(grid))
    together = {
        "shift": shift,
        "extent": (cells.extent + 2 * back.abs()).amax(1),
        "lit": cells.lit.all(1),
        "off_centre": cells.off_centre.all(1),
    }
    return middle._replace(psf=equivalent(grid), **together), grid


def _check_images(finite: bool, has_pixels: bool) -> None:
    if not finite:
        raise ValueError(
            "the image has NaN or infinite pixels; to have them filled in, pass mask=~image.isfinite()"
        )
    if not has_pixels:
        raise ValueError("the mask hides every pixel of an image; it is true at the bad pixels only")


def _groups(
    batch: Batch, raw: Tensor, statistics: Statistics, prepared: Prepared
) -> list[tuple[Shape, list[int]]]:
    """Refuse what cannot be restored, and gather samples whose PSFs have one size. This reads once."""
    ndim = len(batch.size)
    flags = [statistics.is_finite, statistics.has_pixels, prepared.lit, prepared.off_centre]
    table = torch.cat([torch.stack(flags, 1), prepared.extent, prepared.offset.round().long()], 1).tolist()
    by_size, warned = defaultdict(list), set()
    for k, (finite, has_pixels, lit, off_centre, *numbers) in enumerate(table):
        if not lit:
            raise ValueError(fault_of(raw[k]))
        _check_images(finite, has_pixels)
        if off_centre and (offset := tuple(numbers[ndim:])) not in warned:
            warned.add(offset)
            notices.warn(
                f"the PSF's light lies {offset} pixels from its centre, so the result moves the other way; "
                "recenter=True (--recenter) keeps the picture in place",
            )
        rungs = (_rung(extent + _MARGIN, _RUNGS[ndim]) for extent in numbers[:ndim])
        by_size[tuple(map(min, rungs, raw.shape[-ndim:]))].append(k)
    most = max(_SAMPLED // math.prod(batch.image.shape[1:]), 1)
    return [
        (size, samples[at : at + most])
        for size, samples in by_size.items()
        for at in range(0, len(samples), most)
    ]


def _rung(extent: int, size: int) -> int:
    return size if size >= extent else _rung(extent, size // 4 * 6 + 1)


def joined(
    batch: Batch, found: Sequence[tuple[Sequence[int], Numbers, Sequence[Selection]]], psf_shape: Shape
) -> Calibration:
    """From what was found for some samples at a time, in any order."""
    order = [k for samples, _, _ in found for k in samples]
    selections = [selection for _, _, some in found for selection in some]
    back = sorted(range(len(order)), key=order.__getitem__)
    numbers = Numbers.cat([some for _, some, _ in found]).of(back)
    return Calibration(numbers, tuple(selections[k] for k in back), batch.shape, psf_shape, batch.lead)

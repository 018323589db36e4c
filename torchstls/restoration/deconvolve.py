"""Deconvolve a batch of any size, in pieces of a bounded size."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchstls._arrays import Array, device_of, working_type
from torchstls._tensors import Shape, no_autocast
from torchstls.restoration import tiles
from torchstls.restoration.calibration import Calibration, Estimate
from torchstls.restoration.inputs import Batch
from torchstls.restoration.solve import Bounds, Method


def deconvolve(
    image: Any,
    calibration: Calibration,
    *,
    boundary: str = "unknown",
    bounds: Bounds | None = None,
    mask: Any = None,
    fused: bool = False,
) -> Tensor:
    """Restore the image that was calibrated, or any window of it. The arguments are those of `restore`."""
    ndim, device = len(calibration.size), device_of(image)
    batch = Batch.of(image, mask, ndim, calibration.psf_shape[:-ndim])
    size = tuple(batch.image.shape[-ndim - 1 :])
    result = torch.empty(len(calibration.estimates), *size, dtype=working_type(batch.image), device=device)
    method = Method(
        boundary, (None, None) if bounds is None else (bounds[0], bounds[1]), calibration.learned, fused
    )
    # On a CPU, one image at a time stays in the cache.
    most = 1 if result.is_cpu else max(8 * tiles.PIXELS // math.prod(size), 1)
    for taps, group in _groups(calibration.estimates, most):
        images, masks = zip(*map(batch.part, group), strict=True)
        for tile in tiles.cover(size[1:], tiles.margin_for(taps), boundary == "periodic"):
            data = _read(images, tile, device)
            bad = None if mask is None else _read(masks, tile, device) != 0
            if boundary != "unknown" and (rim := tiles.rim(tile, taps, device)).any():
                bad = rim.expand_as(data) if bad is None else bad | rim
            with torch.no_grad(), no_autocast(data):
                solved = method(data, bad, [calibration.estimates[k] for k in group])
            places = (slice(None), *(span.place for span in tile))
            cores = (slice(None), *(span.core for span in tile))
            for k, part in zip(group, solved, strict=True):
                result[k][places] = part[cores]
    return result.view(*batch.lead, *size[1:])


def _read(parts: Sequence[Array], tile: tiles.Tile, device: torch.device) -> Tensor:
    return torch.stack([tiles.read(part, tile) for part in parts]).to(device)


def _groups(estimates: Sequence[Estimate], most: int) -> Iterator[tuple[Shape, list[int]]]:
    """Parts whose PSFs have one size. To pad a PSF would make a result depend on its batch mates."""
    by_size = defaultdict(list)
    for k, estimate in enumerate(estimates):
        by_size[tuple(estimate.psf.shape)].append(k)
    for size, members in by_size.items():
        yield from ((size, members[at : at + most]) for at in range(0, len(members), most))

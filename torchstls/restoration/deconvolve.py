"""Deconvolve a batch of any size, in pieces of a bounded size."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchstls._arrays import device_of, working_type
from torchstls._tensors import Shape, no_autocast
from torchstls.restoration import tiles
from torchstls.restoration.calibration import Calibration, Estimate
from torchstls.restoration.inputs import Batch
from torchstls.restoration.solve import Bounds, solve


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
    channels, *shape = batch.image.shape[-ndim - 1 :]
    result = torch.empty(
        math.prod(batch.shape), channels, *shape, dtype=working_type(batch.image), device=device
    )
    # On a CPU, one image at a time stays in the cache.
    most = 1 if result.is_cpu else max(4 * tiles.PIXELS // result[0].numel(), 1)
    for size, group in _groups(calibration.estimates, most):
        estimates = [calibration.estimates[k] for k in group]
        images, masks = zip(*map(batch.part, group), strict=True)
        for tile in tiles.cover(tuple(shape), tiles.margin_for(size), boundary == "periodic"):
            data = torch.stack([tiles.read(part, tile) for part in images])
            bad = (
                None
                if mask is None
                else torch.stack([tiles.read(part, tile) for part in masks]).to(device) != 0
            )
            if boundary != "unknown" and (rim := tiles.rim(tile, size, device)).any():
                bad = rim.expand_as(data) if bad is None else bad | rim
            with torch.no_grad(), no_autocast(data):
                solved = solve(
                    data, bad, estimates, boundary, bounds or (None, None), calibration.learned, fused
                )
            for k, part in zip(group, solved, strict=True):
                result[k][..., *(span.place for span in tile)] = part[..., *(span.core for span in tile)]
    return result.view(*batch.lead, *shape)


def _groups(estimates: Sequence[Estimate], most: int) -> Iterator[tuple[Shape, list[int]]]:
    """Parts whose PSFs have one size. To pad a PSF would make a result depend on its batch mates."""
    by_size = defaultdict(list)
    for k, estimate in enumerate(estimates):
        by_size[tuple(estimate.psf.shape)].append(k)
    for size, members in by_size.items():
        yield from ((size, members[at : at + most]) for at in range(0, len(members), most))

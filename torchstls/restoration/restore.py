"""Restoration with no tuning."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from torchstls._arrays import as_array, working_type
from torchstls._tensors import Scalar, check_choice, no_autocast
from torchstls.psf.support import resized
from torchstls.restoration import tiles
from torchstls.restoration.calibration import Calibration, calibrate
from torchstls.restoration.inputs import Batch
from torchstls.restoration.solve import BLURS, solve
from torchstls.solvers.iterative import check_bounds

Bounds = tuple[float | None, float | None]


@dataclass(frozen=True, eq=False)
class Restoration:
    """The result of `restore`. `noise`, `psf_noise` and `weight` have one entry for each problem in the batch."""

    image: Tensor
    psf: Tensor
    """The PSF that was used. It sums to 1, and has the given size unless it had to grow."""
    noise: Tensor
    """The deviation of the image's noise, in the image's units."""
    psf_noise: Tensor
    """The deviation of the noise on each tap of the given PSF, once that is scaled to sum 1."""
    weight: Tensor
    """The weight of total variation that suits the image, which also sets the learned prior's strength."""
    shift: Tensor
    """How many pixels `recenter` moved the PSF along each axis of space, which is the last axis here."""


def restore(
    image: Any,
    psf: Any,
    *,
    boundary: Literal["unknown", "periodic", "reflexive", "zero"] = "unknown",
    ndim: int = 2,
    noise: Scalar | None = None,
    psf_noise: Scalar | None = None,
    weight: Scalar | None = None,
    bounds: Bounds | None = None,
    mask: Any = None,
    recenter: bool = False,
    psf_frames: bool = False,
    prior: Literal["auto", "learned", "tv"] = "auto",
    fused: bool = False,
) -> Restoration:
    """Deblur `image` from a rough `psf`, estimating whatever is None. No gradient flows through this.

    Args:
        image: A tensor or array of any real type and scale. Its last `ndim` axes are space, the one before is
            channels, and earlier ones are independent images. The result is float32, or float64 for float64.
        psf: In any units, and as noisy as it was measured. Its leading axes broadcast against the image's.
        boundary: What lies beyond the frame. For a photograph that is "unknown".
        noise: The deviation of the image's noise.
        psf_noise: The deviation on each tap of the PSF, scaled to sum 1. With 0 the PSF is used as it is.
        weight: More gives a smoother image. Start from the one that is reported.
        bounds: The least and the greatest value, either of which may be None. Nothing else clips the result.
        mask: True at bad or missing pixels, which are filled in.
        recenter: Move the PSF's light to its centre, so that the picture stays in place.
        psf_frames: The PSF's first axis holds several measurements of it.
        prior: "learned" follows total variation with a small network. "auto" is that for `ndim=2`, else "tv".
        fused: Compile the elementwise work of total variation.

    >>> sharp = torch.rand(8, 8).kron(torch.ones(8, 8))
    >>> blurred = ts.ReflexiveBlur(ts.psf.disk(3.0))(sharp) + 0.01 * torch.randn(64, 64)
    >>> result = restore(blurred, ts.psf.disk(2.5))
    >>> bool((result.image - sharp).norm() < (blurred - sharp).norm() / 2), result.noise.round(decimals=2)
    (True, tensor(0.0100))
    """
    check_choice("boundary", boundary, tuple(BLURS))
    check_bounds(bounds)
    found = calibrate(
        image,
        psf,
        ndim=ndim,
        noise=noise,
        psf_noise=psf_noise,
        weight=weight,
        mask=mask,
        recenter=recenter,
        psf_frames=psf_frames,
        prior=prior,
    )
    restored = deconvolve(image, found, boundary=boundary, bounds=bounds, mask=mask, fused=fused)

    given = as_array(psf, "PSF", ndim).shape[psf_frames:]
    size = tuple(map(max, given[-ndim:], found.size))
    lead = found.shape if len(found.shape) > 1 else given[:-ndim]

    def gathered(name: str) -> Tensor:
        values = torch.stack([getattr(estimate, name) for estimate in found.estimates])
        return values.to(restored.device).view(*found.shape, *values.shape[1:])

    psfs = torch.stack([resized(estimate.psf, size) for estimate in found.estimates]).to(restored.device)
    levels = (gathered(name).mean(-1) for name in ("noise", "psf_noise", "weight"))
    shift = gathered("shift")
    return Restoration(restored, psfs.view(*lead, *size), *levels, shift.squeeze(-2))


def deconvolve(
    image: Any,
    calibration: Calibration,
    *,
    boundary: str = "unknown",
    bounds: Bounds | None = None,
    mask: Any = None,
    fused: bool = False,
) -> Tensor:
    """Restore an image, or any part of the one that was calibrated, in pieces of a bounded size."""
    ndim, estimates = len(calibration.size), calibration.estimates
    batch = Batch.of(image, mask, ndim, calibration.shape if math.prod(calibration.shape) > 1 else ())
    shape, device = tuple(batch.image.shape[-ndim:]), getattr(image, "device", "cpu")
    result = torch.empty(
        len(estimates), *batch.image.shape[-ndim - 1 :], dtype=working_type(batch.image), device=device
    )
    limits = tuple(None if side is None else float(side) for side in check_bounds(bounds))
    together = 1 if result.is_cpu else max(4 * tiles.PIXELS // math.prod(shape), 1)

    def size_of(k: int) -> tuple[int, ...]:
        return tuple(estimates[k].psf.shape)

    for size, alike in itertools.groupby(sorted(range(len(estimates)), key=size_of), size_of):
        members = list(alike)
        for at, tile in itertools.product(
            range(0, len(members), together),
            tiles.tiles(shape, tiles.margin_for(size), boundary == "periodic"),
        ):
            group = members[at : at + together]
            pixels, masks = zip(*map(batch.part, group), strict=True)
            data = torch.stack([tiles.read(part, tile) for part in pixels])
            bad = (
                None
                if mask is None
                else torch.stack([tiles.read(part, tile) for part in masks]).to(device) != 0
            )
            if boundary != "unknown" and (rim := tiles.rim(tile, size, data.device)).any():
                bad = rim.expand_as(data) if bad is None else bad | rim
            with torch.no_grad(), no_autocast(data):
                x = solve(
                    data,
                    bad,
                    [estimates[k] for k in group],
                    boundary=boundary,
                    bounds=limits,
                    learned=calibration.learned,
                    fused=fused,
                )
            core = x[(..., *(slice(s.start - s.first, s.stop - s.first) for s in tile))]
            for k, part in zip(group, core, strict=True):
                result[(k, ..., *(slice(s.start, s.stop) for s in tile))] = part
    return result.view(*batch.lead, *shape)

"""What `restore` learns about an image before it deconvolves it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchstls._tensors import Shape, space


@dataclass(frozen=True)
class Calibration:
    psf: Tensor
    noise: Tensor
    psf_noise: Tensor
    weight: Tensor
    shift: Tensor
    ndim: int

    @property
    def margin(self) -> Shape:
        """How far along each axis a tile must overlap its neighbours to leave no seam."""
        return tuple(2 * k + 32 for k in self.psf.shape[-self.ndim :])


def as_float(values: Any) -> Tensor:
    values = torch.as_tensor(values)
    return values if values.dtype == torch.float64 else values.float()


def calibrate(
    image: Any,
    psf: Any,
    *,
    boundary: str = "unknown",
    ndim: int = 2,
    noise: float | None = None,
    psf_noise: float | None = None,
    weight: float | None = None,
    mask: Any = None,
    recenter: bool = False,
    psf_frames: bool = False,
    prior: str = "auto",
) -> Calibration:
    image, psf = as_float(image), as_float(psf)
    if mask is None and not image.isfinite().all():
        raise ValueError("the image has NaN or infinite pixels; mark them with mask=")
    if not psf.isfinite().all() or psf.sum() <= 0:
        raise ValueError("the PSF must be finite, with a positive sum")
    psf = (psf.mean(0) if psf_frames else psf).to(image)
    image, axes = image.nan_to_num(0, 0, 0), space(min(ndim + 1, image.ndim))
    level = (
        image.diff(2).abs().mean(axes) / 2 if noise is None else image.new_full(image.shape[: axes[0]], noise)
    )
    chosen = level**2 / (0.2 * image.std(axes) + 1e-30) if weight is None else torch.full_like(level, weight)
    shift = torch.zeros(ndim, dtype=torch.long)
    return Calibration(psf / psf.sum(space(ndim), keepdim=True), level, level * 0, chosen, shift, ndim)

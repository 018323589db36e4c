"""Restoration with no tuning."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchstls.operators.blurs import PeriodicBlur, ValidBlur, ZeroBlur
from torchstls.operators.reflexive import ReflexiveBlur
from torchstls.restoration.calibration import Calibration, as_float, calibrate
from torchstls.solvers.admm import ADMM
from torchstls.transforms.padding import extend


@dataclass(frozen=True)
class Restoration:
    image: Tensor
    psf: Tensor
    noise: Tensor
    psf_noise: Tensor
    weight: Tensor
    shift: Tensor


def deconvolve(
    image: Any,
    calibration: Calibration,
    *,
    boundary: str = "unknown",
    bounds: Any = None,
    mask: Any = None,
    fused: bool = False,
) -> Tensor:
    image, psf, ndim = as_float(image), calibration.psf, calibration.ndim
    kind = {"unknown": ValidBlur, "periodic": PeriodicBlur, "reflexive": ReflexiveBlur, "zero": ZeroBlur}[
        boundary
    ]
    solver = ADMM(calibration.weight, bounds=bounds, iterations=30, tol=0, fused=fused)
    x = solver(image, kind(psf, ndim=ndim), mask=None if mask is None else torch.as_tensor(mask)).image
    before = tuple(k // 2 + 1 - k if boundary == "unknown" else 0 for k in psf.shape[-ndim:])
    return extend(x, before, tuple(image.shape[-ndim:]), "zero")


def restore(
    image: Any,
    psf: Any,
    *,
    boundary: str = "unknown",
    bounds: Any = None,
    mask: Any = None,
    fused: bool = False,
    **options: Any,
) -> Restoration:
    found = calibrate(image, psf, boundary=boundary, mask=mask, **options)
    x = deconvolve(image, found, boundary=boundary, bounds=bounds, mask=mask, fused=fused)
    return Restoration(x, found.psf, found.noise, found.psf_noise, found.weight, found.shift)

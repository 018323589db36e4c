"""Restoration with no tuning."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from torchstls._arrays import device_of
from torchstls._tensors import Scalar, check_choice
from torchstls.restoration.calibration import calibrate
from torchstls.restoration.deconvolve import deconvolve
from torchstls.restoration.solve import BLURS, Bounds
from torchstls.solvers.core.iterative import check_bounds


@dataclass(frozen=True, eq=False)
class Restoration:
    """The result of `restore`. `noise`, `psf_noise` and `weight` have one entry for each image of a batch."""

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


torch.export.register_dataclass(Restoration, serialized_type_name="torchstls.Restoration")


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

    >>> sharp = torch.rand(24, 24).kron(torch.ones(5, 5))
    >>> blurred = ts.ReflexiveBlur(ts.psf.disk(3.0))(sharp) + 0.01 * torch.randn(120, 120)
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
    levels = [found.gathered(name).mean(-1) for name in ("noise", "psf_noise", "weight")]
    reports = (found.psf, *levels, found.gathered("shift").squeeze(-2))
    return Restoration(restored, *(report.to(restored.device) for report in reports))


def correct_psf(
    image: Any, psf: Any, *, ndim: int = 2, psf_noise: Scalar | None = None, mask: Any = None
) -> Tensor:
    """The PSF that `restore` would use: cleaned, denoised, and corrected where `image` shows it is wrong.

    >>> blurred = ts.ValidBlur(ts.psf.motion(11.0, 30.0, 21))(torch.rand(32, 32).kron(torch.ones(4, 4)))
    >>> found = correct_psf(blurred, ts.psf.motion(11.0, 40.0, 21))
    >>> bool((found - ts.psf.motion(11.0, 30.0, 21)).norm() < found.norm() / 3)
    True
    """
    return calibrate(image, psf, ndim=ndim, psf_noise=psf_noise, mask=mask).psf.to(device_of(image))

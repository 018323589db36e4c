"""Why a PSF may fail to explain an image."""

from torch import Tensor

from torchstls._tensors import space
from torchstls.calibration.decisions import describe
from torchstls.calibration.sample import Sample

_TWICE = 2.0
"""Differences that are this unequal in their mean square are so by more than a scene's chance."""


def likely_cause(sample: Sample, psfs: Tensor, part: int) -> str:
    """In a user's words. This reads the device."""
    x, psf, ndim = sample.x[part, :, 0], psfs[part], sample.ndim

    def roughness(axis: int, lag: int) -> float:
        n = x.shape[axis] - lag
        return float((x.narrow(axis, lag, n) - x.narrow(axis, 0, n)).square().mean()) if n > 0 else 0.0

    if ndim == 3 and any(roughness(-3, 1) > _TWICE * roughness(-3, lag) > 0 for lag in (2, 3, 4)):
        return "its planes take turns, as interleaved channels do; give the channels their own axis (--axes)"
    widths, slopes = describe(psf[None])[1][0].tolist(), [roughness(axis, 1) for axis in space(ndim)]
    widest, narrowest = widths.index(max(widths)), widths.index(min(widths))
    if max(widths) > 1.5 * min(widths) and slopes[widest] > _TWICE * slopes[narrowest]:
        return "the image is sharpest where the PSF is widest, so their axes may be in another order"
    return (
        "it may be far too wide, as when it has smaller pixels (psf_sampling, --psf-sampling), "
        "or be a transfer function, or belong to another image"
    )

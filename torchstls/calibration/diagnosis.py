"""Why a PSF may fail to explain an image."""

from torch import Tensor

from torchstls._tensors import space
from torchstls.psf.geometry import widths

_TWICE = 2.0
"""Differences that are this unequal in their mean square are so by more than a scene's chance."""


def likely_cause(x: Tensor, psf: Tensor) -> str:
    """In a user's words, for the patches of one image's luminance. This reads the device."""

    def roughness(axis: int, lag: int) -> float:
        n = x.shape[axis] - lag
        return float((x.narrow(axis, lag, n) - x.narrow(axis, 0, n)).square().mean()) if n > 0 else 0.0

    if psf.ndim == 3 and any(roughness(-3, 1) > _TWICE * roughness(-3, lag) > 0 for lag in (2, 3, 4)):
        return "its planes take turns, as interleaved channels do; give the channels their own axis (--axes)"
    spreads = widths(psf[None])[0].tolist()
    slopes = [roughness(axis, 1) for axis in space(psf.ndim)]
    widest, narrowest = spreads.index(max(spreads)), spreads.index(min(spreads))
    if max(spreads) > 1.5 * min(spreads) and slopes[widest] > _TWICE * slopes[narrowest]:
        return "the image is sharpest where the PSF is widest, so their axes may be in another order"
    return (
        "it may be far too wide, as when it has smaller pixels (psf_sampling, --psf-sampling), "
        "or be a transfer function, or belong to another image"
    )

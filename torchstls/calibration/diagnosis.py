"""Why a PSF may fail to explain an image."""

import torch
from torch import Tensor

from torchstls._tensors import space
from torchstls.psf.geometry import widths

_TWICE = 2.0
"""Differences that are this unequal in their mean square are so by more than a scene's chance."""


def planes_take_turns(x: Tensor) -> Tensor:
    """For the patches (samples, patches, z, y, x) of stacks: whether a plane is less like the next than like
    a later one, as if channels were interleaved."""
    later = torch.stack([_roughness(x, -3, lag) for lag in (2, 3, 4)]).nan_to_num(torch.inf).amin(0)
    return _roughness(x, -3, 1) > _TWICE * later


def _roughness(x: Tensor, axis: int, lag: int) -> Tensor:
    """NaN if the axis is too short."""
    lag = min(lag, x.shape[axis])
    count = x.shape[axis] - lag
    return (x.narrow(axis, lag, count) - x.narrow(axis, 0, count)).square().flatten(1).mean(1)


def likely_cause(x: Tensor, psf: Tensor) -> str:
    """In a user's words, for the patches of one image's luminance. This reads the device."""
    if psf.ndim == 3 and planes_take_turns(x[None]):
        return "its planes take turns, as interleaved channels do; give the channels their own axis (--axes)"
    spreads = widths(psf[None])[0].tolist()
    slopes = [float(_roughness(x[None], axis, 1)) for axis in space(psf.ndim)]
    widest, narrowest = spreads.index(max(spreads)), spreads.index(min(spreads))
    if max(spreads) > 1.5 * min(spreads) and slopes[widest] > _TWICE * slopes[narrowest]:
        return "the image is sharpest where the PSF is widest, so their axes may be in another order"
    return (
        "it may be far too wide, as when it has smaller pixels (psf_sampling, --psf-sampling), "
        "or be a transfer function, or belong to another image"
    )

"""One prepared PSF, checked and cut down to its light."""

import warnings
from typing import NamedTuple

from torch import Tensor

from torchstls.psf import prepare as batched
from torchstls.psf.cleanup import NO_LIGHT, NOT_FINITE
from torchstls.psf.support import resized


class Given(NamedTuple):
    psf: Tensor
    """It sums to 1, and is cut down to where it has light."""
    noise: Tensor
    doubt: Tensor
    """The noise that is left once any symmetry has been used."""
    shift: Tensor
    trusted: bool
    estimated: bool
    """It has specks on black but no negative tap, like a blind estimate, which errs more than they show."""


def prepare(raw: Tensor, noise: float | None, recenter: bool) -> Given:
    """One PSF, whose taps have this `noise`: None if it is to be measured, and 0 if they are trusted."""
    stack = batched.prepare(raw[None], None if noise is None else raw.new_tensor([noise]), recenter)
    one = batched.Prepared(*(field[0] for field in stack))
    if not one.lit:
        raise ValueError(NO_LIGHT if raw.isfinite().all() else NOT_FINITE)
    if one.off_centre:
        warnings.warn(
            f"the PSF's light lies {tuple(one.offset.round().long().tolist())} pixels from its centre, so "
            "the result is moved the other way; recenter=True (--recenter) keeps the picture in place",
            stacklevel=2,
        )
    margin = 6 if one.noise > 0 else 3
    size = tuple(min(k + 2 * margin, n) for k, n in zip(one.extent.tolist(), raw.shape, strict=True))
    psf = resized(one.psf, size)
    return Given(psf / psf.sum(), one.noise, one.residual_noise, one.shift, noise == 0, bool(one.estimated))

"""PSFs from diffraction at a circular pupil, with the conventions of `models`.

How finely the pupil is sampled follows from the parameters, so they are read back from their device.
"""

import math
from collections.abc import Mapping, Sequence

from torch import Tensor

from torchstls._tensors import Scalar, check_count, check_weight
from torchstls.psf.models import Size, as_tensors, check_taps, largest, normalise
from torchstls.psf.moments import offsets
from torchstls.psf.pupil import Aberrations, Pupil, by_index, legendre, steepest, turning, wave

_RINGS = 8
"""The default frame reaches this many diffraction widths past the rays, and holds 98 % of an Airy pattern."""
_PITCH = (1 / 200, 4)
"""A pixel's range, in wavelengths over the aperture. Cameras are near 1/4; a wrong unit is far off."""


def airy(width: Scalar, size: Size = None, *, obscuration: Scalar = 0.0) -> Tensor:
    """The Airy pattern of a perfect telescope or lens, integrated over each pixel.

    Args:
        width: The wavelength over the aperture's diameter, in pixels. For a lens it is the wavelength times
            the f-number, over the pixel's pitch. The first dark ring has a radius of 1.22 times this.
        obscuration: The diameter of a central obstruction, as a share of the aperture's.

    >>> airy(2.0).shape
    torch.Size([33, 33])
    """
    return zernike(width, None, size, obscuration=obscuration)


def zernike(
    width: Scalar, aberrations: Aberrations, size: Size = None, *, obscuration: Scalar = 0.0
) -> Tensor:
    """The PSF of `airy` with aberrations.

    Args:
        aberrations: Zernike coefficients in waves rms, as {index: value} in the order of Noll (1976): 2 and 3
            tilt, 4 defocus, 5 and 6 astigmatism, 7 and 8 coma, 9 and 10 trefoil, 11 spherical. A sequence,
            or a tensor's last axis, starts at index 1. Angles run from the columns' axis to the rows'.

    >>> strehl = zernike(8.0, {11: 0.05}, 129).max() / airy(8.0, 129).max()
    >>> round(float(strehl), 1)
    0.9
    """
    (scale, hole), terms = checked(aberrations, width=width, obscuration=obscuration)
    if not 0 <= -largest(-hole) <= largest(hole) < 1:
        raise ValueError(f"obscuration is a share of the diameter, from 0 to below 1, not {obscuration}")
    if size is None:
        size = 2 * math.ceil(largest(scale) * (_RINGS + 2 * steepest(sizes_of(terms)))) + 1
    shape = checked_shape(size, (2,))
    (y, x), weights = pixel_nodes(shape, [1 / (2 * scale)] * 2)
    pupil = Pupil.disk(phase_at(y, x) + turning(sizes_of(terms)), scale)
    if isinstance(obscuration, Tensor) or obscuration:
        pupil = pupil.obscured(hole)
    fields = wave(pupil.wavefront(terms))[..., None, None, :, :]
    return normalise(over_pixels(pupil.intensity(fields, y, x), weights).squeeze(-3), 2)


def checked(aberrations: Aberrations, **named: Scalar) -> tuple[list[Tensor], dict[int, Tensor]]:
    """The named numbers and the aberrations, checked, as tensors (..., 1, 1)."""
    terms = by_index(aberrations)
    values = as_tensors(2, *(check_weight(name, value) for name, value in named.items()), *terms.values())
    for name, value in zip(named, values, strict=False):
        check_weight(name, -largest(-value), zero=name in ("obscuration", "pinhole"))
    if not all(value.isfinite().all() for value in values):
        raise ValueError(f"the parameters of a PSF must be finite, not {named} and aberrations {aberrations}")
    return values[: len(named)], dict(zip(terms, values[len(named) :], strict=True))


def sizes_of(terms: Mapping[int, Tensor]) -> dict[int, float]:
    return {index: largest(value.abs()) for index, value in terms.items()}


def checked_shape(size: Size, counts: tuple[int, ...]) -> list[int]:
    shape = [check_count("size", n) for n in (size if isinstance(size, Sequence) else [size or 0] * 2)]
    if len(shape) not in counts:
        raise ValueError(f"size must have {' or '.join(map(str, counts))} numbers, not {size}")
    check_taps(shape, "size is in pixels")
    return shape


def pixel_nodes(shape: Sequence[int], steps: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """Gauss nodes in every pixel along each axis, and their weights. `steps` are as in `Pupil.intensity`."""
    places, weights = [], []
    for n, step in zip(shape, steps, strict=True):
        nodes, weight = map(step.new_tensor, legendre(math.ceil(math.pi * checked_pitch(step) + 1.5)))
        places.append((offsets(step, n, -2) + nodes / 2).flatten() * step[..., 0])
        weights.append(weight)
    return places, weights


def checked_pitch(step: Tensor) -> float:
    """The widest of these pixels, which must be near enough to the width of the PSF."""
    narrowest, widest = -largest(-step), largest(step)
    if narrowest < _PITCH[0] or widest > _PITCH[1]:
        raise ValueError(
            f"the PSF's core would span {1 / (2 * widest):.3g} pixels: a width is in pixels, and voxel and "
            "wavelength must have one unit, with the voxel measured in the sample and not on the camera"
        )
    return widest


def over_pixels(light: Tensor, weights: Sequence[Tensor]) -> Tensor:
    rows, columns = weights
    light = (light.unflatten(-1, (-1, len(columns))) * columns).sum(-1)
    return (light.unflatten(-2, (-1, len(rows))) * rows[:, None]).sum(-2)


def phase_at(y: Tensor, x: Tensor) -> float:
    return 2 * math.pi * math.hypot(largest(y.abs()), largest(x.abs()))

"""The PSFs of fluorescence microscopes, with the conventions of `optics`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import Scalar, check_weight
from torchstls.psf.models import check_taps, largest, normalise
from torchstls.psf.moments import offsets
from torchstls.psf.optics import (
    checked,
    checked_pitch,
    checked_shape,
    over_pixels,
    phase_at,
    pixel_nodes,
    sizes_of,
)
from torchstls.psf.pupil import Aberrations, Pupil, turning, wave
from torchstls.transforms.padding import fast_size

_AIRY_UNIT = 1.2197
"""The diameter of the first dark ring, in wavelengths over the numerical aperture."""
_GUARD = 4
"""Wavelengths over the aperture beyond the pinhole's reach, in which ripples from the frame's edge die."""


def widefield(
    size: Sequence[int],
    voxel: Sequence[float],
    *,
    na: Scalar,
    wavelength: Scalar,
    index: Scalar,
    aberrations: Aberrations = None,
    vectorial: bool = False,
) -> Tensor:
    """The PSF of a widefield fluorescence microscope, integrated over each pixel of each plane.

    It is the Debye integral for an objective that obeys the sine condition, in a sample of the immersion's
    refractive index.

    Args:
        size: The taps along (z, y, x), or along (y, x) for the plane of focus alone.
        voxel: Their spacing in the sample, in the unit of `wavelength`.
        na: The numerical aperture.
        wavelength: That of the emitted light, in vacuum.
        index: The refractive index of the immersion medium.
        aberrations: As in `zernike`.
        vectorial: Follow the polarisation of freely turning dipoles (Richards and Wolf, 1959). That widens
            the core by 15 % at an aperture of 1.45 in oil, and is slower.

    >>> widefield((15, 33, 33), (300, 100, 100), na=1.4, wavelength=520, index=1.518).shape
    torch.Size([15, 33, 33])
    """
    shape, (dz, dy, dx) = _grid(size, voxel)
    (aperture, colour, medium), terms = checked(aberrations, na=na, wavelength=wavelength, index=index)
    lens = _Objective(aperture, medium, terms, vectorial)
    (y, x), weights = pixel_nodes(shape[1:], [dy * aperture / colour, dx * aperture / colour])
    light = lens.intensity(offsets(colour, shape[0]) * dz / colour[..., 0], y, x)
    return _finished(over_pixels(light, weights), len(size))


def confocal(
    size: Sequence[int],
    voxel: Sequence[float],
    *,
    na: Scalar,
    wavelength: Scalar,
    index: Scalar,
    excitation: Scalar | None = None,
    pinhole: Scalar = 1.0,
    aberrations: Aberrations = None,
    vectorial: bool = False,
) -> Tensor:
    """The PSF of a scanning confocal microscope: the laser's focus, times the light that passes the pinhole.

    It is taken at the centre of each voxel. The other arguments are those of `widefield`.

    Args:
        excitation: The laser's wavelength; by default that of the emitted light.
        pinhole: Its diameter in the sample, in Airy units of 1.22·wavelength/na. It may be 0.
        aberrations: In waves of the emitted light. The laser meets the same errors of path.
    """
    shape, (dz, *pitch) = _grid(size, voxel)
    lasers = wavelength if excitation is None else excitation
    (aperture, colour, medium, laser, opening), terms = checked(
        aberrations, na=na, wavelength=wavelength, index=index, excitation=lasers, pinhole=pinhole
    )
    z, lens = offsets(colour, shape[0]) * dz, _Objective(aperture, medium, terms, vectorial)
    steps = [step * aperture / colour for step in pitch]
    seen = _through_pinhole(lens, z / colour[..., 0], shape[1:], steps, opening * _AIRY_UNIT / 2)
    y, x = (
        offsets(laser, n) * step * (aperture / laser)[..., 0]
        for n, step in zip(shape[1:], pitch, strict=True)
    )
    exciting = lens._replace(terms={noll: value * colour / laser for noll, value in terms.items()})
    return _finished(exciting.intensity(z / laser[..., 0], y, x) * seen, len(size))


class _Objective(NamedTuple):
    na: Tensor
    medium: Tensor
    terms: dict[int, Tensor]
    vectorial: bool

    def intensity(self, z: Tensor, y: Tensor, x: Tensor) -> Tensor:
        """About the focus, with `z` in wavelengths, and `y` and `x` in wavelengths over the aperture."""
        sine = self.na / self.medium
        if not largest(sine) < 1:
            raise ValueError(
                f"na must be below index, but is {largest(sine):.3g} times it; index is the immersion's: "
                "1 for air, 1.33 for water and 1.518 for oil"
            )
        defocus = 2 * math.pi * largest(z.abs()) * largest(self.na * sine)
        pupil = Pupil.disk(phase_at(y, x) + defocus + turning(sizes_of(self.terms)), z)
        u, v = torch.broadcast_tensors(sine * pupil.u, sine * pupil.v)
        cosine = (1 - u * u - v * v).sqrt()
        sag = self.medium * (u * u + v * v) / (1 + cosine)  # index·(1 - cosine), without its cancellation
        path = pupil.wavefront(self.terms).unsqueeze(-3) - z[..., None, None] * sag.unsqueeze(-3)
        amplitudes = _polarised(u, v, cosine) if self.vectorial else torch.ones_like(cosine).unsqueeze(-3)
        amplitudes = amplitudes * cosine.rsqrt().unsqueeze(-3)
        return pupil.intensity(wave(path).unsqueeze(-3) * amplitudes.unsqueeze(-4), y, x)


def _polarised(u: Tensor, v: Tensor, cosine: Tensor) -> Tensor:
    """What a dipole along each axis gives each polarisation of the ray (u, v). Two of the six are equal."""
    bend = 1 / (1 + cosine)
    return torch.stack([1 - bend * u * u, 1 - bend * v * v, math.sqrt(2) * bend * u * v, u, v], -3)


def _through_pinhole(
    lens: _Objective, z: Tensor, shape: Sequence[int], steps: Sequence[Tensor], radius: Tensor
) -> Tensor:
    """The emitted light averaged over a disk about each tap. Lengths are in wavelengths over the aperture."""
    grids, frequencies, taps = [], [], []
    for n, step in zip(shape, steps, strict=True):
        fine = math.ceil(4 * checked_pitch(step))  # The intensity has no frequency above 2.
        guard = math.ceil((largest(radius) + _GUARD) * fine * largest(1 / step))
        length, spacing = fast_size(n * fine + 2 * guard), step[..., 0] / fine
        first = length // 2 - n // 2 * fine
        grids.append(offsets(z, length) * spacing)
        frequencies.append(torch.fft.ifftshift(offsets(z, length)) / (length * spacing))
        taps.append(slice(first, first + n * fine, fine))
    check_taps([z.shape[-1], *(grid.shape[-1] for grid in grids)], "pinhole is in Airy units")
    light = lens.intensity(z, *grids)
    # The pinhole's transfer function is the transform of a disk too, so the same rule gives it.
    rows, columns = (
        f * radius[..., 0] for f in (frequencies[0], frequencies[1][..., : light.shape[-1] // 2 + 1])
    )
    disk = Pupil.disk(phase_at(rows, columns), z)
    chords = (disk.weight.unsqueeze(-1) * wave(disk.v.unsqueeze(-1) * rows[..., None, None, :]).real).sum(-2)
    transfer = chords.mT @ wave(disk.u * columns.unsqueeze(-2)).real
    passed = torch.fft.irfft2(torch.fft.rfft2(light) * transfer.unsqueeze(-3), light.shape[-2:])
    return passed[..., taps[0], taps[1]].relu()


def _grid(size: Sequence[int], voxel: Sequence[float]) -> tuple[list[int], list[float]]:
    """The size and the spacing along (z, y, x), with one plane if there is no z."""
    if not (hasattr(size, "__len__") and hasattr(voxel, "__len__") and len(size) == len(voxel)):
        raise ValueError(f"size and voxel must both be (z, y, x) or (y, x), not {size} and {voxel}")
    steps = [float(check_weight("voxel", float(step), zero=False)) for step in voxel]
    return [1, *checked_shape(tuple(size), (2, 3))][-3:], [0.0, *steps][-3:]


def _finished(light: Tensor, ndim: int) -> Tensor:
    return normalise(light if ndim == 3 else light.squeeze(-3), ndim)

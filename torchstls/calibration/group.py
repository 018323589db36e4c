"""Samples whose PSFs share a frame, and all that is measured of them before anything is chosen."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import Shape, known_true, space
from torchstls.calibration.inputs import Batch
from torchstls.calibration.measure.noise import Measurement, measure_noise, resolving_spectrum
from torchstls.calibration.measure.patches import patches as read_patches
from torchstls.calibration.measure.sample import cleaned
from torchstls.calibration.measure.spectrum import Fit, Spectrum
from torchstls.calibration.measure.stated import summary
from torchstls.calibration.measure.statistics import Statistics
from torchstls.calibration.settings import Settings
from torchstls.calibration.task import Units
from torchstls.noise.sensor import Sensor
from torchstls.operators.varying import Field
from torchstls.psf.cleanup.prepare import Prepared
from torchstls.psf.support import resized
from torchstls.transforms.encoding import Encoding

_FEWEST_PIXELS = 500
"""Fewer say too little of an encoding, a PSF or a prior."""
_ROOM = 0.15
"""The share of its frame by which a PSF in two dimensions may grow on each side."""
_LARGEST_GUESS = 109
"""A PSF with a larger frame was measured, and a search among its forms would take minutes."""
_SHARP = 0.5
"""A PSF with this share of its light in one tap allows the step at a border."""
_MOST_SKEWNESS = 20.0
"""Sparse stars reach 50, and say no more by that."""


class Group(NamedTuple):
    batch: Batch
    samples: list[int]
    size: Shape
    prepared: Prepared
    statistics: Statistics
    is_trusted: Tensor
    is_shake: Tensor
    is_srgb: Tensor
    """The blind search found a camera's shake, and in which encoding. Both are then settled."""
    is_blind: bool
    """The PSFs were found from the images."""
    grid: Tensor | None


class Measured:
    """`psf` is the given one, with room to grow. In `found`, a stated noise replaces the measured one."""

    def __init__(self, group: Group, settings: Settings) -> None:
        self.group, self.settings, self.ndim = group, settings, settings.ndim
        self.may_redraw = self.ndim == 2 and max(group.size) <= _LARGEST_GUESS and group.grid is None
        roomy = tuple(k + 2 * math.ceil(_ROOM * k) | 1 for k in group.size)
        psf = resized(resized(group.prepared.psf, group.size), roomy if self.may_redraw else group.size)
        self.psf = psf / psf.sum(space(self.ndim), keepdim=True)

        may_have_border = (self.psf.flatten(1).amax(1, True) < _SHARP) & settings.defects
        fill_value = group.statistics.fill_value.where(may_have_border, math.nan)
        self.statistics = group.statistics._replace(fill_value=fill_value)

        pixels, corner = read_patches(group.batch, group.samples, group.size)
        self.field = None
        if group.grid is not None:
            self.field = Field(resized(group.grid, group.size), corner, group.batch.size)
        self.patches = cleaned(pixels, self.statistics, self.psf, settings.defects)
        self.is_large = self.patches.x[0, 0, 0].numel() >= _FEWEST_PIXELS
        self.found = self._with_stated_noise(measure_noise(self.patches, self.psf, group.size))
        self.skewness = self.patches.skewness().clamp(-_MOST_SKEWNESS, _MOST_SKEWNESS)

    def _with_stated_noise(self, found: Measurement) -> Measurement:
        group, patches = self.group, self.patches
        own = found.noise.map(lambda x: x[:, patches.own])
        stated = summary(group.batch, self.settings, group.samples, own, self.psf, patches.in_colour)
        if stated is None:
            return found
        assert found.noise.spectrum is not None
        sigma, gain = stated.sigma, stated.gain
        spectrum = (
            torch.ones_like(found.noise.spectrum[:, patches.own])
            if stated.spectrum is None
            else stated.spectrum
        )
        if (count := sigma.shape[1]) > 1:  # The luminance is the mean of so many channels.
            sigma = torch.cat([(sigma.square().mean(1, True) / count).sqrt(), sigma], 1)
            gain = torch.cat([gain.mean(1, True) / count, gain], 1)
            spectrum = torch.cat([spectrum[:, :1], spectrum], 1)
        is_correlated = torch.full_like(found.is_correlated, stated.spectrum is not None)
        return found._replace(
            noise=Sensor(sigma, gain, found.noise.level, spectrum), is_correlated=is_correlated
        )

    def in_light(self, encoding: Encoding) -> tuple[Tensor, Spectrum, Fit]:
        """The luminance in linear light, in the patches' unit; and its spectrum, with the fit under `psf`."""
        patches, found, is_srgb = self.patches, self.found, encoding.is_srgb
        assert isinstance(is_srgb, Tensor)
        if known_true(~is_srgb, wait=True):
            return patches.x[:, :, 0], found.spectrum, found.fit
        units = Units.of(encoding, found.noise.level[:, :1], patches.unit, "unknown")
        decoded = units.of_solver(patches.values().transpose(0, 1)).mean(2).transpose(0, 1)
        light = torch.where(is_srgb, decoded, patches.x[:, :, 0])
        spectrum = resolving_spectrum(light, found.scale, patches.usable[:, :, 0], self.group.size)
        pairs = zip(spectrum.fit(self.psf[:, None], found.fit, steps=4), found.fit, strict=True)
        return light, spectrum, Fit(*(x.where(is_srgb.view(-1, *[1] * (x.ndim - 1)), y) for x, y in pairs))

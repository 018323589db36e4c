"""The noise, the contrast and the PSF's error in each channel of a sample, from its spectrum under a PSF."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import Shape
from torchstls.calibration.noise import Noise
from torchstls.calibration.sample import Sample
from torchstls.calibration.spectrum import Fit, Spectrum
from torchstls.noise.spectra import jpeg_variance, smoothed_variance
from torchstls.solvers.deblur_net.profile import in_band
from torchstls.transforms.colour import mix, opponent

_FADES = 0.25
"""How much noise that fades with frequency must lower the log misfit. Chance gains up to 0.1."""
_UNEVEN = 2.0
"""Opponent colours whose noise differs in variance by more than this have correlated noise."""
_GLARE = 10.0
"""A pixel near clipped ones spoils a window as this many missing ones do, since its edge is strong."""
_ERROR_RANGE = (1e-3, 0.2)
"""No PSF is taken as better than the first relative error, and past the second little could be restored."""
_ERROR_AS_NOISE = 1.9
"""A PSF's error lies at edges, so it counts for this much more than white noise would."""
_MOVE_AS_ERROR = 0.5
"""Taps that were fitted to the image hide their error from its spectrum, so how far they moved counts too."""


class Measured(NamedTuple):
    """Each as (parts, channels, 1, ...), in the units of the sample."""

    noise: Noise
    contrast: Tensor
    error: Tensor
    coloured: Tensor
    """(parts,): the noise is not white."""

    def allowance(self, moved: Tensor | float = 0.0) -> Tensor:
        """The white noise that stands for the PSF's error."""
        error = (self.error.square() + (_MOVE_AS_ERROR * moved) ** 2).sqrt()
        return _ERROR_AS_NOISE * error.clamp(*_ERROR_RANGE) * self.contrast


class Meter:
    """The spectrum of a sample's lead, fine enough for PSFs of this `size`."""

    def __init__(self, sample: Sample, size: Shape) -> None:
        self.sample, self.size, self.spoilt = sample, size, ~sample.seen + _GLARE * sample.glare.to(sample.x)
        self.spectrum = Spectrum(sample.x[:, :, 0], sample.scale[:, :, 0], self.spoilt[:, :, 0], size)

    def lead(self, psf: Tensor) -> tuple[Measured, Fit]:
        """With white noise, unless noise that fades is clearly likelier."""
        both = psf[:, None].expand(-1, 2, *psf.shape[1:])
        fits = self.spectrum.fit(both, torch.arange(2, device=psf.device) * (self.sample.ndim == 2) > 0)
        fades = ((fits.misfit[:, 0] / fits.misfit[:, 1]).log() > _FADES) & ~self.sample.is_starry
        fit = fits.chosen(fades.long())
        return self._measured(self.spectrum, psf, fit, slice(0, 1)), fit

    def channels(self, psf: Tensor, lead: Measured, fit: Fit) -> Measured:
        """For the image's own channels. A photograph's colours share all but the spectra of their noise."""
        sample = self.sample
        if (count := sample.channels) == 1:
            return lead
        joint = sample.joint.view(-1, *[1] * (sample.ndim + 2))
        x = sample.x[:, :, 1:]
        if count == 3 and sample.ndim == 2:
            x = torch.where(joint, mix(opponent(x, 3).mT, x), x)
        scale, spoilt = (
            torch.where(joint, part[:, :, :1], part[:, :, 1:]) for part in (sample.scale, self.spoilt)
        )
        x, scale, spoilt = (part.transpose(1, 2).flatten(0, 1) for part in (x, scale, spoilt))
        spectrum = Spectrum(x, scale, spoilt, self.size)
        fits = spectrum.fit(psf.repeat_interleave(count, 0)[:, None], fit.fades.repeat_interleave(count, 0))
        found, joint = self._measured(spectrum, psf, fits, slice(1, None)), joint[:, 0]
        contrast, error = (
            torch.where(joint, lead.contrast, found.contrast),
            torch.where(joint, lead.error, found.error),
        )
        return found._replace(contrast=contrast, error=error)

    def _measured(self, spectrum: Spectrum, psf: Tensor, fit: Fit, channels: slice) -> Measured:
        sample = self.sample
        level, law, growth = (
            sample.level[:, channels],
            sample.variance[:, channels],
            sample.growth[:, channels],
        )
        levels = spectrum.levels(psf.repeat_interleave(level.shape[1], 0)[:, None], fit)
        deviation, contrast, error = (x.view_as(level) for x in levels)
        variance, shape, coloured = (
            deviation.square(),
            torch.ones_like(level),
            fit.fades.view(len(psf), -1).any(1),
        )
        if sample.ndim == 2:
            coloured = coloured | (sample.jpeg_step > 0)
            spectra = self._spectra(variance, *(x.view_as(level) for x in fit.fading))
            variance = in_band(spectra, psf[:, None])
            if level.shape[1] == 3:
                variance, coloured = self._shared(variance, law, growth, coloured)
            shape = torch.where(coloured.view(-1, 1, 1, 1), (spectra / variance).clamp_min(1e-4), 1)
        # Sparse light has nothing like a photograph's spectrum, but leaves most pixels to the noise alone.
        is_sparse = (sample.is_sparse & ~coloured).view(-1, *[1] * (sample.ndim + 1))
        variance = torch.where(is_sparse, law, variance)
        return Measured(
            Noise(level, variance.sqrt(), growth * variance, level + torch.inf, shape),
            contrast,
            error,
            coloured,
        )

    def _spectra(self, variance: Tensor, decay: Tensor, cut: Tensor) -> Tensor:
        """The noise at each frequency: a JPEG's by its step, and any other as it was fitted."""
        sample = self.sample
        step = sample.jpeg_step.view(-1, 1, 1, 1)
        colours = jpeg_variance(step, step >= 0)
        quantised = colours[:, :1] / 3
        if variance.shape[1] == 3:
            quantised = torch.where(sample.joint.view_as(step), colours, quantised)
        # Half of what the spectrum shows is the quantisation itself. A camera has about one level of noise.
        sensor = torch.maximum(variance, sample.finest.amin(1, True).square()) / 2
        return torch.where(step > 0, quantised + sensor, variance * smoothed_variance(decay, cut))

    def _shared(
        self, variance: Tensor, law: Tensor, growth: Tensor, coloured: Tensor
    ) -> tuple[Tensor, Tensor]:
        """From the variances of opponent colours, those of the channels; and whether they correlate."""
        joint = self.sample.joint
        coloured = coloured | joint & (variance.amax(1) > _UNEVEN * variance.amin(1)).flatten()
        shares = torch.where((growth > 0).any(1, True), law / law.mean(1, True), 1)
        shared = torch.where(coloured.view(-1, 1, 1, 1), variance[:, :1], variance.mean(1, True) * shares)
        return torch.where(joint.view(-1, 1, 1, 1), shared, variance), coloured

"""The patches of some parts, freed of defects and measured under a PSF."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import Shape, root, space, tiny
from torchstls.calibration import survey
from torchstls.calibration.defects import find_defects, voids
from torchstls.calibration.held_out import Trial
from torchstls.calibration.inputs import Pixels
from torchstls.calibration.jpeg import jpeg_step
from torchstls.calibration.noise import Noise, finest_step, fit_photons
from torchstls.calibration.priors import Task
from torchstls.calibration.spectrum import Fit, Spectrum
from torchstls.noise.spectra import jpeg_variance, smoothed_variance
from torchstls.solvers.deblur_net.profile import in_band
from torchstls.transforms.colour import mix, opponent
from torchstls.transforms.pyramid import inpainted, shrunk, softened

_MOST_DEFECTS = 0.02
"""A sensor with more of its pixels faulty would not be in use."""
_ALIKE = 0.6
"""The channels of a photograph have edges that correlate by about 0.9, and those of a microscope by far less."""
_FADES = 0.25
"""By how much noise that fades with frequency must lower the log misfit. White noise gains up to 0.1 by chance."""
_UNEVEN = 2.0
"""Opponent colours whose noise differs in variance by more than this have correlated noise."""
_LAMP = 30.0
"""A clipped pixel spoils a window as this many missing ones do, since its edge is sharp and strong."""
_PROBE = {1: 4096, 2: 144, 3: 40}
"""The side of the window on which models are compared, if the PSF is small."""
_ERROR_RANGE, _ERROR_AS_NOISE, _MOVE_AS_ERROR = (1e-3, 0.2), 1.9, 0.8
"""A PSF's error lies at edges, so it counts for more than white noise would. Taps that were fitted to the image
hide their error from its spectrum, so how far they moved counts too."""


class Measured(NamedTuple):
    """Each as (parts, channels, 1, ...), in the units of the sample."""

    noise: Noise
    contrast: Tensor
    error: Tensor
    coloured: Tensor
    """(parts,)."""

    def allowance(self, moved: Tensor | float = 0.0) -> Tensor:
        error = (self.error.square() + (_MOVE_AS_ERROR * moved) ** 2).sqrt()
        return _ERROR_AS_NOISE * error.clamp(*_ERROR_RANGE) * self.contrast


class Sample:
    """Patches `x` (parts, patches, channels, *space), of the data less `offset` and over `unit`.

    The first channel is the `lead`: the mean of the image's own, which follow if there are several. It has their
    PSF and the least noise, so it serves for every decision.
    """

    def __init__(
        self, pixels: Pixels, census: survey.Census, psf: Tensor, boundary: str, defects: bool
    ) -> None:
        self.ndim = ndim = psf.ndim - 1
        self.boundary, self.channels = boundary, pixels.values.shape[2]
        each, axes = (-1, *[1] * (ndim + 2)), (1, *space(ndim))
        missing = voids((pixels.values == 0) & pixels.seen, ndim)[1] & census.zeros_are_missing.view(each)
        seen, high = pixels.seen & ~missing, census.high.view(len(psf), 1, -1, *[1] * ndim)
        offset = (
            (pixels.values * seen).sum(axes, True) / seen.sum(axes, True).clamp_min(1) * (boundary != "zero")
        )
        x = (pixels.values - offset) * seen
        unit = x.abs().mean((2, *axes), True) + 1e-6 * offset.abs().amax(2, True) + tiny(x)
        self.offset, self.unit = offset[:, 0], unit[:, 0]
        self.finest = (finest_step(pixels.values, ndim) / self.unit).to(psf)
        lamps, x = (pixels.values >= high) & seen, inpainted((x / unit).to(psf), seen, ndim)

        self.has_few_defects = torch.zeros_like(census.finite)
        if defects:
            found = find_defects(
                x.flatten(1, 2), psf, self.finest.repeat(1, x.shape[1], *[1] * ndim)
            ).view_as(seen)
            self.has_few_defects = found.flatten(1).to(x).mean(1) < _MOST_DEFECTS
            seen = seen & ~(found & self.has_few_defects.view(each))
            x = inpainted(x, seen, ndim)

        self.step = x.new_zeros(len(x))
        if ndim == 2 and self.channels in (1, 3):
            quantum = self.finest.flatten(1).amin(1)
            self.step = jpeg_step(x, quantum.clamp_min(1e-6)) * quantum
        self.joint = _are_colours(x) if ndim == 2 and self.channels == 3 else torch.zeros_like(census.finite)
        if self.channels > 1:
            x = torch.cat([x.mean(2, True), x], 2)
            seen, lamps = torch.cat([seen.all(2, True), seen], 2), torch.cat([lamps.any(2, True), lamps], 2)
        self.x, self.seen, self.lamps = x, seen, lamps & seen
        self.level, self.variance, self.growth = fit_photons(x, seen & ~lamps, psf)
        ratio = 1 + self.growth[:, None] * (softened(x, ndim, 2) - self.level[:, None])
        self.scale, self.spoilt = ratio.clamp_min(1 / 25).rsqrt(), ~seen + _LAMP * self.lamps.to(x)

    def spectrum(self, size: Shape) -> Spectrum:
        """That of the lead."""
        return Spectrum(self.x[:, :, 0], self.scale[:, :, 0], self.spoilt[:, :, 0], size)

    def measure_lead(self, spectrum: Spectrum, psf: Tensor) -> tuple[Measured, Fit]:
        fits = spectrum.fit(
            psf[:, None].expand(-1, 2, *psf.shape[1:]), torch.arange(2, device=psf.device) > 0
        )
        fades = (fits.misfit[:, 0] / fits.misfit[:, 1]).log() > _FADES
        fit = fits.chosen(fades.long())
        return self._measured(spectrum, psf, fit, fades, slice(0, 1)), fit

    def measure(self, psf: Tensor, lead: Measured, fit: Fit) -> Measured:
        """For the image's own channels, given what the lead showed."""
        if self.channels == 1:
            return lead
        joint, count = self.joint.view(-1, *[1] * (self.ndim + 2)), self.channels
        x, scale = self.x[:, :, 1:], torch.where(joint, self.scale[:, :, :1], self.scale[:, :, 1:])
        if count == 3 and self.ndim == 2:
            x = torch.where(joint, mix(opponent(x, 3).mT, x), x)
        spoilt = torch.where(joint, self.spoilt[:, :, :1], self.spoilt[:, :, 1:])
        spectrum = Spectrum(
            *(part.transpose(1, 2).flatten(0, 1) for part in (x, scale, spoilt)), tuple(psf.shape[1:])
        )  # type: ignore[call-arg, arg-type]
        fades = sum(fit.fading)[:, 0] > 0  # type: ignore[index]
        fits = spectrum.fit(_for_each(psf, count)[:, None], _for_each(fades, count)[:, None])
        found, joint = self._measured(spectrum, psf, fits, fades, slice(1, None)), joint[:, 0]
        return found._replace(
            contrast=torch.where(joint, lead.contrast, found.contrast),
            error=torch.where(joint, lead.error, found.error),
        )

    def _measured(
        self, spectrum: Spectrum, psf: Tensor, fit: Fit, fades: Tensor, channels: slice
    ) -> Measured:
        level, growth, law = self.level[:, channels], self.growth[:, channels], self.variance[:, channels]
        deviation, contrast, error = (
            x.view_as(level) for x in spectrum.levels(_for_each(psf, level.shape[1])[:, None], fit)
        )
        variance, shape, coloured = deviation.square(), torch.ones_like(level), fades
        if self.ndim == 2:
            spectra = self._spectra(
                variance, *(x.view_as(level) for x in fit.fading), is_lead=channels.start == 0
            )
            variance, coloured = in_band(spectra, psf[:, None]), fades | (self.step > 0)
            if level.shape[1] == 3:  # Colours share one deviation, and the spectra say how it is spread.
                joint, mean = self.joint.view(-1, 1, 1, 1), variance.mean(1, True)
                coloured = coloured | self.joint & (variance.amax(1) > _UNEVEN * variance.amin(1)).flatten()
                is_coloured, photons = coloured.view_as(joint), (growth > 0).any(1, True)
                shared = torch.where(
                    is_coloured, variance[:, :1], mean * torch.where(photons, law / law.mean(1, True), 1)
                )
                variance = torch.where(joint, shared, variance)
            shape = torch.where(coloured.view(-1, 1, 1, 1), (spectra / variance).clamp_min(1e-4), 1)
        return Measured(
            Noise(level, variance.sqrt(), growth * variance, level + torch.inf, shape),
            contrast,
            error,
            coloured,
        )

    def _spectra(self, variance: Tensor, decay: Tensor, cut: Tensor, is_lead: bool) -> Tensor:
        """The noise at each frequency: a JPEG's by its step, and any other as it was fitted."""
        spectra, step = variance * smoothed_variance(decay, cut), self.step.view(-1, 1, 1, 1)
        quantised = jpeg_variance(step, step >= 0)
        grey = quantised[:, :1] / 3
        quantised = grey if is_lead else torch.where(self.joint.view_as(step), quantised, grey)
        # Half of what the spectrum shows is the quantisation itself. A camera has about one level of noise.
        sensor = torch.maximum(variance / 2, self.finest.amin(1, True).square() / 2)
        return (
            torch.where(step > 0, quantised[:, : variance.shape[1]] + sensor, spectra)
            if self.channels <= 3
            else spectra
        )

    def trial(self, psf: Tensor, found: Measured, has_lamps: bool, *, whole: bool = False) -> Trial:
        """On the lead's most detailed window, or on the `whole` of the first patch in the image's own channels."""
        channels = slice(self.channels > 1, None) if whole else slice(0, 1)
        x, seen, lamps = (part[:, 0, channels] for part in (self.x, self.seen, self.lamps))
        side = tuple(
            min(n, max(_PROBE[self.ndim], 3 * k // (1 + (self.ndim == 3))))
            for n, k in zip(x.shape[2:], psf.shape[1:], strict=True)
        )
        is_cut = not whole and side != x.shape[2:] and self.boundary != "periodic"
        if is_cut:
            indices = survey.busiest(x, seen & ~lamps, side)
            x, seen, lamps = (survey.window_of(part, indices) for part in (x, seen, lamps))
        noise = found.noise.raised(found.allowance() / _ERROR_AS_NOISE).mapped(0.0, found.contrast)
        task = Task(
            x / found.contrast, seen, psf, noise, "unknown" if is_cut else self.boundary, clipped=False
        )
        return Trial(task, ~found.coloured, lamps if has_lamps else None)


def _for_each(x: Tensor, count: int) -> Tensor:
    return x[:, None].expand(-1, count, *x.shape[1:]).flatten(0, 1)


def _are_colours(x: Tensor) -> Tensor:
    """Whether the edges in the three channels of (parts, patches, 3, h, w) are alike."""
    coarse = shrunk(x, 4, 2)
    slopes = torch.cat([coarse.diff(dim=axis).transpose(1, 2).flatten(2) for axis in (-2, -1)], -1)
    slopes = slopes / root(slopes.square().sum(-1, keepdim=True))
    return (slopes * slopes.roll(1, 1)).sum(-1).mean(1) > _ALIKE

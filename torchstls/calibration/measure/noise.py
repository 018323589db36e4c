"""The noise of some patches: its gain from single pixels, and its level and spectrum from small windows."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import space, surely
from torchstls.calibration.measure.gain import fit_gain
from torchstls.calibration.measure.jpeg import jpeg_step
from torchstls.calibration.measure.sample import Patches
from torchstls.calibration.measure.spectrum import Fit, Spectrum, noise_terms
from torchstls.noise.sensor import Sensor
from torchstls.noise.spectra import FLOOR, axis_roughness, in_band, jpeg_variance
from torchstls.transforms.colour import mix, opponent
from torchstls.transforms.pyramid import softened

_SIDE = {1: 48, 2: 16, 3: 12}
"""By the number of axes. Windows this small find quiet places between edges. With 48 pixels a side and one
group, the deviation of a picture's noise is off by 19 % on average, and with these by 9 %."""
_QUANTILES = (0, 0.1, 0.3, 0.6, 1)
_CORRELATED = 0.1
"""How much correlated noise must lower the log misfit. Chance gains up to about this."""
_UNEVEN = 2.0
"""Opponent colours whose noise differs in variance by more than this have correlated noise."""
_MOST_SCALE = 20.0
"""Dark parts are scaled up by at most this to even out the noise, since their own is least certain."""
_STEPS = 8


class Measurement(NamedTuple):
    """In the image's units. Those with channels have the patches': the luminance, and then the image's own."""

    noise: Sensor
    is_correlated: Tensor
    contrast: Tensor
    jpeg_step: Tensor
    scale: Tensor
    """The factor on each pixel of the luminance that evens out its noise."""
    fit: Fit
    """That of the luminance, in the patches' unit."""


def measure_noise(patches: Patches, psf: Tensor) -> Measurement:
    """For a photograph in colour, the spectra are those of the opponent colours, and all else is shared."""
    x, unit, ndim = patches.x, patches.unit, patches.ndim
    samples, _, channels = x.shape[:3]
    each = (samples, -1, *[1] * ndim)
    in_colour = patches.in_colour.view(each)

    rounding = (patches.quantum.amin(1, True) / unit).square() / 12
    smooth = softened(x, ndim, 2)
    level, growth = fit_gain(x, smooth, patches.usable, rounding, psf)
    scale = (1 + growth[:, None] * (smooth - level[:, None])).clamp_min(_MOST_SCALE**-2).rsqrt()
    level, usable = torch.addcmul(patches.offset, level, unit), patches.usable
    if channels == 4 and ndim == 2:
        x = torch.where(
            in_colour[:, None], torch.cat([x[:, :, :1], mix(opponent(x, 3).mT, x[:, :, 1:])], 2), x
        )
        scale, usable = (torch.where(in_colour[:, None], part[:, :, :1], part) for part in (scale, usable))
        level, growth = (torch.where(in_colour, part[:, :1], part) for part in (level, growth))

    step = _jpeg_step(patches)
    fit, contrast = _fit(x, scale, ~usable, psf, may_correlate=step == 0)
    variance = fit.noise.view(samples, channels, -1) @ noise_terms(axis_roughness(x, ndim).flatten(1))
    variance = variance.exp().view(samples, channels, *axis_roughness(x, ndim).shape[1:])
    variance = variance + FLOOR * variance.amax(space(ndim), True)
    variance = torch.maximum(variance, rounding)
    if not surely(step == 0):
        variance = _with_jpeg(variance, step.view(each), 12 * rounding, in_colour)

    typical = in_band(variance, psf[:, None], ndim)
    is_correlated = (fit.noise.view(samples, channels, -1)[:, 0, 1:] > 0).any(1) | (step > 0)
    if channels == 4:
        colours = typical[:, 1:]
        is_correlated |= patches.in_colour & (colours.amax(1) > _UNEVEN * colours.amin(1)).flatten()
        shared = torch.where(is_correlated.view(each), colours[:, :1], colours.mean(1, True))
        typical = torch.cat([typical[:, :1], torch.where(in_colour, shared, colours)], 1)
    spectrum = torch.where(is_correlated.view(each), (variance / typical).clamp_min(1e-4), 1)
    noise = Sensor(typical.sqrt() * unit, growth * typical * unit, level, spectrum)

    contrast = contrast.view(each)
    contrast = torch.where(in_colour, contrast[:, :1], contrast).clamp_min(1e-6) * unit
    luminance = Fit(*(part[::channels] for part in fit))
    return Measurement(noise, is_correlated, contrast, step.view(each) * unit, scale[:, :, 0], luminance)


def _fit(x: Tensor, scale: Tensor, spoilt: Tensor, psf: Tensor, may_correlate: Tensor) -> tuple[Fit, Tensor]:
    """For each channel of each sample in turn. The noise is white, unless the luminance's clearly is not."""
    channels, ndim = x.shape[2], psf.ndim - 1
    x, scale, spoilt = (part.transpose(1, 2).flatten(0, 1).to(x) for part in (x, scale, spoilt))
    spectrum = Spectrum(x, scale, spoilt, (_SIDE[ndim],) * ndim, _QUANTILES)
    psf = psf.repeat_interleave(channels, 0)[:, None]
    both, kinds = psf.expand(-1, 2, *psf.shape[2:]), torch.arange(2, device=x.device) > 0
    fits = spectrum.fit(both, spectrum.start(both, kinds), _STEPS, kinds[:, None])
    white, correlated = fits.misfit[::channels].log().unbind(1)
    is_correlated = (white - correlated > _CORRELATED) & may_correlate
    fit = fits.chosen(is_correlated.repeat_interleave(channels).long())
    return fit, spectrum.contrast(psf, fit)[0]


def _jpeg_step(patches: Patches) -> Tensor:
    """(samples,), in the patches' unit; or 0 if the picture was no JPEG."""
    quantum = (patches.quantum / patches.unit).flatten(1).amin(1)
    is_8_bit = patches.x.flatten(1).abs().amax(1) < 256 * quantum
    if patches.ndim != 2 or patches.x.shape[2] not in (1, 4) or surely(~is_8_bit):
        return torch.zeros_like(quantum)
    return jpeg_step(patches.x[:, :, patches.own], quantum.clamp_min(1e-6)) * quantum * is_8_bit


def _with_jpeg(variance: Tensor, step: Tensor, one_level: Tensor, in_colour: Tensor) -> Tensor:
    """A JPEG's error is not even over the frame, so windows miss it. It follows from the step instead."""
    colours = jpeg_variance(step, step >= 0)
    quantised = colours[:, :1] / 3
    if variance.shape[1] == 4:
        quantised = torch.cat([quantised, torch.where(in_colour, colours, quantised)], 1)
    # Half of what the windows show is the quantisation itself. A camera has about one level of noise.
    return torch.where(step > 0, quantised + torch.maximum(variance, one_level) / 2, variance)

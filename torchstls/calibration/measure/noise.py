"""The noise of some patches: its gain from single pixels, and its level and spectrum from small windows."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import Shape, known_true, space
from torchstls.calibration.measure.gain import fit_gain
from torchstls.calibration.measure.jpeg import jpeg_step
from torchstls.calibration.measure.sample import Patches
from torchstls.calibration.measure.spectrum import Fit, Spectrum, noise_terms
from torchstls.noise.sensor import Sensor
from torchstls.noise.spectra import FLOOR, axis_roughness, in_band, jpeg_variance
from torchstls.transforms.colour import mix, opponent
from torchstls.transforms.padding import fast_size
from torchstls.transforms.pyramid import box_filter

_SIDE = {1: 48, 2: 16, 3: 12}
"""By the number of axes. Windows this small find quiet places between edges. With 48 pixels a side and one
group, the deviation of a picture's noise is off by 19 % on average, and with these by 9 %."""
_QUANTILES = (0, 0.1, 0.3, 0.6, 1)
_RESOLVING = {1: 128, 2: 48, 3: 16}
"""Windows of at least this side, and of two and a half PSFs, resolve the zeros of a PSF's spectrum. Faint
noise shows best there, so they have a say too, and may lower its level."""
_CORRELATED = 0.1
"""How much correlated noise must lower the two log misfits. Chance gains up to about this."""
_BLOOM = 10.0
"""An unusable pixel spoils such a window as much as so many blank ones. Most lie beside clipped light."""
_UNEVEN = 2.0
"""Opponent colours whose noise differs in variance by more than this have correlated noise."""
_MOST_SCALE = 20.0
"""Dark parts are scaled up by at most this to even out the noise, since their own is least certain."""
_STEPS = 8


class Measurement(NamedTuple):
    """In the image's units. The channels are the patches': the luminance, and then the image's own."""

    noise: Sensor
    is_correlated: Tensor
    contrast: Tensor
    jpeg_step: Tensor
    scale: Tensor
    """The factor on each pixel of the luminance that evens out its noise."""
    spectrum: Spectrum
    fit: Fit
    """These two are the luminance's in windows that resolve the PSF, and in the patches' unit."""


def resolving_spectrum(luminance: Tensor, scale: Tensor, usable: Tensor, psf_size: Shape) -> Spectrum:
    side = tuple(fast_size(max(5 * k // 2, _RESOLVING[len(psf_size)])) for k in psf_size)
    return Spectrum(luminance, scale, _BLOOM * (~usable).to(luminance), side)


def measure_noise(patches: Patches, psf: Tensor, psf_size: Shape) -> Measurement:
    """For a photograph in colour, the spectra are those of the opponent colours, and all else is shared."""
    x, unit, ndim = patches.x, patches.unit, patches.ndim
    samples, _, channels = x.shape[:3]
    each = (samples, -1, *[1] * ndim)
    in_colour = patches.in_colour.view(each)

    rounding = (patches.quantum.amin(1, True) / unit).square() / 12
    smooth = box_filter(x, ndim, 2)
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
    resolving = resolving_spectrum(x[:, :, 0], scale[:, :, 0], usable[:, :, 0], psf_size)
    parameters, contrast, fit = _fit(x, scale, usable, psf, resolving, is_jpeg=step > 0)
    roughness = axis_roughness(x, ndim)
    variance = (parameters @ noise_terms(roughness.flatten(1))).exp().unflatten(-1, roughness.shape[1:])
    variance = variance + FLOOR * variance.amax(space(ndim), True)
    variance = torch.maximum(variance, rounding)
    if ndim == 2 and not known_true(step == 0):
        variance = _with_jpeg(variance, step.view(each), 12 * rounding, in_colour)

    typical = in_band(variance, psf[:, None], ndim)
    is_correlated = (parameters[:, 0, 1:] > 0).any(1) | (step > 0)
    if channels == 4:
        # Colour is never taken to have less noise than grey, which the network has not seen.
        colours = torch.maximum(typical[:, 1:], typical[:, 1:2])
        variance = torch.cat(
            [variance[:, :1], variance[:, 1:] * (colours / typical[:, 1:]).where(in_colour, 1)], 1
        )
        is_correlated |= patches.in_colour & (colours.amax(1) > _UNEVEN * colours.amin(1)).flatten()
        shared = torch.where(is_correlated.view(each), colours[:, :1], colours.mean(1, True))
        typical = torch.cat([typical[:, :1], torch.where(in_colour, shared, typical[:, 1:])], 1)
    spectrum = torch.where(is_correlated.view(each), (variance / typical).clamp_min(1e-4), 1)
    noise = Sensor(typical.sqrt() * unit, growth * typical * unit, level, spectrum)

    contrast = contrast.view(each)
    contrast = torch.where(in_colour, contrast[:, :1], contrast).clamp_min(1e-6) * unit
    return Measurement(noise, is_correlated, contrast, step.view(each) * unit, scale[:, :, 0], resolving, fit)


def _fit(
    x: Tensor, scale: Tensor, usable: Tensor, psf: Tensor, resolving: Spectrum, is_jpeg: Tensor
) -> tuple[Tensor, Tensor, Fit]:
    """The noise's parameters (samples, channels, any); each channel's contrast; and the fit to `resolving`.

    Each is fitted twice, with white noise and with correlated noise, and the luminance decides between them.
    """
    channels, ndim = x.shape[2], psf.ndim - 1
    x, scale, spoilt = (part.transpose(1, 2).flatten(0, 1).to(x) for part in (x, scale, ~usable))
    spectrum = Spectrum(x, scale, spoilt, (_SIDE[ndim],) * ndim, _QUANTILES)
    is_correlated = torch.arange(2, device=x.device) > 0
    twice = psf[:, None].expand(-1, 2, *psf.shape[1:])
    psfs = twice.repeat_interleave(channels, 0)
    coarse = spectrum.fit(psfs, spectrum.start(psfs, is_correlated), _STEPS, is_correlated[:, None])
    start = resolving.start(twice, is_correlated)._replace(noise=coarse.noise[::channels])
    fine = resolving.fit(twice, start, _STEPS - 2)

    white, correlated = (coarse.misfit[::channels] * fine.misfit).log().unbind(1)
    index = ((white - correlated > _CORRELATED) & ~is_jpeg).long()
    coarse, fine = coarse.chosen(index.repeat_interleave(channels)), fine.chosen(index)
    parameters = coarse.noise.view(len(psf), channels, -1).clone()
    parameters[..., 0] += (resolving.floor(psf[:, None], fine) - parameters[:, :1, 0]).clamp_max(0)
    return parameters, spectrum.contrast(psfs[:, :1], coarse)[0], fine


def _jpeg_step(patches: Patches) -> Tensor:
    """(samples,), in the patches' unit; or 0 if the picture was no JPEG."""
    quantum = (patches.quantum / patches.unit).flatten(1).amin(1)
    is_8_bit = patches.x.flatten(1).abs().amax(1) < 256 * quantum
    if patches.ndim != 2 or patches.x.shape[2] not in (1, 4) or known_true(~is_8_bit, wait=True):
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

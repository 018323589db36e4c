"""The steps of a calibration in their order, for samples whose PSFs share a frame."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import Shape, space, surely
from torchstls.calibration import notices, select, taps
from torchstls.calibration.diagnosis import likely_cause, planes_take_turns
from torchstls.calibration.inputs import Batch
from torchstls.calibration.measure.noise import Measurement, measure_noise, resolving_spectrum
from torchstls.calibration.measure.patches import patches as read_patches
from torchstls.calibration.measure.sample import cleaned
from torchstls.calibration.measure.spectrum import Fit, Spectrum
from torchstls.calibration.measure.stated import summary
from torchstls.calibration.measure.statistics import Statistics
from torchstls.calibration.priors import SOURCES
from torchstls.calibration.record import Numbers, Selection
from torchstls.calibration.score import CrossValidation
from torchstls.calibration.settings import Settings
from torchstls.calibration.task import Units
from torchstls.noise.sensor import Sensor
from torchstls.operators.varying import Field
from torchstls.psf.geometry import likeness_to_gaussian, likeness_to_half_turn, widths
from torchstls.psf.prepare import Prepared
from torchstls.psf.support import resized
from torchstls.transforms.colour import palette_of
from torchstls.transforms.encoding import Encoding, usual_white

_FEWEST_PIXELS = 500
"""Fewer say too little of an encoding, a PSF or a prior."""
_SMALLEST_PICTURE = 8
"""A narrower picture is mostly edge to the network."""
_ROOM = 0.15
"""The share of its frame by which a PSF in two dimensions may grow on each side."""
_LARGEST_GUESS = 109
"""A PSF with a larger frame was measured, and a search among its forms would take minutes."""
_WIDTHS = (0.4, 1 / 8)
"""A PSF may change if its deviation is above so many pixels, which interpolation needs, and below this share of
the image, in which it is then seen often enough."""
_BELL, _REGULAR = 0.95, 0.9
"""A guess in a stack is this like a Gaussian, and a widefield PSF less. A line, a disk or a bell is this like
its own half turn, and a camera's shake less."""
_SHARP = 0.5
"""A PSF with this share of its light in one tap allows the step at a border."""
_WINDOW = {1: (4096, 3), 2: (128, 2.5), 3: (40, 1.5)}
"""Candidates are scored on a window of about this side, and at least so many of the PSF's frames."""
_FIELD = 200
"""Priors for pictures are scored on one of this side, which holds enough stars. That gains them 0.3 dB."""
_SOURCES = {1: ("emission", "absorption"), 2: ("points", "emission"), 3: ("emission", "sharp emission")}
"""By the number of axes, the priors that are proposed beside the one for edges."""
_MOST_SKEWNESS = 20.0
"""Sparse stars reach 50, and say no more by that."""
_NEGLIGIBLE = 2e-3
"""Light outside the given frame is left out if it is all below this share of the peak."""
_ERROR_RANGE, _ERROR_AS_NOISE = (1e-3, 0.2), 1.9
"""The least and the greatest relative error of a PSF. It lies at edges, so it counts for more than white noise."""
_MOVE_AS_ERROR, _BETWEEN_CELLS = 0.5, 0.125
"""No spectrum shows the error of taps that were fitted to it, or of interpolation within a grid. They count as
these shares of how far the taps moved, and of the difference between neighbouring PSFs."""
_JPEG_RINGING = 0.5
"""The clipped pixels of a JPEG scatter below the top by about this many of its steps."""


class Group(NamedTuple):
    batch: Batch
    samples: list[int]
    size: Shape
    prepared: Prepared
    statistics: Statistics
    is_trusted: Tensor
    is_blind: bool
    """The PSFs were found from the images."""
    grid: Tensor | None


class Estimation:
    def __init__(self, group: Group, settings: Settings) -> None:
        self.group, self.settings, self.ndim = group, settings, settings.ndim
        self.each = (-1, *[1] * (self.ndim + 1))
        self.may_redraw = self.ndim == 2 and max(group.size) <= _LARGEST_GUESS and group.grid is None
        roomy = tuple(k + 2 * math.ceil(_ROOM * k) | 1 for k in group.size)
        self.given = _normalised(
            resized(resized(group.prepared.psf, group.size), roomy if self.may_redraw else group.size)
        )

        has_border = (self.given.flatten(1).amax(1, True) < _SHARP) & settings.defects
        self.statistics = group.statistics._replace(
            fill_value=group.statistics.fill_value.where(has_border, math.nan)
        )
        pixels, corner = read_patches(group.batch, group.samples, group.size)
        self.field = (
            None if group.grid is None else Field(resized(group.grid, group.size), corner, group.batch.size)
        )
        self.patches = cleaned(pixels, self.statistics, self.given, settings.defects)
        self.found = self._with_stated_noise(measure_noise(self.patches, self.given, group.size))
        self.skewness = self.patches.skewness().clamp(-_MOST_SKEWNESS, _MOST_SKEWNESS)

    def run(self) -> tuple[Numbers, list[Selection]]:
        psf, settings = self.given, self.settings
        white = usual_white(self.statistics.top).view(self.each)
        is_large = self.patches.x[0, 0, 0].numel() >= _FEWEST_PIXELS

        validation = self._validation(for_prior=False)
        encodings = settings.encodings[: 2 if is_large else 1]
        encoding, best, no_blur = select.select_encoding(validation, psf, white, encodings, self.skewness)
        names, prior, steps = self._prior(psf, encoding, is_large)
        best = best._replace(steps=steps)

        light, spectrum, fit = self._in_light(encoding)
        uncertainty = self._uncertainty(is_large)
        for k, name in enumerate(names):
            some = uncertainty._replace(may_change=uncertainty.may_change & (prior == k))
            may_redraw = self.may_redraw and name not in SOURCES
            best = select.select_psf(validation, best, encoding, name, spectrum, fit, some, may_redraw)
        is_changed = (best.psf != psf).flatten(1).any(1)
        if len(names) > 1 and is_changed.any():  # A PSF that is too wide hides what the scene is made of.
            _, again, steps = self._prior(best.psf, encoding, is_large)
            prior, best = (
                again.where(is_changed, prior),
                best._replace(steps=steps.where(is_changed, best.steps)),
            )
        is_unexplained = select.is_unblurred(best, no_blur, self.group.is_blind) & is_large
        if self.ndim == 3:
            is_unexplained |= planes_take_turns(self.patches.x[:, :, 0])

        of_edges = (prior == 0) & (names[0] not in SOURCES)
        group, may_change = self.group, uncertainty.may_change & of_edges
        psf = taps.corrected(
            best.psf,
            group.size,
            group.prepared,
            may_change,
            best.was_sharpened,
            light,
            self.patches,
            self.found,
        )
        if not surely(psf == self.given):
            fit = spectrum.fit(psf[:, None], fit, steps=4)
        contrast, error = spectrum.contrast(psf[:, None], fit)
        error = torch.hypot(error, self._hidden_error(psf - best.psf)).clamp(*_ERROR_RANGE)
        return self._record(psf, encoding, contrast, error, names, prior, best.steps, is_unexplained)

    def _with_stated_noise(self, found: Measurement) -> Measurement:
        group, patches = self.group, self.patches
        own = found.noise.map(lambda x: x[:, patches.own])
        stated = summary(group.batch, self.settings, group.samples, own, self.given, patches.in_colour)
        if stated is None:
            return found
        is_correlated = torch.full_like(found.is_correlated, stated.spectrum is not None)
        assert own.spectrum is not None
        spectrum = torch.ones_like(own.spectrum) if stated.spectrum is None else stated.spectrum
        noise = Sensor(stated.sigma, stated.gain, stated.level, spectrum)
        if (count := own.sigma.shape[1]) > 1:  # The luminance is the mean of so many channels.
            variance, gain = (x.mean(1, True) / count for x in (noise.sigma.square(), noise.gain))
            parts = variance.sqrt(), gain, found.noise.level[:, :1], spectrum[:, :1]
            noise = Sensor(
                *(
                    torch.cat(x, 1)
                    for x in zip(parts, (noise.sigma, noise.gain, noise.level, spectrum), strict=True)
                )
            )
        return found._replace(noise=noise, is_correlated=is_correlated)

    def _validation(self, for_prior: bool) -> CrossValidation:
        least, frames = _WINDOW[self.ndim]
        sides = [least] * self.ndim
        if self.ndim == 2:  # Otherwise it has its side with the scene past it, which the FFT is fast for.
            sides = [_FIELD if for_prior else least + 1 - k for k in self.given.shape[1:]]
        side = tuple(max(n, int(frames * k)) for n, k in zip(sides, self.group.size, strict=True))
        is_whole = self.patches.x.shape[-self.ndim :] == self.group.batch.size
        return CrossValidation(
            self.patches, self.found, side, self.settings.boundary if is_whole else "unknown", self.field
        )

    def _in_light(self, encoding: Encoding) -> tuple[Tensor, Spectrum, Fit]:
        """The luminance in linear light, in the patches' unit; and its spectrum, in windows that resolve the PSF."""
        patches, found, light = self.patches, self.found, self.patches.x[:, :, 0]
        assert isinstance(encoding.is_srgb, Tensor)
        if surely(~encoding.is_srgb):
            return light, found.spectrum, found.fit
        units = Units.of(encoding, found.noise.level[:, :1], patches.unit, "unknown")
        decoded = units.of_solver(patches.values().transpose(0, 1)).mean(2).transpose(0, 1)
        light = torch.where(encoding.is_srgb, decoded, light)
        spectrum = resolving_spectrum(light, found.scale, patches.usable[:, :, 0], self.group.size)
        fit = spectrum.fit(self.given[:, None], found.fit, steps=4)
        pairs = zip(fit, found.fit, strict=True)
        return (
            light,
            spectrum,
            Fit(*(x.where(encoding.is_srgb.view(-1, *[1] * (x.ndim - 1)), y) for x, y in pairs)),
        )

    def _uncertainty(self, is_large: bool) -> select.Uncertainty:
        group, psf = self.group, self.given
        spreads = widths(psf)
        is_small = torch.stack([spreads[:, k] <= _WIDTHS[1] * n for k, n in enumerate(group.batch.size)]).all(
            0
        )
        may_change = is_small & (spreads.amax(1) > _WIDTHS[0]) & (psf.flatten(1).amin(1) >= 0)
        may_change &= ~group.is_trusted & (self.field is None and is_large)
        is_bell = likeness_to_gaussian(psf) > _BELL
        may_change &= is_bell | (self.may_redraw or self.ndim == 1)
        is_measured = (group.prepared.noise > 0) | (likeness_to_half_turn(psf) < _REGULAR)
        return select.Uncertainty(
            may_change,
            is_measured,
            is_bell,
            (self.skewness > select.POINTS) & (self.ndim > 1),
        )

    def _prior(
        self, psf: Tensor, encoding: Encoding, is_large: bool
    ) -> tuple[tuple[str, ...], Tensor, Tensor]:
        """The priors that were proposed, the index of the best, and its number of steps."""
        asked, first = self.settings.prior_name, torch.zeros_like(self.group.is_trusted, dtype=torch.long)
        is_picture = self.ndim == 2 and min(self.group.batch.size) >= _SMALLEST_PICTURE
        usual = asked if asked != "auto" else "learned" if is_picture else "tv"
        if asked not in SOURCES and not (asked == "auto" and is_large):
            return (usual,), first, first
        is_open = (self.skewness > select.SKEWED) | (self.ndim != 2 or asked != "auto")
        if not is_open.any():
            return (usual,), first, first
        names = (usual, *_SOURCES[self.ndim]) if asked == "auto" else (usual,)
        best, steps = select.select_prior(
            self._validation(for_prior=True), psf, encoding, names, self.skewness
        )
        return names, best * is_open, steps

    def _in_frame(self, psf: Tensor) -> Tensor:
        """Without the taps that lie outside the given frame."""
        return resized(resized(psf, self.group.size), tuple(psf.shape[1:]))

    def _hidden_error(self, correction: Tensor) -> Tensor:
        if self.field is None:
            return _MOVE_AS_ERROR * correction.flatten(1).norm(dim=1)
        steps = torch.cat([self.field.grid.diff(dim=axis).flatten(1, 2) for axis in (1, 2)], 1)
        return _BETWEEN_CELLS * steps.square().sum((2, 3)).mean(1).nan_to_num(0).sqrt()

    def _record(
        self,
        psf: Tensor,
        encoding: Encoding,
        contrast: Tensor,
        error: Tensor,
        names: tuple[str, ...],
        prior: Tensor,
        steps: Tensor,
        is_unexplained: Tensor,
    ) -> tuple[Numbers, list[Selection]]:
        group, patches, found, own = self.group, self.patches, self.found, self.patches.own
        inside = self._in_frame(psf)
        has_grown = (psf - inside).flatten(1).amax(1) > _NEGLIGIBLE * psf.flatten(1).amax(1)
        psf = _normalised(torch.where(has_grown.view(self.each[:-1]), psf, inside))

        noise = found.noise.map(lambda x: x[:, own])
        assert noise.spectrum is not None
        contrast = (
            contrast.view(self.each).clamp_min(1e-6)
            * patches.unit
            * (found.contrast[:, own] / found.contrast[:, :1])
        )
        is_exact = group.is_trusted & (self.settings.noise is not None)
        palette = psf.new_zeros(len(psf), 3, 3)
        if self.ndim == 2 and noise.sigma.shape[1] == 3:
            least = noise.sigma[:, :1] * noise.spectrum[..., :1, :1].amin(1, True).clamp_max(1).sqrt()
            palette = palette_of(patches.x[:, :, own], (least / patches.unit)[:, 0])
        numbers = Numbers(
            psf=psf,
            psf_grid=psf.new_zeros(len(psf), 0, 0, *psf.shape[1:]) if self.field is None else self.field.grid,
            psf_noise=group.prepared.noise,
            psf_shift=group.prepared.shift,
            noise_sigma=noise.sigma,
            noise_gain=noise.gain,
            noise_level=noise.level,
            noise_spectrum=noise.spectrum,
            model_error=_ERROR_AS_NOISE * (error * ~is_exact).view(self.each) * contrast,
            contrast=contrast,
            palette=palette,
            white=encoding.white,
            saturation=self.statistics.saturation.view_as(contrast) - _JPEG_RINGING * found.jpeg_step,
            fill_value=self.statistics.fill_value.view_as(contrast),
            quantum=patches.quantum,
            strength=torch.ones_like(error),
            steps=steps,
        )

        flags = {
            "in_colour": patches.in_colour,
            "is_correlated": found.is_correlated,
            "has_gain": (noise.gain > 0).flatten(1).any(1),
            "is_clipped": numbers.saturation.isfinite().flatten(1).any(1),
            "has_border": numbers.fill_value.isfinite().flatten(1).any(1),
            "seeks_defects": patches.has_few_defects,
            "is_blind": ~group.is_trusted & group.is_blind,
        }
        columns = prior, steps, encoding.is_srgb, has_grown, is_unexplained, group.is_trusted, *flags.values()
        selections = []
        for k, row in enumerate(torch.stack([x.flatten().long() for x in columns], 1).tolist()):  # One read.
            index, count, is_srgb, grown, unexplained, trusted, *rest = row
            name = self._reported(k, names[index], trusted) if unexplained else names[index]
            size = tuple(psf.shape[1:]) if grown else group.size
            selections.append(Selection(name, "srgb" if is_srgb else "linear", size, count, *map(bool, rest)))
        return numbers, selections

    def _reported(self, k: int, prior: str, is_trusted: bool) -> str:
        """Warn that "no blur" won, and give the prior that then holds."""
        sample = self.group.samples[k]
        if self.group.is_blind:
            notices.warn("no PSF was found, so the image is left as it is; if it is blurred, give one", sample)
            return "none"
        outcome = "the result may ring" if is_trusted else "the image is left as it is"
        cause = likely_cause(self.patches.x[k, :, 0], self.given[k])
        notices.warn(f"the PSF cannot explain the image, so {outcome}: {cause}", sample)
        return prior if is_trusted else "none"


def _normalised(psf: Tensor) -> Tensor:
    return psf / psf.sum(space(psf.ndim - 1), keepdim=True)

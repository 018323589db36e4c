"""The estimates for parts whose PSFs share a frame, in their order: noise, PSF, prior, taps, and strength."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchstls._tensors import Shape, space
from torchstls.calibration import decisions, notices, priors, survey
from torchstls.calibration.decisions import Doubts, Verdict
from torchstls.calibration.diagnosis import likely_cause
from torchstls.calibration.held_out import trial_on
from torchstls.calibration.inputs import Batch
from torchstls.calibration.measure import Measured, Meter
from torchstls.calibration.record import Choice, Estimates
from torchstls.calibration.reshape import Proposals
from torchstls.calibration.sample import Sample
from torchstls.calibration.settings import Settings
from torchstls.calibration.spectrum import Fit
from torchstls.calibration.stated import stated_noise
from torchstls.operators.varying import Field
from torchstls.psf.prepare import Prepared
from torchstls.psf.support import resized
from torchstls.solvers.admm import TV_EXPONENT, tv_weight
from torchstls.solvers.core.levels import Levels
from torchstls.solvers.variational_em import correct_taps, tap_variance
from torchstls.transforms.colour import palette_of

_FEWEST_PIXELS = 500
"""Fewer say too little of a PSF or a prior."""
_SMALLEST_PICTURE = 8
"""A narrower picture is mostly edge to the network."""
_ROOM = 0.2
"""The share of its frame by which a PSF in two dimensions may grow on each side."""
_LARGEST_GUESS = 109
"""A PSF with a larger frame was measured, and a search among its forms would take minutes."""
_WIDTHS = (0.5, 1 / 8)
"""A PSF is corrected if its deviation is above so many pixels, which interpolation needs, and below this
share of the image, in which it is then seen often enough."""
_SHARP = 0.5
"""A PSF with this share of its light in one tap hardly blurs."""
_NOISY = 0.1
"""Single taps are corrected if their noise is this share of the PSF's norm."""
_ROUGH, _SMEARED = 0.3, 0.08
"""The relative error of each tap of a blind estimate, and of another PSF that had to be sharpened."""
_TAP_PIXELS = 2**17
"""About how many pixels the taps are estimated from."""
_NEGLIGIBLE = 2e-3
"""Light outside the given frame is left out if it is all below this share of the peak."""
_BETWEEN_CELLS = 0.25
"""Interpolation within a grid errs by about this share of the difference between neighbouring PSFs."""
_JPEG_RINGING = 0.5
"""The clipped pixels of a JPEG scatter below the top by about this many of its steps."""


class Group(NamedTuple):
    batch: Batch
    parts: list[int]
    size: Shape
    prepared: Prepared
    census: survey.Census
    trusted: Tensor
    is_sharp: Tensor
    """No PSF was given, and none was found."""
    grid: Tensor | None


class Estimation:
    def __init__(self, group: Group, settings: Settings, network: nn.Module | None) -> None:
        self.group, self.settings, self.network, ndim = group, settings, network, settings.ndim
        self.names, self.each = decisions.candidates(settings.prior_name, ndim), (-1, *[1] * (ndim + 1))
        self.may_reshape = ndim == 2 and max(group.size) <= _LARGEST_GUESS and group.grid is None
        roomy = tuple(k + 2 * math.ceil(_ROOM * k + 1) | 1 for k in group.size)
        psf = resized(resized(group.prepared.psf, group.size), roomy if self.may_reshape else group.size)
        self.given = psf / psf.sum(space(ndim), keepdim=True)
        # A step down to zero is no sign of missing data if the PSF allows steps.
        blurs = (self.given.flatten(1).amax(1) < _SHARP) & settings.defects
        self.census = group.census._replace(zeros_are_missing=group.census.zeros_are_missing & blurs)
        pixels, corner = survey.patches(group.batch, group.parts, group.size)
        self.field = None
        if group.grid is not None:
            self.field = Field(resized(group.grid, group.size), corner, group.batch.size)
        self.sample = Sample(pixels, self.census, self.given, settings.defects)
        self.meter = Meter(self.sample, group.size)
        self.boundary = settings.boundary if self.sample.x.shape[-ndim:] == group.batch.size else "unknown"

    def run(self) -> tuple[Estimates, list[Choice]]:
        group, (lead, fit), doubts = self.group, self.meter.lead(self.given), self._doubts()
        verdict, unexplained = self._decided(lead, fit, doubts)
        psf = self._corrected(verdict, doubts)
        if not torch.equal(psf, self.given):
            lead, fit = self.meter.lead(psf)
        found = self.meter.channels(psf, lead, fit)
        found = stated_noise(found, self.sample, psf, group.batch, group.parts, self.settings)
        steps, error = self._steps(psf, found, verdict.prior), self._error(psf - verdict.psf)

        inside = self._in_frame(psf)
        has_grown = (psf - inside).flatten(1).amax(1) > _NEGLIGIBLE * psf.flatten(1).amax(1)
        psf = torch.where(has_grown.view(self.each[:-1]), psf, inside)
        psf = psf / psf.sum(space(self.settings.ndim), keepdim=True)
        estimates = self._estimates(psf, found, error, verdict.prior >= 0)
        choices = self._choices(estimates, found.coloured, verdict.prior, steps, has_grown, unexplained)
        return estimates, choices

    @property
    def _is_large(self) -> bool:
        return self.sample.x[0, 0, 0].numel() >= _FEWEST_PIXELS

    def _in_frame(self, psf: Tensor) -> Tensor:
        """Without the taps that lie outside the given frame."""
        return resized(resized(psf, self.group.size), tuple(psf.shape[1:]))

    def _doubts(self) -> Doubts:
        group, (is_bell, widths) = self.group, decisions.describe(self.given)
        is_small = torch.stack([widths[:, k] <= _WIDTHS[1] * n for k, n in enumerate(group.batch.size)])
        is_usual = is_small.all(0) & (widths.amax(1) > _WIDTHS[0]) & (self.given.flatten(1).amin(1) >= 0)
        form = ~group.trusted & is_usual & (self.field is None and self._is_large)
        is_guess = group.prepared.noise == 0
        return Doubts(form, form & is_bell & is_guess, is_guess, group.prepared.estimated)

    def _decided(self, lead: Measured, fit: Fit, doubts: Doubts) -> tuple[Verdict, Tensor]:
        """The PSF's form and the prior, and whether even those cannot explain the image."""
        psf, prior, never = self.given, self.settings.prior_name, torch.zeros_like(doubts.form)
        if not self._is_large:
            asked = torch.full_like(never, 0 if prior in priors.SOURCES else -1, dtype=torch.long)
            return Verdict(psf, psf, never, asked), never
        trial, proposals = trial_on(self.sample, psf, lead, self.boundary, self.field), None
        if self.may_reshape and doubts.form.any():
            proposals = Proposals(psf, self.meter.spectrum, fit)
        verdict = decisions.decide(trial, doubts, proposals, self.sample, prior, self.network)
        return verdict, decisions.is_unexplained(trial, verdict.losses)

    def _corrected(self, verdict: Verdict, doubts: Doubts) -> Tensor:
        """The PSF with its single taps corrected, by as much as they are in doubt. The method needs edges."""
        psf, sample, prepared, each = verdict.psf, self.sample, self.group.prepared, self.each[:-1]
        all_noise = prepared.residual_noise * math.sqrt(math.prod(self.group.size))
        is_noisy = all_noise > _NOISY * psf.flatten(1).norm(dim=1)
        is_rough = verdict.sharpened | prepared.estimated
        is_doubtful = doubts.form & (verdict.prior < 0) & (is_noisy | is_rough)
        if not is_doubtful.any():
            return psf
        noise = prepared.residual_noise * ~is_rough
        error = torch.where(prepared.estimated, _ROUGH, _SMEARED * is_rough.to(psf))
        inside = self._in_frame(torch.ones_like(psf)) + psf > 0
        variance = tap_variance(psf, noise.view(each), error.view(each)) * (inside & is_doubtful.view(each))
        lead, count = self.meter.lead(psf)[0], math.ceil(_TAP_PIXELS / sample.x[0, 0, 0].numel())
        levels = Levels(lead.contrast, lead.noise.in_gradients())
        return correct_taps(sample.x[:, :count, 0], sample.usable[:, :count, 0], psf, variance, levels)

    def _error(self, correction: Tensor) -> Tensor:
        """The PSF's error that no spectrum shows: how far its taps moved, or a grid's coarseness."""
        if self.field is None:
            return correction.flatten(1).norm(dim=1).view(self.each)
        steps = torch.cat([self.field.grid.diff(dim=axis).flatten(1, 2) for axis in (1, 2)], 1)
        return _BETWEEN_CELLS * steps.square().sum((2, 3)).mean(1).nan_to_num(0).sqrt().view(self.each)

    def _steps(self, psf: Tensor, found: Measured, prior: Tensor) -> Tensor:
        """For a prior of sources, the step that predicts best."""
        steps = torch.zeros_like(prior)
        for k in sorted(set(prior.tolist()) - {-1}):
            trial = trial_on(self.sample, psf, found, self.boundary, self.field, whole=True)
            _, best = trial.by_sources(psf[:, None], self.names[k])
            steps = torch.where(prior == k, best[:, 0].long(), steps)
        return steps

    def _estimates(self, psf: Tensor, found: Measured, error: Tensor, of_sources: Tensor) -> Estimates:
        """In the image's units. Sources need no allowance for the PSF, as their steps stop for it."""
        group, sample, unit = self.group, self.sample, self.sample.unit
        ringing = _JPEG_RINGING * sample.jpeg_step.view(self.each) * unit
        noise = found.noise.mapped(-sample.offset / unit, 1 / unit)
        noise = noise._replace(high=self.census.high.view_as(found.contrast) - ringing)
        is_exact = of_sources | group.trusted & (self.settings.noise is not None)
        contrast = found.contrast.clamp_min(1e-6) * unit
        allowance = found.allowance(error) * unit * ~is_exact.view(self.each)
        level = (torch.hypot(noise.deviation, allowance) / contrast).clamp(1e-6, 1e4)
        weight = (tv_weight(level) * contrast).flatten(1).mean(1)
        asked = group.batch.each("weight", self.settings.weight, psf)
        asked = weight if asked is None else asked[torch.tensor(group.parts, device=psf.device)]
        palette = psf.new_zeros(len(psf), 3, 3)
        if sample.ndim == 2 and sample.channels == 3:
            palette = palette_of(sample.x[:, :, 1:], found.noise.deviation[:, 0])
        return Estimates(
            psf=psf,
            grid=psf.new_zeros(len(psf), 0, 0, *psf.shape[1:]) if self.field is None else self.field.grid,
            contrast=contrast,
            allowance=allowance,
            strength=(asked / weight).clamp(1e-12, 1e12) ** (1 / TV_EXPONENT),
            finest=sample.finest * unit,
            weight=asked,
            palette=palette,
            psf_noise=group.prepared.noise,
            shift=group.prepared.shift,
            **noise._asdict(),
        )

    def _choices(
        self,
        estimates: Estimates,
        coloured: Tensor,
        prior: Tensor,
        steps: Tensor,
        has_grown: Tensor,
        unexplained: Tensor,
    ) -> list[Choice]:
        """One read from the device gives them all."""
        group, sample, asked = self.group, self.sample, self.settings.prior_name
        is_picture = sample.ndim == 2 and min(group.batch.size) >= _SMALLEST_PICTURE
        edges = "learned" if asked == "learned" or (asked == "auto" and is_picture) else "tv"
        photons, clipped = (estimates.gain > 0).flatten(1).any(1), estimates.high.isfinite().flatten(1).any(1)
        steps = (steps / estimates.strength.sqrt()).clamp(1, 1e4).round()
        flags = (
            sample.joint,
            coloured,
            photons,
            clipped,
            self.census.zeros_are_missing,
            sample.has_few_defects,
        )
        columns = prior, steps, has_grown, unexplained, group.trusted, group.is_sharp, *flags
        choices = []
        for k, row in enumerate(torch.stack([x.long() for x in columns], 1).tolist()):
            index, count, grown, is_unexplained, is_trusted, is_sharp, *kinds = row
            name = edges if index < 0 else self.names[index]
            if is_sharp:
                name = "none"
                notices.warn(
                    "the image is sharp already, so it is left as it is", group.parts[k], stacklevel=8
                )
            elif is_unexplained:
                name, outcome = (
                    (name, "the result may ring") if is_trusted else ("none", "the image is left as it is")
                )
                cause = likely_cause(sample, self.given, k)
                notices.warn(
                    f"the PSF cannot explain the image, so {outcome}: {cause}", group.parts[k], stacklevel=8
                )
            size = tuple(estimates.psf.shape[1:]) if grown else group.size
            choices.append(Choice(name, size, count, *map(bool, kinds)))
        return choices

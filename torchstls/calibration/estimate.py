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
from torchstls.calibration.stated import stated_high, stated_noise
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
        roomy = (
            tuple(k + 2 * math.ceil(_ROOM * k + 1) | 1 for k in group.size)
            if self.may_reshape
            else group.size
        )
        psf = resized(resized(group.prepared.psf, group.size), roomy)
        self.given = psf / psf.sum(space(ndim), keepdim=True)
        self.census = group.census._replace(
            high=stated_high(group.census.high, group.batch, group.parts, settings)
        )
        # A step down to zero is no sign of missing data if the PSF allows steps.
        blurs = (self.given.flatten(1).amax(1) < _SHARP) & settings.defects
        self.census = self.census._replace(zeros_are_missing=self.census.zeros_are_missing & blurs)
        self.pixels, corner = survey.patches(group.batch, group.parts, group.size)
        self.field = (
            None
            if group.grid is None
            else priors.Field(resized(group.grid, group.size), corner, group.batch.size)
        )
        self.sample = Sample(self.pixels, self.census, self.given, settings.defects)
        self.meter = Meter(self.sample, group.size)
        self.boundary = settings.boundary if self.sample.x.shape[-ndim:] == group.batch.size else "unknown"

    def run(self) -> tuple[Estimates, list[Choice]]:
        group, settings, psf = self.group, self.settings, self.given
        (lead, fit), doubts = self.meter.lead(psf), self._doubts()
        unexplained = torch.zeros_like(group.trusted)
        verdict = Verdict(
            psf, psf, unexplained, unexplained.long() - int(settings.prior_name not in priors.SOURCES)
        )
        if self.sample.x[0, 0, 0].numel() >= _FEWEST_PIXELS:
            trial = trial_on(self.sample, psf, lead, self.boundary, self.field)
            proposals = (
                Proposals(psf, self.meter.spectrum, fit) if self.may_reshape and doubts.form.any() else None
            )
            verdict = decisions.decide(
                trial, doubts, proposals, self.sample, settings.prior_name, self.network
            )
            unexplained = decisions.is_unexplained(trial, verdict.losses)
            psf = self._corrected(verdict, doubts)

        if not torch.equal(psf, self.given):
            lead, fit = self.meter.lead(psf)
        found = stated_noise(
            self.meter.channels(psf, lead, fit),
            self.sample,
            self.pixels,
            psf,
            group.batch,
            group.parts,
            settings,
        )
        steps = self._steps(psf, found, verdict.prior)
        inside = resized(resized(psf, group.size), tuple(psf.shape[1:]))
        has_grown = (psf - inside).flatten(1).amax(1) > _NEGLIGIBLE * psf.flatten(1).amax(1)
        moved = (psf - verdict.psf).flatten(1).norm(dim=1).view(self.each)
        if self.field is not None:
            steps_between = torch.cat([self.field.grid.diff(dim=axis).flatten(1, 2) for axis in (1, 2)], 1)
            moved = _BETWEEN_CELLS * steps_between.square().sum((2, 3)).mean(1).nan_to_num(0).sqrt().view(
                self.each
            )
        psf = torch.where(has_grown.view(self.each[:-1]), psf, inside)
        estimates = self._estimates(
            psf / psf.sum(space(settings.ndim), keepdim=True), found, moved, verdict.prior >= 0
        )
        return estimates, self._choices(
            estimates, found.coloured, verdict.prior, steps, has_grown, unexplained
        )

    def _doubts(self) -> Doubts:
        group, (is_bell, widths) = self.group, decisions.describe(self.given)
        is_small = torch.stack([widths[:, k] <= _WIDTHS[1] * n for k, n in enumerate(group.batch.size)]).all(
            0
        )
        form = (
            ~group.trusted & is_small & (widths.amax(1) > _WIDTHS[0]) & (self.given.flatten(1).amin(1) >= 0)
        )
        form, is_guess = form & (self.field is None), group.prepared.noise == 0
        return Doubts(form, form & is_bell & is_guess, is_guess, group.prepared.estimated)

    def _corrected(self, verdict: Verdict, doubts: Doubts) -> Tensor:
        """The PSF with its single taps corrected, by as much as they are in doubt. The method needs edges."""
        psf, sample, prepared, each = verdict.psf, self.sample, self.group.prepared, self.each[:-1]
        is_noisy = prepared.residual_noise * math.sqrt(math.prod(self.group.size)) > _NOISY * psf.flatten(
            1
        ).norm(dim=1)
        is_rough = verdict.sharpened | prepared.estimated
        is_doubtful = doubts.form & (verdict.prior < 0) & (is_noisy | is_rough)
        if not is_doubtful.any():
            return psf
        noise = prepared.residual_noise * ~is_rough
        error = torch.where(prepared.estimated, _ROUGH, _SMEARED * is_rough.to(psf))
        inside = resized(resized(torch.ones_like(psf), self.group.size), tuple(psf.shape[1:])) + psf > 0
        variance = tap_variance(psf, noise.view(each), error.view(each)) * (inside & is_doubtful.view(each))
        lead, count = self.meter.lead(psf)[0], math.ceil(_TAP_PIXELS / sample.x[0, 0, 0].numel())
        levels = Levels(lead.contrast, lead.noise.in_gradients())
        return correct_taps(sample.x[:, :count, 0], sample.usable[:, :count, 0], psf, variance, levels)

    def _steps(self, psf: Tensor, found: Measured, prior: Tensor) -> Tensor:
        """For a prior of sources, the step that predicts best."""
        steps = torch.zeros_like(prior)
        for k in sorted(set(prior.tolist()) - {-1}):
            trial = trial_on(self.sample, psf, found, self.boundary, self.field, whole=True)
            steps = torch.where(
                prior == k, trial.by_sources(psf[:, None], self.names[k])[1][:, 0].long(), steps
            )
        return steps

    def _estimates(self, psf: Tensor, found: Measured, moved: Tensor, of_sources: Tensor) -> Estimates:
        """In the image's units. Sources need no allowance for the PSF, as their steps stop for it."""
        group, sample, unit = self.group, self.sample, self.sample.unit
        high = (
            self.census.high.view_as(found.contrast) - _JPEG_RINGING * sample.jpeg_step.view(self.each) * unit
        )
        noise = found.noise.mapped(-sample.offset / unit, 1 / unit)._replace(high=high)
        is_exact = of_sources | group.trusted & (self.settings.noise is not None)
        contrast, allowance = (
            found.contrast.clamp_min(1e-6) * unit,
            found.allowance(moved) * unit * ~is_exact.view(self.each),
        )
        weight = (
            (tv_weight((torch.hypot(noise.deviation, allowance) / contrast).clamp(1e-6, 1e4)) * contrast)
            .flatten(1)
            .mean(1)
        )
        asked = group.batch.each("weight", self.settings.weight, psf)
        asked = weight if asked is None else asked[torch.tensor(group.parts, device=psf.device)]
        strength = (asked / weight).clamp(1e-12, 1e12) ** (1 / TV_EXPONENT)
        palette = psf.new_zeros(len(psf), 3, 3)
        if sample.ndim == 2 and sample.channels == 3:
            palette = palette_of(sample.x[:, :, 1:], found.noise.deviation[:, 0])
        described = palette, group.prepared.noise, group.prepared.shift
        grid = psf.new_zeros(len(psf), 0, 0, *psf.shape[1:]) if self.field is None else self.field.grid
        return Estimates(
            psf, grid, contrast, allowance, strength, sample.finest * unit, asked, *described, *noise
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

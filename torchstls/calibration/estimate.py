"""The estimates for parts whose PSFs share a frame, in their order: noise, PSF, prior, taps, and strength."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchstls._tensors import Shape, space
from torchstls.calibration import decisions, priors, survey
from torchstls.calibration.diagnosis import likely_cause
from torchstls.calibration.held_out import Trial
from torchstls.calibration.inputs import Batch
from torchstls.calibration.record import Choice, Estimates
from torchstls.calibration.reshape import Proposals
from torchstls.calibration.sample import Measured, Sample
from torchstls.calibration.settings import Settings
from torchstls.calibration.stated import Layers, for_parts, stated_noise
from torchstls.psf.prepare import Prepared
from torchstls.psf.support import resized
from torchstls.solvers.admm import TV_EXPONENT, tv_weight
from torchstls.solvers.core.levels import Levels
from torchstls.solvers.variational_em import correct_taps, tap_variance
from torchstls.transforms.colour import palette_of

_FEWEST_PIXELS = 500
"""Fewer say too little of a PSF or a prior."""
_ROOM = 0.2
"""The share of its frame by which a PSF in two dimensions may grow on each side."""
_LARGEST = 1 / 8
"""A PSF whose deviation is more than this share of the image is seen too few times to be corrected."""
_NOISY = 0.1
"""Single taps are corrected if their noise is this share of the PSF's norm."""
_ROUGH = 0.3
"""The relative error of each tap of a blind estimate, or of a PSF that had to be sharpened."""
_TAP_PIXELS = 2**17
"""About how many pixels the taps are estimated from."""
_NEGLIGIBLE = 2e-3
"""Light outside the given frame is left out if it is all below this share of the peak."""
_JPEG_RINGING = 0.5
"""The clipped pixels of a JPEG scatter below the top by about this many of its steps."""


class Group(NamedTuple):
    batch: Batch
    parts: list[int]
    size: Shape
    prepared: Prepared
    census: survey.Census
    trusted: Tensor
    has_lamps: bool


class _Verdict(NamedTuple):
    psf: Tensor
    prior: Tensor
    """An index into the names that were tried, or -1 for the prior of edges."""
    is_rough: Tensor
    unexplained: Tensor


def estimate(group: Group, settings: Settings, network: nn.Module | None) -> tuple[Estimates, list[Choice]]:
    batch, prepared, ndim = group.batch, group.prepared, settings.ndim
    roomy = tuple(k + 2 * math.ceil(_ROOM * k + 1) | 1 for k in group.size) if ndim == 2 else group.size
    psf = resized(resized(prepared.psf, group.size), roomy)
    psf = psf / psf.sum(space(ndim), keepdim=True)
    pixels, census = survey.patches(batch, group.parts, group.size), group.census
    if (clipped := Layers.of(settings).clipped) is not None:
        census = census._replace(high=for_parts(clipped, "high", batch, group.parts, psf).flatten(1))
    elif settings.saturation is not None:
        census = census._replace(high=torch.full_like(census.high, settings.saturation))
    is_whole = tuple(pixels.values.shape[-ndim:]) == batch.size
    sample = Sample(pixels, census, psf, settings.boundary if is_whole else "unknown", settings.defects)
    spectrum = sample.spectrum(group.size)
    lead, fit = sample.measure_lead(spectrum, psf)

    is_bell, widths = decisions.describe(psf)
    is_small = torch.stack([widths[:, axis] <= _LARGEST * n for axis, n in enumerate(batch.size)]).all(0)
    may_change = ~group.trusted & is_small & (psf.flatten(1).amin(1) >= 0) & (widths.amax(1) > 0.5)
    names = _candidates(settings)
    no = torch.zeros_like(may_change)
    verdict = _Verdict(psf, no.long() - (settings.prior_name not in priors.SOURCES) * 1, no, no)
    if sample.x[0, 0, 0].numel() < _FEWEST_PIXELS:
        may_change = no
    else:
        fades = (fit.fading[0] + fit.fading[1]) > 0
        proposals = Proposals(psf, spectrum, fit, fades) if ndim == 2 and settings.effort != "fast" else None
        trial = sample.trial(psf, lead, group.has_lamps)
        verdict = _judge(trial, names, may_change, is_bell, prepared, proposals, settings, network)

    corrected = _corrected(sample, verdict, may_change, lead, group)
    moved = (corrected - verdict.psf).flatten(1).norm(dim=1).view(-1, *[1] * (ndim + 1))
    found = sample.measure(corrected, *sample.measure_lead(spectrum, corrected))
    found = stated_noise(found, sample, pixels, corrected, group.batch, group.parts, settings)
    steps = _steps(sample, corrected, found, verdict.prior, names, group.has_lamps)
    return _record(group, sample, found, corrected, moved, verdict, steps, names, census, settings)


def _candidates(settings: Settings) -> tuple[str, ...]:
    """The priors for sources that are to be tried."""
    if settings.prior_name == "auto":
        return decisions.SCREENED[settings.ndim]
    return (settings.prior_name,) if settings.prior_name in priors.SOURCES else ()


def _judge(
    trial: Trial,
    names: tuple[str, ...],
    may_change: Tensor,
    is_bell: Tensor,
    prepared: Prepared,
    proposals: Proposals | None,
    settings: Settings,
    network: nn.Module | None,
) -> _Verdict:
    psf, ndim, may_widen = trial.task.psf, settings.ndim, prepared.noise == 0
    may_rescale = may_change & is_bell

    def settled(
        judge: Callable[[Tensor], Tensor], allowed: Tensor, proposals: Proposals | None
    ) -> decisions.Settled:
        if allowed.any():
            return decisions.settle_psf(trial, judge, allowed, may_widen, proposals)
        return decisions.Settled(psf, judge(psf[:, None]), allowed)

    best = settled(trial.by_edges, may_change if ndim == 2 else may_rescale, proposals)
    prior = torch.full_like(may_change, -1, dtype=torch.long)
    if names:
        index, losses = decisions.screen_sources(trial, names)
        gain = trial.gain(losses, best.losses)
        if decisions.DEBUG is not None:
            decisions.DEBUG.append((gain, index))
        # Pictures are mostly photographs. Signals and stacks are mostly sources.
        wins = (
            decisions.is_clear(gain) if ndim == 2 else ~decisions.is_clear(trial.gain(best.losses, losses))
        )[:, 0]
        if settings.prior_name != "auto":
            wins = torch.ones_like(wins)
        elif network is not None and wins.any():
            task = trial.under(best.psf[:, None])
            image = priors.learned(task, network, 2, photons=True, coloured=False)
            gain = trial.gain(losses, trial.losses(task.plan.apply(image)))
            if decisions.DEBUG is not None:
                decisions.DEBUG.append((gain, index))
            wins = wins & decisions.is_clear(gain)[:, 0]
        prior = torch.where(wins, index, -1)
        for k in sorted(set(prior.tolist()) - {-1}):
            own = decisions.Settled(psf, losses, torch.zeros_like(wins))
            if (may_rescale & (prior == k)).any():
                own = settled(
                    lambda psfs, k=k: decisions.by_sources(trial, psfs, names[k]), may_rescale, None
                )  # type: ignore[misc]
            best = decisions.Settled(
                *(_where(prior == k, new, old) for new, old in zip(own, best, strict=True))
            )
    is_rough = (best.sharpened | prepared.estimated) & (prior < 0)
    return _Verdict(best.psf, prior, is_rough, decisions.is_unexplained(trial, best.losses))


def _where(condition: Tensor, x: Tensor, y: Tensor) -> Tensor:
    return torch.where(condition.view(-1, *[1] * (x.ndim - 1)), x, y)


def _corrected(sample: Sample, verdict: _Verdict, may_change: Tensor, lead: Measured, group: Group) -> Tensor:
    """The PSF with its single taps corrected, by as much as they are in doubt. The method needs edges."""
    psf, noise, ndim = verdict.psf, group.prepared.residual_noise, sample.ndim
    is_noisy = noise * math.sqrt(math.prod(group.size)) > _NOISY * psf.flatten(1).norm(dim=1)
    is_doubtful = may_change & (verdict.prior < 0) & (is_noisy | verdict.is_rough)
    if not is_doubtful.any():
        return psf
    each = (-1, *[1] * ndim)
    variance = tap_variance(
        psf, (noise * ~verdict.is_rough).view(each), _ROUGH * verdict.is_rough.view(each).to(psf)
    )
    inside = resized(resized(torch.ones_like(psf), group.size), tuple(psf.shape[1:]))
    variance = variance * is_doubtful.view(each) * ((inside > 0) | (psf > 0))
    count = math.ceil(_TAP_PIXELS / sample.x[0, 0, 0].numel())
    seen = (sample.seen & ~sample.lamps)[:, :count, 0]
    return correct_taps(
        sample.x[:, :count, 0], seen, psf, variance, Levels(lead.contrast, lead.noise.deviation)
    )


def _steps(
    sample: Sample, psf: Tensor, found: Measured, prior: Tensor, names: tuple[str, ...], has_lamps: bool
) -> Tensor:
    """For a prior of sources, the step that predicts best."""
    steps = torch.zeros_like(prior)
    for k in sorted(set(prior.tolist()) - {-1}):
        trial = sample.trial(psf, found, has_lamps, whole=True)
        best = trial.by_sources(psf[:, None], names[k], decisions.MOST_STEPS[sample.ndim])[1][:, 0]
        steps = torch.where(prior == k, best.long(), steps)
    return steps


def _record(
    group: Group,
    sample: Sample,
    found: Measured,
    psf: Tensor,
    moved: Tensor,
    verdict: _Verdict,
    steps: Tensor,
    names: tuple[str, ...],
    census: survey.Census,
    settings: Settings,
) -> tuple[Estimates, list[Choice]]:
    """Return to the image's units, and read the choices from the device."""
    batch, ndim, unit, each = group.batch, sample.ndim, sample.unit, (-1, *[1] * (sample.ndim + 1))
    high = census.high.view_as(found.contrast) - _JPEG_RINGING * sample.step.view(each) * unit
    noise = found.noise.mapped(-sample.offset / unit, 1 / unit)._replace(high=high)
    contrast, allowance = found.contrast.clamp_min(1e-6) * unit, found.allowance(moved) * unit
    if settings.noise is not None:
        allowance = allowance * ~group.trusted.view(each)
    level = (torch.hypot(noise.deviation, allowance) / contrast).clamp(1e-6, 1e4)
    weight = (tv_weight(level) * contrast).flatten(1).mean(1)
    given = batch.each("weight", settings.weight, psf)
    given = weight if given is None else given[torch.tensor(group.parts, device=psf.device)]
    strength = (given / weight).clamp(1e-12, 1e12) ** (1 / TV_EXPONENT)

    outside = psf - resized(resized(psf, group.size), tuple(psf.shape[1:]))
    has_grown = outside.flatten(1).amax(1) > _NEGLIGIBLE * psf.flatten(1).amax(1)
    psf = _where(has_grown, psf, psf - outside)
    psf = psf / psf.sum(space(ndim), keepdim=True)
    flags = [
        sample.joint,
        found.coloured,
        (noise.gain > 0).flatten(1).any(1),
        high.isfinite().flatten(1).any(1),
        census.zeros_are_missing,
        sample.has_few_defects,
    ]
    columns = [
        verdict.prior,
        (steps / strength.sqrt()).clamp(1, 1e4).round(),
        has_grown,
        verdict.unexplained,
        group.trusted,
        *flags,
    ]
    choices, edges = (
        [],
        "learned"
        if ndim == 2
        and settings.prior_name != "tv"
        and (min(batch.size) >= 8 or settings.prior_name == "learned")
        else "tv",
    )
    for k, (prior, count, grown, unexplained, trusted, *kinds) in enumerate(
        torch.stack([x.long() for x in columns], 1).tolist()
    ):
        name = edges if prior < 0 else names[prior]
        if unexplained:
            outcome = "the result may ring" if trusted else "the image is returned as it is"
            warnings.warn(
                f"the PSF cannot explain the image, so {outcome}: {likely_cause(sample, psf, k)}",
                stacklevel=6,
            )
            name = name if trusted else "none"
        choices.append(Choice(name, tuple(psf.shape[1:]) if grown else group.size, count, *map(bool, kinds)))
    prepared, palette = group.prepared, psf.new_zeros(len(psf), 3, 3)
    if ndim == 2 and sample.channels == 3:
        palette = palette_of(sample.x[:, :, 1:], found.noise.deviation[:, 0])
    finest = (sample.finest * unit).expand_as(contrast)
    return Estimates(
        psf, contrast, allowance, strength, finest, given, palette, prepared.noise, prepared.shift, *noise
    ), choices

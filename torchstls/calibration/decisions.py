"""Settle the PSF and the prior. The given and the usual one stay, unless held-out pixels say otherwise."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchstls.calibration import priors
from torchstls.calibration.held_out import Gain, Trial
from torchstls.calibration.reshape import Proposals, chosen, rescaled
from torchstls.calibration.sample import Sample
from torchstls.psf.moments import moments, places
from torchstls.transforms.spectral import Fourier

_CERTAIN = 3.0
"""A gain must be this many standard errors, which chance gives about once in a thousand."""
_WORTH = 0.01
"""And this share of the loss. With less, two models give much the same image."""
_EVIDENCE, _HELD_OUT = 0.18, 2.0
"""A new PSF must lower the spectrum's cost plus this many times the log of the held-out loss by so much. An
exact one gains up to about 0.15, since held-out pixels lean to a narrow PSF and a soft scene to a wide
one."""
_AGREES = 0.1
"""The spectrum alone must pay this share of that, since under faint noise the held-out loss is erratic."""
_VETO = 0.25
"""If the held-out term is against it by this much, the spectrum has matched the wrong zeros."""
_MEASURED = 0.5
"""The further evidence that it takes to change the form of a PSF that was measured."""
_REGULAR = 0.9
"""A line, a disk or a bell has this correlation with its own half turn, and a camera's shake has less."""
_WIDTH_STEP = 0.25
"""The logarithm of the factor by which a narrower and a wider PSF are tried."""
_NARROW_BIAS = 0.12
"""The share of the loss that a narrower PSF or a sharper prior can gain merely by converging sooner."""
_SKEWED = 1.0
"""With less skewness of detail than this, a picture is not made of sources."""
_PRESUMED = 0.05
"""The share that edges must gain where sources are presumed, since they do not keep above the background."""
_UNEXPLAINED = 1.5
"""A PSF whose loss is this many times that of plain interpolation does not describe the image."""
_BELL = 0.95
"""A Gaussian or Moffat profile has this Bhattacharyya overlap with a Gaussian, and a widefield PSF less."""
_SOURCES = {1: ("emission", "absorption"), 2: ("points", "emission"), 3: ("emission", "sharp emission")}
"""The priors that are tried beside the one for edges, by the number of axes."""


class Doubts(NamedTuple):
    """For each part, what may be wrong with its PSF."""

    form: Tensor
    width: Tensor
    """It is a bell, as guesses are."""
    is_guess: Tensor
    """A soft scene looks like a wider PSF. That may overrule a guess, but not a measurement."""
    is_estimate: Tensor
    """It looks like a blind estimate, and those are mostly too soft."""


class Verdict(NamedTuple):
    psf: Tensor
    losses: Tensor
    sharpened: Tensor
    prior: Tensor
    """An index into `candidates`, or -1 for a prior of edges."""

    def where(self, condition: Tensor, other: "Verdict") -> "Verdict":
        return Verdict(
            *(
                torch.where(condition.view(-1, *[1] * (x.ndim - 1)), x, y)
                for x, y in zip(self, other, strict=True)
            )
        )


def candidates(prior: str, ndim: int) -> tuple[str, ...]:
    """The priors for sources that a setting allows."""
    return _SOURCES[ndim] if prior == "auto" else (prior,) if prior in priors.SOURCES else ()


def decide(
    trial: Trial,
    doubts: Doubts,
    proposals: Proposals | None,
    sample: Sample,
    prior: str,
    network: nn.Module | None,
) -> Verdict:
    """First the PSF, under total variation. Then the prior; and if that is for sources, the PSF again."""
    ndim, names = sample.ndim, candidates(prior, sample.ndim)
    if proposals is None:
        verdict = _rescaled(trial, trial.by_edges, doubts.width, torch.zeros_like(doubts.width))
    else:
        verdict = _reshaped(trial, proposals, doubts)
    is_open = (sample.skewness > _SKEWED) | sample.is_sparse | (ndim != 2 or prior != "auto")
    if not names or not is_open.any():
        return verdict

    psf = verdict.psf[:, None]
    edges = unbounded = verdict.losses
    losses = torch.cat([trial.by_sources(psf, name)[0] for name in names], 1)
    handicaps = losses.new_tensor([1 + _NARROW_BIAS * ("sharp" in name) for name in names])
    best = (trial.mean(losses) * handicaps).argmin(1)
    losses = chosen(losses, best)[:, None]
    if prior == "auto":
        # For signals and data that look like sources, edges must be the better. Elsewhere sources must.
        is_presumed = sample.is_starry if ndim == 2 else (sample.skewness > _SKEWED / 2) | (ndim == 1)
        if network is not None:
            task = trial.under(psf)
            image = priors.learned(task, network, 2, photons=True, coloured=False)
            edges = trial.losses(task.plan.apply(image))
        elif ndim == 3:
            edges = trial.by_edges(psf, is_presumed)
        # A camera leaves noise that can be predicted, and a prior that fits it would win by that alone.
        wins = _is_clear(trial.gain(losses, edges)) & (trial.is_white | ~sample.joint)[:, None]
        loses = _is_clear(trial.gain(edges, losses), _PRESUMED, _CERTAIN - 1)
        best = torch.where(is_open & torch.where(is_presumed, ~loses[:, 0], wins[:, 0]), best, -1)
    for k in sorted(set(best.tolist()) - {-1}):
        found = Verdict(trial.task.psf, losses, best < 0, best)
        if (doubted := doubts.width & (best == k)).any():
            judge = functools.partial(_by_sources, trial, names[k])
            other = _rescaled(trial, judge, doubted, sample.is_starry & (ndim > 1))
            found = other._replace(prior=best).where(doubted, found)
        verdict = found.where(best == k, verdict)
    # A floor that is too high spoils the fit of sources, and that is no fault of the PSF.
    is_closer = trial.mean(verdict.losses) < trial.mean(unbounded)
    return verdict._replace(losses=torch.where(is_closer[..., None], verdict.losses, unbounded))


def _by_sources(trial: Trial, name: str, psfs: Tensor) -> Tensor:
    return trial.by_sources(psfs, name)[0]


def _is_clear(gain: Gain, worth: float = _WORTH, certain: float = _CERTAIN) -> Tensor:
    return (gain.certainty > certain) & (gain.share > worth)


def _reshaped(trial: Trial, proposals: Proposals, doubts: Doubts) -> Verdict:
    """For photographs, whose spectra are known well enough to propose a PSF and to have a say in it."""
    others, spectral = proposals.best()
    psfs = torch.cat([trial.task.psf[:, None], others], 1)
    losses, energy = trial.by_edges(psfs), psfs.square().sum((-2, -1))
    means = trial.mean(losses).log()
    held_out = _HELD_OUT * (means[:, :1] - means[:, 1:])
    # Smooth noise is best predicted by a soft PSF, so there the held-out pixels count only as a fixed toll.
    held_out[:, 1] = torch.where(trial.is_white, held_out[:, 1], -_EVIDENCE * ~doubts.is_estimate)
    evidence = (spectral + held_out).nan_to_num(0)
    is_fair = doubts.form[:, None] & (doubts.is_guess[:, None] | (energy[:, 1:] > 0.9 * energy[:, :1]))
    # People guess lines and ellipses. An irregular PSF was measured, and is seldom off in size or angle.
    tolls = torch.stack(
        [_EVIDENCE + _MEASURED * ~_is_regular(psfs[:, 0]), _EVIDENCE * ~doubts.is_estimate], 1
    )
    is_fair &= (spectral > _AGREES * tolls) & (held_out > -_VETO)
    best = functional.pad((evidence - tolls) * is_fair, (1, 0), value=1e-6).argmax(1)
    return Verdict(chosen(psfs, best), chosen(losses, best)[:, None], best == 2, torch.full_like(best, -1))


def _rescaled(
    trial: Trial, judge: Callable[[Tensor], Tensor], doubted: Tensor, has_points: Tensor
) -> Verdict:
    """For any image and prior: a narrower or a wider PSF, by the losses that `judge` gives.

    Points fit any narrow PSF, as small blobs, so for them the widest that does no worse is best.
    """
    psfs, best = trial.task.psf[:, None], torch.zeros_like(doubted, dtype=torch.long)
    if doubted.any():
        steps = psfs.new_tensor([-_WIDTH_STEP, _WIDTH_STEP]).expand(len(psfs), -1)
        psfs = torch.cat([psfs, rescaled(psfs[:, 0], steps)], 1)
    losses = judge(psfs)
    if psfs.shape[1] > 1:
        narrower, wider = (trial.gain(losses[:, k, None], losses[:, :1]) for k in (1, 2))
        widens = _is_clear(wider, 0)[:, 0] | has_points & (wider.certainty[:, 0] > -1)
        best = torch.where(_is_clear(narrower, _NARROW_BIAS)[:, 0], 1, 2 * widens) * doubted
    return Verdict(chosen(psfs, best), chosen(losses, best)[:, None], best < 0, torch.full_like(best, -1))


def is_unexplained(trial: Trial, losses: Tensor) -> Tensor:
    plain = trial.by_interpolation()
    return _is_clear(trial.gain(plain, losses), 1 - 1 / _UNEXPLAINED)[:, 0]


def _is_regular(psf: Tensor) -> Tensor:
    """Whether PSFs nearly equal their own half turn about some point: their self-convolution says so."""
    fourier = Fourier(tuple(2 * n for n in psf.shape[1:]))
    peak = fourier.taps(fourier.eigenvalues(psf, (0, 0)) ** 2).amax((1, 2))
    return peak > _REGULAR * psf.square().sum((1, 2))


def describe(psf: Tensor) -> tuple[Tensor, Tensor]:
    """Whether PSFs (N, *size) are bell-shaped, as guesses are; and their deviations along each axis."""
    ndim = psf.ndim - 1
    middle, spread = moments(psf.relu(), ndim)
    apart = places(psf, ndim).view(-1, ndim) - middle[:, None]
    ridge = 1e-3 * torch.eye(ndim, dtype=psf.dtype, device=psf.device)
    bell = torch.exp(-(apart * torch.linalg.solve_ex(spread + ridge, apart.mT)[0].mT).sum(-1) / 4)
    overlap = torch.cosine_similarity(bell, psf.relu().flatten(1).sqrt())
    return overlap > _BELL, spread.diagonal(0, 1, 2).sqrt()

"""Settle the PSF and the prior. The given PSF and the usual prior stay, unless held-out pixels say otherwise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import space, tiny
from torchstls.calibration.held_out import Gain, Trial
from torchstls.calibration.reshape import Proposals, chosen, rescaled
from torchstls.psf.moments import moments, places

_CERTAIN = 3.0
"""A gain must be this many standard errors, which chance gives about once in a thousand."""
_WORTH = 0.01
"""And this share of the loss. With less, two models give much the same image."""
_WIDTHS = 0.25
"""The logarithm of the factor by which a narrower and a wider PSF are tried."""
_SPECTRAL_GAIN, _DECISIVE = 0.1, 0.5
"""By how much a proposal must lower the spectrum's log misfit to be heard, and to need no second opinion."""
_UNEXPLAINED = 1.5
"""A PSF whose loss is this many times that of plain interpolation does not describe the image."""
_BELL = 0.95
"""A Gaussian or Moffat profile has this Bhattacharyya overlap with a Gaussian. A widefield PSF has far less."""
SCREENED = {1: ("emission", "absorption"), 2: ("points", "emission"), 3: ("emission", "hazy emission")}
"""The priors that are tried beside the one for edges, by the number of axes."""
_SCREENING_STEPS = {1: 144, 2: 32, 3: 24}
MOST_STEPS = {1: 480, 2: 144, 3: 96}
DEBUG = None


class Settled(NamedTuple):
    psf: Tensor
    losses: Tensor
    sharpened: Tensor


def is_clear(gain: Gain) -> Tensor:
    return (gain.certainty > _CERTAIN) & (gain.share > _WORTH)


def settle_psf(
    trial: Trial,
    judge: Callable[[Tensor], Tensor],
    may_change: Tensor,
    may_widen: Tensor,
    proposals: Proposals | None,
) -> Settled:
    """The best of the trial's PSF, other widths of it, and the `proposals`. `judge` gives the losses of PSFs."""
    psf = trial.task.psf
    logarithms = psf.new_tensor([-_WIDTHS, _WIDTHS]).expand(len(psf), -1)
    candidates, evidence = (
        torch.cat([psf[:, None], rescaled(psf, logarithms)], 1),
        torch.zeros_like(logarithms),
    )
    if proposals is not None:
        others, misfits = proposals.all()
        candidates = torch.cat([candidates, others], 1)
        evidence = torch.cat([evidence, (proposals.fit.misfit / misfits).log()], 1)
    losses = judge(candidates)
    gain, energy = trial.gain(losses[:, 1:], losses[:, :1]), candidates.square().sum(space(psf.ndim - 1))

    # The loss is about a parabola in the logarithm of the width, so its vertex stands for both other widths.
    narrower, wider = gain.share[:, :2].unbind(1)
    vertex = (wider - narrower) / (2 * (-wider - narrower)).clamp_min(tiny(psf))
    resized = rescaled(psf, _WIDTHS * vertex.clamp(-1.4, 1.2)[:, None])
    candidates = torch.cat([candidates[:, :1], resized, resized, candidates[:, 3:]], 1)

    is_width = torch.arange(evidence.shape[1], device=psf.device) < 2
    is_heard = is_width | (evidence > _SPECTRAL_GAIN)
    is_accepted = is_heard & (is_clear(gain) | (evidence > _DECISIVE) & (gain.certainty > -1))
    # A soft scene looks like a wider PSF. That may overrule a guess, but not a measurement.
    is_accepted &= may_change[:, None] & (may_widen[:, None] | (energy[:, 1:] > 0.9 * energy[:, :1]))
    merit = torch.where(is_accepted, gain.share + 0.1 * evidence, -math.inf)
    best = torch.cat([torch.full_like(merit[:, :1], -1e30), merit], 1).argmax(1)
    if DEBUG is not None:
        DEBUG.append((gain, evidence, best, vertex))
    return Settled(chosen(candidates, best), chosen(losses, best)[:, None], best == 5)


def by_sources(trial: Trial, psfs: Tensor, name: str) -> Tensor:
    """The losses of these PSFs under a prior for sources, after a few steps."""
    return trial.by_sources(psfs, name, _SCREENING_STEPS[trial.task.ndim])[0]


def screen_sources(trial: Trial, names: tuple[str, ...]) -> tuple[Tensor, Tensor]:
    """Of these priors for sources, the index of the best, and its losses."""
    losses = torch.cat([by_sources(trial, trial.task.psf[:, None], name) for name in names], 1)
    best = trial.mean(losses).argmin(1)
    return best, chosen(losses, best)[:, None]


def is_unexplained(trial: Trial, losses: Tensor) -> Tensor:
    plain = trial.by_interpolation()
    if DEBUG is not None:
        DEBUG.append(trial.mean(losses) / trial.mean(plain))
    return ((trial.mean(losses) > _UNEXPLAINED * trial.mean(plain)) & is_clear(trial.gain(plain, losses)))[
        :, 0
    ]


def describe(psf: Tensor) -> tuple[Tensor, Tensor]:
    """Whether PSFs (N, *size) are bell-shaped, as guesses are; and their deviations along each axis."""
    ndim = psf.ndim - 1
    middle, spread = moments(psf.relu(), ndim)
    apart = places(psf, ndim).view(-1, ndim) - middle[:, None]
    ridge = 1e-3 * torch.eye(ndim, dtype=psf.dtype, device=psf.device)
    bell = torch.exp(-(apart * torch.linalg.solve_ex(spread + ridge, apart.mT)[0].mT).sum(-1) / 4)
    overlap = torch.cosine_similarity(bell, psf.relu().flatten(1).sqrt())
    return overlap > _BELL, spread.diagonal(0, 1, 2).sqrt()

"""Choose the encoding, then the PSF, and then the prior, each by the least score."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import surely
from torchstls.calibration import penalties
from torchstls.calibration.measure.spectrum import Fit, Spectrum
from torchstls.calibration.propose import LADDER, SIZE_STEP, propose
from torchstls.calibration.score import CrossValidation, Terms
from torchstls.psf.geometry import rescaled
from torchstls.psf.support import resized
from torchstls.transforms.encoding import Encoding

_STEPS = 10
"""Of total variation. They rank candidates as well as 30 do."""
_SETTLED = 30
"""What it needs before it can be compared with another prior."""
_MOST_ROUNDS = 3
"""If the narrowest PSF wins, others are proposed from that one."""


class Uncertainty(NamedTuple):
    """For each sample, what may be wrong with its PSF."""

    may_change: Tensor
    is_measured: Tensor
    """It has noise or an irregular shape, which no guess has."""
    is_estimate: Tensor
    """It looks like a blind estimate, and those are mostly too soft."""


class SelectedPsf(NamedTuple):
    psf: Tensor
    score: Tensor
    was_sharpened: Tensor


def scores(kinds: tuple[str, ...], terms: Terms, others: Tensor | float = 0.0) -> Tensor:
    """(candidates, samples). `others` is the part of the score that is neither the solve's nor the table's."""
    table = torch.stack([terms.held_out.new_full((1,), penalties.PENALTIES[kind]) for kind in kinds])
    return terms.held_out + penalties.SPARSITY * terms.sparsity + table + others


def select_encoding(
    validation: CrossValidation, psf: Tensor, white: Tensor, names: tuple[str, ...]
) -> tuple[Encoding, Terms]:
    """Under the given PSF, whose terms come back too."""
    is_srgb = torch.stack([torch.full_like(white, name == "srgb", dtype=torch.bool) for name in names])
    terms = validation.by_edges(psf[None], Encoding(white, is_srgb), _STEPS)
    terms = Terms(*(term.expand(len(names), -1) for term in terms))
    best = scores(names, terms).argmin(0)
    return Encoding(white, _chosen(is_srgb, best)), Terms(*(_chosen(term, best)[None] for term in terms))


def score_of_no_blur(validation: CrossValidation, psf: Tensor, encoding: Encoding) -> Tensor:
    impulse = resized(psf.new_ones(1, len(psf), *[1] * (psf.ndim - 1)), (1,) * (psf.ndim - 1))
    return scores(("no blur",), validation.by_edges(impulse, encoding, _STEPS, varies=False))[0]


def select_psf(
    validation: CrossValidation,
    psf: Tensor,
    given: Terms,
    encoding: Encoding,
    spectrum: Spectrum,
    fit: Fit,
    uncertainty: Uncertainty,
    may_redraw: bool,
) -> SelectedPsf:
    """`given` are the terms of `psf`, under which the `spectrum` has this `fit`."""
    selected = SelectedPsf(psf, scores(("given",), given)[0], torch.zeros_like(uncertainty.may_change))
    is_open, each, at = uncertainty.may_change, (-1, *[1] * (psf.ndim - 1)), LADDER.index("given")
    for _ in range(_MOST_ROUNDS):
        if not is_open.any():
            break
        kinds, psfs = propose(selected.psf, spectrum, fit, may_redraw)
        others = validation.by_edges(torch.cat([psfs[:at], psfs[at + 1 :]]), encoding, _STEPS)
        terms = Terms(*(torch.cat([x[:at], own, x[at:]]) for x, own in zip(others, given, strict=True)))
        fits = spectrum.fit(psfs.transpose(0, 1), fit, steps=2)
        misfit = penalties.SPECTRUM * (fits.misfit / fits.misfit[:, at, None]).log().T
        total = scores(kinds, terms, misfit + _for_measurements(kinds, uncertainty, psf))
        best = total.argmin(0).where(is_open, at)

        on_ladder = (best < len(LADDER) - 1) & (best != at)
        ladder = (terms.held_out + penalties.SPARSITY * terms.sparsity + misfit)[: len(LADDER)]
        result = _chosen(psfs, best.where(best != LADDER.index("soft scene"), at))
        if not surely(~on_ladder):
            refined = rescaled(selected.psf, SIZE_STEP * (_vertex(ladder, best) - at)[None])[0]
            result = refined.where(on_ladder.view(each), result)
        is_sharpened = best > len(LADDER)
        score = torch.minimum(selected.score, _chosen(total, best))
        selected = SelectedPsf(result, score, selected.was_sharpened | is_sharpened)
        given, fit, is_open = Terms(*(_chosen(x, best)[None] for x in terms)), fits.chosen(best), best == 0
    return selected


def select_prior(
    validation: CrossValidation, psf: Tensor, encoding: Encoding, names: tuple[str, ...], skewness: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Among "edges" and priors for sources: the index of the best, its number of steps, and its score."""
    terms, steps = [], []
    for name in names:
        if name == "edges":
            found, count = validation.by_edges(psf[None], encoding, _SETTLED), torch.zeros_like(skewness)
        else:
            found, count = validation.by_sources(psf, encoding, name)
        terms.append(found)
        steps.append(count.to(skewness))
    signs = torch.stack(
        [skewness.new_full((1,), {"edges": 0, "absorption": -1}.get(name, 1)) for name in names]
    )
    bonus = penalties.SKEWNESS * (signs * skewness).clamp(-penalties.MOST_SKEWNESS, penalties.MOST_SKEWNESS)
    total = scores(names, Terms(*map(torch.cat, zip(*terms, strict=True))), -bonus)
    score, best = total.min(0)
    return best, _chosen(torch.stack(steps), best), score


def _for_measurements(kinds: tuple[str, ...], uncertainty: Uncertainty, like: Tensor) -> Tensor:
    never = torch.zeros_like(uncertainty.is_measured)
    flags = {"given": never, "sharpened": ~uncertainty.is_estimate}
    return penalties.PENALTIES["measured"] * torch.stack(
        [flags.get(kind, uncertainty.is_measured) for kind in kinds]
    ).to(like)


def _chosen(candidates: Tensor, index: Tensor) -> Tensor:
    """For each sample, its own entry along the first axis."""
    return candidates.take_along_dim(index.view(1, -1, *[1] * (candidates.ndim - 2)), 0)[0]


def _vertex(values: Tensor, index: Tensor) -> Tensor:
    """Where the parabola through the values about `index` is least, within half a step of it."""
    middle = index.clamp(1, len(values) - 2)
    before, here, after = (_chosen(values, middle + step) for step in (-1, 0, 1))
    offset = (before - after) / (2 * (before - 2 * here + after).clamp_min(1e-6))
    return (middle + offset.nan_to_num(0)).clamp(index - 0.5, index + 0.5)

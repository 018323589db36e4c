"""Choose the encoding, then the prior, and then the PSF, each by the least score."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import known_true
from torchstls.calibration.choose.propose import LADDER, SIZE_STEP, propose
from torchstls.calibration.choose.score import SETTLED, CrossValidation, Terms, best_of, chosen, scores
from torchstls.calibration.measure.spectrum import Fit, Spectrum
from torchstls.calibration.priors import PRIORS, SOURCES
from torchstls.psf.geometry import rescaled
from torchstls.psf.support import resized
from torchstls.transforms.encoding import Encoding

_MOST_ROUNDS = 3
"""If the narrowest PSF wins, others are proposed from that one."""
SKEWED, POINTS = 1.0, 3.0
"""An image with less skewness of detail than the first is not made of sources. Photographs have up to about
1.5, and fields of stars or beads more than the second."""
_GIVEN, _SOFT = LADDER.index("given"), LADDER.index("soft scene")


class Uncertainty(NamedTuple):
    """For each sample, what may be wrong with its PSF."""

    may_change: Tensor
    is_measured: Tensor
    """It has noise or an irregular shape, which no guess has."""
    is_bell: Tensor
    has_sources: Tensor
    """The image's detail is skewed toward bright spots."""
    has_points: Tensor
    """Its sources are points. They fit any narrow PSF as small blobs, so for them a wider one is likelier."""


class Best(NamedTuple):
    """For each sample, the best candidate so far."""

    psf: Tensor
    held_out: Tensor
    steps: Tensor
    was_sharpened: Tensor

    def where(self, condition: Tensor, other: "Best") -> "Best":
        pairs = zip(self, other, strict=True)
        return Best(*(x.where(condition.view(-1, *[1] * (x.ndim - 1)), y) for x, y in pairs))


def select_encoding(
    validation: CrossValidation,
    psf: Tensor,
    white: Tensor,
    names: tuple[str, ...],
    is_allowed: Tensor,
    skewness: Tensor,
) -> tuple[Encoding, Best, Tensor]:
    """Under the given PSF. The last result is the held-out error under no blur."""
    is_srgb = torch.stack([torch.full_like(white, name == "srgb", dtype=torch.bool) for name in names])
    impulse = psf.new_ones(1, len(psf), *[1] * (psf.ndim - 1))
    batches = [(impulse, is_srgb[:1]), (psf.expand(len(names), *psf.shape), is_srgb)]
    if validation.field is None:  # With no grid to take the PSF's place, all can be solved at once.
        psfs = torch.cat([resized(impulse, tuple(psf.shape[1:])), batches[1][0]])
        batches = [(psfs, torch.cat([is_srgb[:1], is_srgb]))]
    trials = [validation.by_tv(psfs, Encoding(white, flags), SETTLED) for psfs, flags in batches]
    no_blur, held_out = torch.cat([validation.held_out_error(trial) for trial in trials]).tensor_split([1])

    evidence = {}
    if len(names) > 1:
        evidence = {name: term[-len(names) :] for name, term in validation.ringing(trials[-1]).items()}
        evidence["sources in srgb"] = skewness.relu() * is_srgb.flatten(1)
    index = best_of(names, held_out.where(is_allowed, torch.inf), evidence)
    best = Best(psf, chosen(held_out, index), torch.zeros_like(index), torch.zeros_like(is_allowed[0]))
    return Encoding(white, chosen(is_srgb, index)), best, no_blur[0]


def select_prior(
    validation: CrossValidation, psf: Tensor, encoding: Encoding, names: tuple[str, ...], skewness: Tensor
) -> tuple[Tensor, Tensor]:
    """The index of the best among `names`, and its number of steps."""
    is_light = skewness > (POINTS if validation.ndim == 2 else SKEWED)
    terms = Terms.cat(
        [validation.terms(psf[None], encoding, name, steps=SETTLED, is_light=is_light) for name in names]
    )
    toward_sources = torch.stack([PRIORS[name].sign * skewness for name in names])
    best = best_of(names, terms.held_out, {"skewness": toward_sources})
    return best, chosen(terms.steps, best)


def select_psf(
    validation: CrossValidation,
    best: Best,
    encoding: Encoding,
    prior: str,
    spectrum: Spectrum,
    fit: Fit,
    uncertainty: Uncertainty,
    may_redraw: bool,
) -> Best:
    """Under one prior, for the samples whose PSF may change. `fit` is the spectrum's under `best.psf`."""
    is_open = uncertainty.may_change
    for _ in range(_MOST_ROUNDS):
        kinds, psfs, is_wanted = propose(best.psf, uncertainty.is_bell, spectrum, fit, may_redraw)
        # Broad sources fit a wider PSF as narrow ones. That costs lines up to 15 dB, and cells 3 to 6.
        may_widen = uncertainty.has_points if prior in SOURCES else ~uncertainty.has_sources
        is_wanted[_GIVEN + 1 : len(LADDER)] &= may_widen
        terms = _where_wanted(validation, psfs, is_wanted, encoding, prior)
        fits = spectrum.fit(psfs.transpose(0, 1), fit, steps=2)
        sizes = SIZE_STEP * (torch.arange(len(kinds), device=psfs.device) - _GIVEN)[:, None]
        sizes[_SOFT:] = 0
        evidence = {
            "sparsity": terms.sparsity,
            "spectrum": fits.misfit.log().T,
            "size of points": sizes * uncertainty.has_points,
        }
        index = best_of(kinds, terms.held_out, evidence | _surcharges(kinds, uncertainty))

        psf = chosen(psfs, index.masked_fill(index == _SOFT, _GIVEN))
        is_resized = (index < _SOFT) & (index != _GIVEN)
        if prior not in SOURCES and not known_true(~is_resized):  # For sources the score is no parabola.
            place = _vertex(scores(["given"] * len(kinds), terms.held_out, evidence)[: len(LADDER)], index)
            finer = rescaled(best.psf, SIZE_STEP * (place - _GIVEN)[None])[0]
            psf = finer.where(is_resized.view(-1, *[1] * (psf.ndim - 1)), psf)
        held_out = torch.minimum(best.held_out, chosen(terms.held_out, index))
        steps = chosen(terms.steps, index.masked_fill(index == _SOFT, _GIVEN))
        best = Best(psf, held_out, steps, index > len(LADDER)).where(is_open, best)
        fit, is_open = fits.chosen(index), is_open & (index == 0)
        if not is_open.any():
            break
    return best


def _where_wanted(
    validation: CrossValidation, psfs: Tensor, is_wanted: Tensor, encoding: Encoding, prior: str
) -> Terms:
    """Only candidates that some sample wants are solved. None can win where it is not wanted."""
    is_solved = is_wanted.any(1)
    terms = validation.terms(psfs[is_solved], encoding, prior)
    held_out, sparsity, steps = (term[is_solved.cumsum(0) - 1] for term in terms)
    return Terms(held_out.where(is_wanted, torch.inf), sparsity, steps)


def is_unblurred(best: Best, no_blur: Tensor, is_blind: bool) -> Tensor:
    """Whether the image is better explained with no blur, whose held-out error is `no_blur`.

    A search that found no PSF gives one of a single tap.
    """
    is_lost = (best.psf.flatten(1).amax(1) == 1) & is_blind
    return is_lost | (best_of(("given", "no blur"), torch.stack([best.held_out, no_blur]), {}) > 0)


def _surcharges(kinds: tuple[str, ...], uncertainty: Uncertainty) -> dict[str, Tensor]:
    """The terms that depend on what kind of PSF was given."""
    never = torch.zeros_like(uncertainty.is_measured)
    overrules = {"given": never, "sharpened": never}
    return {
        "measured": torch.stack([overrules.get(kind, uncertainty.is_measured) for kind in kinds]),
        "other family": torch.stack([uncertainty.is_bell if kind == "redrawn" else never for kind in kinds]),
    }


def _vertex(values: Tensor, index: Tensor) -> Tensor:
    """Where the parabola through the values about `index` is least, within half a step of it."""
    middle = index.clamp(1, len(values) - 2)
    before, here, after = (chosen(values, middle + step) for step in (-1, 0, 1))
    offset = (before - after) / (2 * (before - 2 * here + after).clamp_min(1e-6))
    return (middle + offset.nan_to_num(0)).clamp(index - 0.5, index + 0.5)

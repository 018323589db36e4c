"""The choices of a calibration, in order: the encoding, the prior, the PSF, and whether to deblur.

`propose` lists candidates, `score` gives each a number with the table in `penalties`, and `select` takes the
least. Last, `taps` corrects single taps.
"""

import torch
from torch import Tensor, nn

from torchstls._tensors import known_true
from torchstls.calibration.choose import select, taps
from torchstls.calibration.choose.score import CrossValidation
from torchstls.calibration.diagnosis import planes_take_turns
from torchstls.calibration.group import Measured
from torchstls.calibration.outcome import Outcome
from torchstls.calibration.priors import LUCY_STEPS, SOURCES
from torchstls.psf.geometry import is_bell, is_regular, widths
from torchstls.transforms.encoding import Encoding, usual_white

_WINDOW = {1: (4096, 3), 2: (128, 2.5), 3: (40, 1.5)}
"""Candidates are scored on a window of about this side, and of at least so many of the PSF's frames."""
_FIELD = 200
"""Priors for pictures are scored on one of this side, which holds enough stars. That gains them 0.3 dB."""
_SMALLEST_PICTURE = 8
"""A narrower picture is mostly edge to the network."""
_WIDTHS = (0.4, 1 / 8)
"""A PSF may change if its deviation is above so many pixels, which interpolation needs, and below this share
of the image, in which it is then seen often enough."""
_SEEN = 0.5
"""Clipping cuts edges short, so that the PSF looks narrower than it is. With less than this share of the
pixels left to judge by, it stays as it is."""


def choose(measured: Measured, network: nn.Module | None) -> Outcome:
    group, given = measured.group, measured.psf
    validation = _validation(measured)

    white = usual_white(measured.statistics.top).view(-1, *[1] * (measured.ndim + 1))
    encodings = measured.settings.encodings[: 2 if measured.is_large else 1]
    is_allowed = _allowed(measured, encodings, white)
    encoding, best, no_blur = select.select_encoding(
        validation, given, white, encodings, is_allowed, measured.skewness
    )

    priors, prior, steps = _prior(measured, given, encoding)
    best = best._replace(steps=steps)

    light, spectrum, fit = measured.in_light(encoding)
    uncertainty = _uncertainty(measured)
    for k, name in enumerate(priors):
        under_prior = uncertainty._replace(may_change=uncertainty.may_change & (prior == k))
        if not under_prior.may_change.any():
            continue
        may_redraw = measured.may_redraw and name not in SOURCES
        own = _validation(measured, guarded=True) if name in SOURCES else validation
        best = select.select_psf(own, best, encoding, name, spectrum, fit, under_prior, may_redraw)

    is_changed = (best.psf != given).flatten(1).any(1)
    if len(priors) > 1 and is_changed.any():  # A PSF that is too wide hides what the scene is made of.
        _, again, steps = _prior(measured, best.psf, encoding)
        prior = again.where(is_changed, prior)
        best = best._replace(steps=steps.where(is_changed, best.steps))

    is_unexplained = select.is_unblurred(best, no_blur, group.is_blind) & measured.is_large
    if measured.ndim == 3:
        is_unexplained |= planes_take_turns(measured.patches.x[:, :, 0])

    of_edges = uncertainty.may_change & (prior == 0) & (priors[0] not in SOURCES)
    psf = taps.corrected(
        best.psf,
        group.size,
        group.prepared,
        of_edges,
        best.was_sharpened,
        light,
        measured.patches,
        measured.found,
        network,
    )
    if not known_true(psf == given, wait=True):
        fit = spectrum.fit(psf[:, None], fit, steps=4)
    contrast, error = spectrum.contrast(psf[:, None], fit)
    return Outcome(encoding, priors, prior, best.steps, psf, psf - best.psf, contrast, error, is_unexplained)


def _allowed(measured: Measured, encodings: tuple[str, ...], white: Tensor) -> Tensor:
    """(encodings, samples). A shake keeps the encoding that it was found in."""
    group = measured.group
    if len(encodings) == 1:
        return torch.ones_like(group.is_shake)[None]
    srgb = torch.where(group.is_shake, group.is_srgb, measured.patches.may_be_srgb(white))
    return torch.stack([~(group.is_shake & group.is_srgb), srgb])


def _validation(measured: Measured, *, wide: bool = False, guarded: bool = False) -> CrossValidation:
    group, patches = measured.group, measured.patches
    least, frames = _WINDOW[measured.ndim]
    sides = [least] * measured.ndim
    if measured.ndim == 2:  # With the scene past it, a window for PSFs has a side that the FFT is fast for.
        sides = [_FIELD if wide else least + 1 - k for k in measured.psf.shape[1:]]
    side = tuple(max(n, int(frames * k)) for n, k in zip(sides, group.size, strict=True))
    boundary = measured.settings.boundary if patches.x.shape[3:] == group.batch.size else "unknown"
    most_steps = LUCY_STEPS[measured.settings.effort][measured.ndim - 1]
    return CrossValidation(patches, measured.found, side, boundary, measured.field, most_steps, guarded)


def _prior(measured: Measured, psf: Tensor, encoding: Encoding) -> tuple[tuple[str, ...], Tensor, Tensor]:
    """The priors that were proposed, the index of the best, and its number of steps."""
    asked, ndim = measured.settings.prior_name, measured.ndim
    is_picture = ndim == 2 and min(measured.group.batch.size) >= _SMALLEST_PICTURE
    usual = asked if asked != "auto" else "learned" if is_picture else "tv"
    may_be_sources = (measured.skewness > select.SKEWED) | (ndim != 2 or asked != "auto")
    if asked not in SOURCES and not (asked == "auto" and measured.is_large and may_be_sources.any()):
        first = torch.zeros_like(may_be_sources, dtype=torch.long)
        return (usual,), first, first
    names = (usual, *(name for name, prior in SOURCES.items() if asked == "auto" and ndim in prior.axes))
    validation = _validation(measured, wide=True, guarded=True)
    best, steps = select.select_prior(validation, psf, encoding, names, measured.skewness)
    return names, best * may_be_sources, steps


def _uncertainty(measured: Measured) -> select.Uncertainty:
    group, psf = measured.group, measured.psf
    deviations = widths(psf)
    regular = is_regular(psf)
    bell = regular & is_bell(psf)
    may_change = ~group.is_trusted & ~group.is_shake & (measured.field is None and measured.is_large)
    may_change &= (deviations.amax(1) > _WIDTHS[0]) & (psf.flatten(1).amin(1) >= 0)
    for deviation, n in zip(deviations.unbind(1), group.batch.size, strict=True):
        may_change &= deviation <= _WIDTHS[1] * n
    may_change &= measured.patches.usable[:, 0].flatten(1).to(psf).mean(1) > _SEEN
    may_change &= bell | (measured.may_redraw or measured.ndim == 1)
    is_measured = (group.prepared.noise > 0) | ~regular
    has_sources = measured.skewness > select.SKEWED
    has_points = (measured.skewness > select.POINTS) & (measured.ndim > 1)
    return select.Uncertainty(may_change, is_measured, bell, has_sources, has_points)

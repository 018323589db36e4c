"""From what was measured and chosen to the record that a solve needs, with any warning that is due."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import space
from torchstls.calibration import notices
from torchstls.calibration.diagnosis import likely_cause
from torchstls.calibration.group import Measured
from torchstls.calibration.record import Numbers, Selection
from torchstls.psf.support import resized
from torchstls.transforms.colour import palette_of
from torchstls.transforms.encoding import Encoding

_NEGLIGIBLE = 2e-3
"""Light outside the given frame is left out if it is all below this share of the peak."""
_ERROR_RANGE, _ERROR_AS_NOISE = (1e-3, 0.2), 1.9
"""The range of a PSF's relative error, and its weight beside white noise. That error gathers at edges."""
_STRAY_AS_ERROR = 0.55
"""This share of the light in the zeros of the PSF's spectrum counts as its error. All of it loses 0.05 dB."""
_MOVE_AS_ERROR, _BETWEEN_CELLS = 0.5, 0.125
"""No spectrum shows the error of taps that were fitted to it, or of interpolation within a grid. They count
as these shares of how far the taps moved, and of the difference between neighbouring PSFs."""
_SEARCH_ERROR = 0.15
"""Likewise, as a share of the norm of a shake that was found from the image. It gains 0.06 dB."""
_JPEG_RINGING = 0.5
"""The clipped pixels of a JPEG scatter below the top by about this many of its steps."""
_TEXTURE = 0.3
"""Correlated noise with more of an image's variance than this may be a texture. On random draws, true noise
had up to 0.24, and the textures that lost 4 to 9 dB to that mistake had 0.37 or more."""


class Outcome(NamedTuple):
    """Each tensor has an entry for each sample."""

    encoding: Encoding
    priors: tuple[str, ...]
    prior: Tensor
    """An index into `priors`."""
    steps: Tensor
    psf: Tensor
    correction: Tensor
    """How far its single taps were moved."""
    contrast: Tensor
    error: Tensor
    """These two are what the luminance's spectrum shows under that PSF."""
    is_unexplained: Tensor


def recorded(measured: Measured, outcome: Outcome) -> tuple[Numbers, list[Selection]]:
    group, psf = measured.group, outcome.psf
    in_frame = resized(resized(psf, group.size), tuple(psf.shape[1:]))
    has_grown = (psf - in_frame).flatten(1).amax(1) > _NEGLIGIBLE * psf.flatten(1).amax(1)
    psf = psf.where(has_grown.view(-1, *[1] * measured.ndim), in_frame)
    numbers = _numbers(measured, outcome._replace(psf=psf / psf.sum(space(measured.ndim), keepdim=True)))

    assert isinstance(outcome.encoding.is_srgb, Tensor)
    columns = {
        "prior": outcome.prior,
        "steps": outcome.steps,
        "is_srgb": outcome.encoding.is_srgb,
        "has_grown": has_grown,
        "is_unexplained": outcome.is_unexplained,
        "is_trusted": group.is_trusted,
        "may_be_texture": _may_be_texture(measured),
    }
    flags = {
        "in_colour": measured.patches.in_colour,
        "is_correlated": measured.found.is_correlated,
        "has_gain": (numbers.noise_gain > 0).flatten(1).any(1),
        "is_clipped": numbers.saturation.isfinite().flatten(1).any(1),
        "has_border": numbers.fill_value.isfinite().flatten(1).any(1),
        "seeks_defects": measured.patches.has_few_defects,
        "is_blind": ~group.is_trusted & group.is_blind,
    }
    table = torch.stack([x.flatten().long() for x in (columns | flags).values()], 1).tolist()  # One read.
    selections = []
    for k, values in enumerate(table):
        row = dict(zip(columns | flags, values, strict=True))
        prior = outcome.priors[row["prior"]]
        if row["may_be_texture"] and prior == "learned" and not row["is_unexplained"]:
            notices.warn(
                "much of the image looks like correlated noise, and is smoothed away; "
                "if that is a fine texture, state the noise",
                group.samples[k],
            )
        selection = Selection(
            prior=_warned(measured, k, prior, row["is_trusted"]) if row["is_unexplained"] else prior,
            encoding="srgb" if row["is_srgb"] else "linear",
            psf_size=tuple(psf.shape[1:]) if row["has_grown"] else group.size,
            steps=row["steps"],
            **{name: bool(row[name]) for name in flags},
        )
        selections.append(selection)
    return numbers, selections


def _numbers(measured: Measured, outcome: Outcome) -> Numbers:
    group, patches, found, psf = measured.group, measured.patches, measured.found, outcome.psf
    each = (-1, *[1] * (measured.ndim + 1))
    noise = found.noise.map(lambda x: x[:, patches.own])
    assert noise.spectrum is not None
    shares = found.contrast[:, patches.own] / found.contrast[:, :1]
    contrast = outcome.contrast.view(each).clamp_min(1e-6) * patches.unit * shares

    error = torch.hypot(_STRAY_AS_ERROR * outcome.error, _hidden_error(measured, outcome)).clamp(
        *_ERROR_RANGE
    )
    error = error * ~(group.is_trusted & (measured.settings.noise is not None))  # The user has said all.

    palette = psf.new_zeros(len(psf), 3, 3)
    if measured.ndim == 2 and noise.sigma.shape[1] == 3:
        quietest = noise.sigma[:, :1] * noise.spectrum[..., :1, :1].amin(1, True).clamp_max(1).sqrt()
        palette = palette_of(patches.x[:, :, patches.own], (quietest / patches.unit)[:, 0])
    return Numbers(
        psf=psf,
        psf_grid=measured.field.grid if measured.field else psf.new_zeros(len(psf), 0, 0, *psf.shape[1:]),
        psf_noise=group.prepared.noise,
        psf_shift=group.prepared.shift,
        noise_sigma=noise.sigma,
        noise_gain=noise.gain,
        noise_level=noise.level,
        noise_spectrum=noise.spectrum,
        model_error=_ERROR_AS_NOISE * error.view(each) * contrast,
        contrast=contrast,
        palette=palette,
        white=outcome.encoding.white,
        saturation=measured.statistics.saturation.view_as(contrast) - _JPEG_RINGING * found.jpeg_step,
        fill_value=measured.statistics.fill_value.view_as(contrast),
        quantum=patches.quantum,
        strength=torch.ones_like(error),
        steps=outcome.steps,
    )


def _hidden_error(measured: Measured, outcome: Outcome) -> Tensor:
    if measured.field is None:
        moved = _MOVE_AS_ERROR * outcome.correction.flatten(1).norm(dim=1)
        return moved + measured.group.is_shake * _SEARCH_ERROR * outcome.psf.flatten(1).norm(dim=1)
    steps = torch.cat([measured.field.grid.diff(dim=axis).flatten(1, 2) for axis in (1, 2)], 1)
    return _BETWEEN_CELLS * steps.square().sum((2, 3)).mean(1).nan_to_num(0).sqrt()


def _may_be_texture(measured: Measured) -> Tensor:
    """An even texture under a mild blur has the statistics of correlated noise."""
    patches, found = measured.patches, measured.found
    assert found.noise.spectrum is not None
    in_noise = (found.noise.spectrum * (found.noise.sigma / patches.unit).square())[:, 0].flatten(1).mean(1)
    in_all = patches.x[:, :, 0].flatten(1).square().mean(1)
    return found.is_correlated & (in_noise > _TEXTURE * in_all) & (measured.settings.noise is None)


def _warned(measured: Measured, k: int, prior: str, is_trusted: bool) -> str:
    """Warn that "no blur" won, and give the prior that then holds."""
    sample = measured.group.samples[k]
    if measured.group.is_blind:
        notices.warn("no PSF was found, so the image is left as it is; if it is blurred, give one", sample)
        return "none"
    consequence = "the result may ring" if is_trusted else "the image is left as it is"
    cause = likely_cause(measured.patches.x[k, :, 0], measured.psf[k])
    notices.warn(f"the PSF cannot explain the image, so {consequence}: {cause}", sample)
    return prior if is_trusted else "none"

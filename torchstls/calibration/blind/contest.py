"""The PSFs that a photograph with none may have, in each encoding, and the one with the least score.

These candidates differ far more than those for a given PSF do, so the score has more terms.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import root
from torchstls.calibration.blind.shapes import simple_shapes
from torchstls.calibration.choose.score import CrossValidation, Trial, best_of, chosen
from torchstls.calibration.measure.noise import Measurement, measure_noise
from torchstls.calibration.measure.sample import Patches
from torchstls.psf.geometry import Ellipse, likeness, normalised
from torchstls.psf.models import gaussian
from torchstls.psf.moments import SPECK
from torchstls.psf.resampling import resample
from torchstls.psf.smoothing import smooth
from torchstls.psf.support import extent, resized
from torchstls.solvers.core.levels import slope
from torchstls.transforms.encoding import Encoding
from torchstls.transforms.pyramid import box_filter, downsample

_MILD = 0.55
"""The deviation of the least blur that is proposed, about that of a good lens."""
_WINDOW = 104
"""Candidates are scored on a window of at least this side, two of their frames, and a third of the patch."""
_LEAST_NOISE = 0.04
"""As a share of the contrast. Below it, the held-out error is more the model's than the noise's."""
_MOST_CREDIT = 1.3
"""No candidate's log error counts as more than this below that of no blur. A long blur along the bars of a
code predicts them well, and is not true. This gains 0.08 dB."""
_LARGE_FRAME, _LONG, _BINNED = 57, 37, 28
"""In a frame larger than the first, a PSF that is wider than the second is scored on binned pixels, where the
frame has about the third. That gains 0.3 dB on long shakes, and in smaller frames nothing."""
_NEGLIGIBLE = 0.005
"""The share of a PSF's light that may lie past each side of its width."""
_PLANE = (-2, -1)
ENCODINGS = ("linear", "srgb")


class Candidate(NamedTuple):
    kind: str
    psf: Tensor
    encoding: str


class Contest:
    """For grey patches, the PSFs (2, samples, *size) that the search `found` in each of `ENCODINGS`.

    A sample with no `trail` has zeros there. Only the `encodings` that are named take part. `terms` holds
    each candidate's terms less those of no blur, as (candidates, samples).
    """

    def __init__(
        self, grey: Patches, found: Tensor, trail: Tensor, white: Tensor, encodings: tuple[str, ...]
    ) -> None:
        frame = tuple(found.shape[2:])
        short = (_LONG, _LONG) if frame[0] > _LARGE_FRAME else frame
        measurement = measure_noise(grey, found[0], frame)
        shapes = {"mild": gaussian(torch.full_like(white.flatten(), _MILD), short)}
        shapes |= simple_shapes(measurement.spectrum, measurement.fit, short[0])

        point = resized(torch.ones_like(white[:, 0]), frame)
        shared = {kind: resized(psf, frame) for kind, psf in shapes.items()}
        if (has_trail := trail.sum(_PLANE) > 0).any():
            shared["trail"] = trail.where(has_trail[:, None, None], point)
        self.candidates = [Candidate("sharp", point, encodings[0])]
        for name in encodings:
            own = {"found": found[ENCODINGS.index(name)]}
            self.candidates += [Candidate(kind, psf, name) for kind, psf in (own | shared).items()]
        self.kinds = [candidate.kind for candidate in self.candidates]
        self.psfs = torch.stack([candidate.psf for candidate in self.candidates])

        is_srgb = self._are("srgb")
        is_long = width(self.psfs) > short[0]
        short_psfs = resized(self.psfs.where(~is_long[..., None, None], point), short)
        self.terms = _terms(grey, measurement, normalised(short_psfs, 2), white, is_srgb)
        if short != frame:
            rows = [k for k, kind in enumerate(self.kinds) if kind not in shapes]
            coarse = _coarse_terms(grey, self.psfs[rows], white, is_srgb[rows])
            for name, term in self.terms.items():
                term[rows] = coarse[name].where(is_long[rows], term[rows])
        self.terms["found twice"] = self._are("found") * _agreement(found) * _winding(self.psfs)

        is_excluded = self._are("trail") & ~has_trail
        if len(encodings) > 1:
            is_excluded |= is_srgb & ~grey.may_be_srgb(white)
        self.held_out = (
            self.terms.pop("held out").clamp_min(-_MOST_CREDIT).masked_fill(is_excluded, torch.inf)
        )

    def _are(self, name: str) -> Tensor:
        """(candidates, 1): whether each has this kind, or this encoding."""
        return self.psfs.new_tensor([[name in (one.kind, one.encoding)] for one in self.candidates]) > 0

    def winners(self) -> list[Candidate]:
        """For each sample."""
        index = best_of(self.kinds, self.held_out, self.terms)
        pairs = zip(index.tolist(), chosen(self.psfs, index), strict=True)
        return [self.candidates[k]._replace(psf=psf) for k, psf in pairs]


def width(psfs: Tensor) -> Tensor:
    """The longer side of the frame that holds nearly all the light of each PSF."""
    sides = extent(psfs.flatten(0, -3), psfs.new_full((), _NEGLIGIBLE))
    return sides.amax(1).view(psfs.shape[:-2])


def _coarse_terms(grey: Patches, psfs: Tensor, white: Tensor, is_srgb: Tensor) -> dict[str, Tensor]:
    """`_terms` on binned pixels. At full size, a few steps leave rings even under the true PSF."""
    factor = round(psfs.shape[-1] / _BINNED)
    binned = grey._replace(
        x=downsample(grey.x, factor, 2),
        usable=downsample((~grey.usable).to(grey.x), factor, 2) == 0,
        quantum=grey.quantum / factor,
    )
    psfs = normalised(resample(psfs, factor), 2)
    measurement = measure_noise(binned, psfs[1], tuple(psfs.shape[-2:]))
    return _terms(binned, measurement, psfs, white, is_srgb)


def _terms(
    grey: Patches, measurement: Measurement, psfs: Tensor, white: Tensor, is_srgb: Tensor
) -> dict[str, Tensor]:
    """Of these PSFs, less those of the first, which is no blur."""
    window = max(_WINDOW, 2 * psfs.shape[-1], min(grey.x.shape[-2:]) // 3)
    validation = CrossValidation(grey, measurement, (window, window), "unknown", None)
    trial = validation.by_tv(psfs, Encoding(white, is_srgb[..., None, None, None]))
    noise = (validation.noise.sigma / validation.contrast).flatten()
    is_blur = torch.arange(len(psfs), device=psfs.device)[:, None] > 0
    fits = measurement.spectrum.fit(psfs.transpose(0, 1), measurement.fit, steps=4)
    terms = _image_terms(validation, trial) | {
        "held out": validation.held_out_error(trial),
        "blind spectrum": fits.misfit.log().T,
        "blind noise": is_blur * noise.clamp_min(_LEAST_NOISE).log(),
    }
    return {name: term - term[0] for name, term in terms.items()}


def _agreement(found: Tensor) -> Tensor:
    """Near 1 if the two searches came to one PSF, and else near 0. They seldom share a long one by chance."""
    return likeness(*smooth(found, SPECK, 2)).nan_to_num(0) ** 8


def _winding(psfs: Tensor) -> Tensor:
    """The log length of a path that is not straight. Any search finds a line along the bars of a code."""
    shape = Ellipse.of(psfs)
    return ((shape.long + 0.5).log() / 2 - 1).relu() * (shape.thin.sqrt() - SPECK).clamp(0, 1)


def _image_terms(validation: CrossValidation, trial: Trial) -> dict[str, Tensor]:
    """What each candidate's image says of it, as (candidates, samples). Each log has a floor."""
    values, data = validation.values[0], trial.task.data
    light, image = trial.task.in_frame(trial.x), trial.image
    is_srgb = torch.as_tensor(trial.units.encoding.is_srgb, device=image.device)
    image = torch.where(is_srgb, image.relu(), image)  # Negative light has terms of its own here.
    spread = root(data.var(_PLANE, keepdim=True))
    below = (data.amin(_PLANE, True) - light).relu() / spread
    above = (light - data.amax(_PLANE, True)).relu() / spread
    typical_slope = slope(box_filter(values, 2), 2).mean(_PLANE, keepdim=True)
    residual = (trial.prediction - values) / validation.deviation * trial.task.valid
    change = (image - values).abs() / root(values.var(_PLANE, keepdim=True))
    terms = {
        "blind sparsity": _mean((slope(image, 2) + 0.3 * typical_slope).log()),
        "undershoot": (_mean(below.square()).sqrt() + 0.05).log(),
        "overshoot": (_mean((below + above).square()).sqrt() + 0.05).log(),
        "change": (_mean(change) + 0.01).log(),
        "contrast": _mean(root(light.var(_PLANE, keepdim=True)) / spread).log(),
        "smooth residual": (_mean((box_filter(residual, 2, 2).square() + 1).log()) + 0.01).log(),
    }
    return {name: term.nan_to_num(0, 0, 0) for name, term in terms.items()}


def _mean(x: Tensor) -> Tensor:
    return x.flatten(2).mean(2)

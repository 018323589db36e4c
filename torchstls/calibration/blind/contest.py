"""The PSFs that a photograph with none may have, in each encoding, and the one with the least score.

These candidates differ far more than those for a given PSF do, so the score has more terms.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstls.calibration.blind.shapes import simple_shapes
from torchstls.calibration.blind.terms import binned_terms_of, terms_of
from torchstls.calibration.choose.score import best_of, chosen
from torchstls.calibration.measure.noise import measure_noise
from torchstls.calibration.measure.sample import Patches
from torchstls.psf.geometry import Ellipse, likeness, normalised
from torchstls.psf.models import gaussian
from torchstls.psf.moments import SPECK
from torchstls.psf.smoothing import smooth
from torchstls.psf.support import extent, resized

_MILD = 0.55
"""The deviation of the least blur that is proposed, about that of a good lens."""
_MOST_CREDIT = 1.3
"""No candidate's log error counts as more than this below that of no blur. A long blur along the bars of a
code predicts them well, and is not true. This gains 0.08 dB."""
_LARGE_FRAME, _LONG = 57, 37
"""In a frame larger than the first, a PSF that is wider than the second is scored on binned pixels. That
gains 0.3 dB on long shakes, and in smaller frames nothing."""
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
        self.terms = terms_of(grey, measurement, normalised(short_psfs, 2), white, is_srgb)
        if short != frame:
            rows = [k for k, kind in enumerate(self.kinds) if kind not in shapes]
            binned = binned_terms_of(grey, self.psfs[rows], white, is_srgb[rows])
            for name, term in self.terms.items():
                term[rows] = binned[name].where(is_long[rows], term[rows])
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


def _agreement(found: Tensor) -> Tensor:
    """Near 1 if the two searches came to one PSF, and else near 0. They seldom share a long one by chance."""
    return likeness(*smooth(found, SPECK, 2)).nan_to_num(0) ** 8


def _winding(psfs: Tensor) -> Tensor:
    """The log length of a path that is not straight. Any search finds a line along the bars of a code."""
    shape = Ellipse.of(psfs)
    return ((shape.long + 0.5).log() / 2 - 1).relu() * (shape.thin.sqrt() - SPECK).clamp(0, 1)

"""The PSFs of photographs: search for them, hold a contest with simple shapes, and refine the winners."""

import math
from collections import defaultdict

import torch
from torch import Tensor, nn

from torchstls._tensors import Shape
from torchstls.calibration.blind.contest import ENCODINGS, Candidate, Contest, width
from torchstls.calibration.blind.trails import common_trail
from torchstls.calibration.inputs import rows
from torchstls.calibration.measure.noise import measure_noise
from torchstls.calibration.measure.sample import Patches
from torchstls.calibration.settings import Settings
from torchstls.psf.geometry import Ellipse, centred, is_bell, likeness, thinned
from torchstls.psf.moments import SPECK
from torchstls.psf.smoothing import smooth
from torchstls.psf.support import resized
from torchstls.solvers.variational_em import blind
from torchstls.solvers.variational_em.views import Views, mean
from torchstls.transforms.encoding import Encoding

_LONGEST_TRAIL = 101
"""A longer one seldom lies clear of other light."""
_SMALLEST_FRAME = 25
"""A frame has this size, or 1.5 times that, and so on. With so few sizes most of a batch share one, and yet
no sample depends on the others."""
_ROOM = 4
"""The taps by which a PSF may grow in a step."""
_ROUNDS = {"fast": 2, "normal": 4, "best": 12}
"""Of the network, on the PSF that the score chose."""
_SHAKES = ("found", "trail")
_EXACT = ("sharp", "mild", "line")
"""The network does not refine these kinds. It would cost a line up to 4 dB."""
_SAME = 0.975
"""A simple shape stays if its refined form correlates this well with it, which gains true disks up to 4 dB.
Refining the others gains 0.6 dB."""


def from_edges(
    grey: Patches, finest: Tensor, white: Tensor, largest: int, settings: Settings, network: nn.Module | None
) -> tuple[Tensor, Tensor, Tensor]:
    """PSFs in the `largest` frame, whether each is a camera's shake, and whether it was found in sRGB.

    The noise is measured under the `finest` PSFs. Each step takes the samples in groups, by the frame that
    their PSFs need.
    """
    white = white.view(-1, 1, 1, 1)
    noise = measure_noise(grey, finest, (5, 5)).noise.sigma
    lights = [_in_light(grey, noise, Encoding(white, name == "srgb")) for name in ENCODINGS]
    views = Views(*map(torch.cat, zip(*lights, strict=True)))
    found = _searched(views, largest).unflatten(0, (len(lights), -1))
    trails = _trails(lights[ENCODINGS.index(settings.encodings[-1])], largest)

    winners: dict[int, Candidate] = {}
    widths = width(torch.cat([found, trails[None]]).amax(0))
    for samples, frame in _groups(widths, largest):
        index = rows(samples, white.device)
        candidates = resized(found[:, index], frame), resized(trails[index], frame)
        contest = Contest(grey.of(index), *candidates, white[index], settings.encodings)
        winners |= dict(zip(samples, contest.winners(), strict=True))
    kinds, psfs, encodings = zip(*(winners[k] for k in range(len(white))), strict=True)

    psf = torch.stack([resized(one, (largest, largest)) for one in psfs])
    is_shake = torch.tensor([kind in _SHAKES for kind in kinds], device=psf.device)
    rounds = _ROUNDS[settings.effort]
    may_move = torch.tensor([kind not in _EXACT for kind in kinds], device=psf.device)
    for samples, frame in _groups((width(psf) + _ROOM) * may_move, largest):
        index = rows(samples, psf.device)
        own = views.of(rows([k + ENCODINGS.index(encodings[k]) * len(psf) for k in samples], psf.device))
        refined, is_shake[index] = _refined(own, resized(psf[index], frame), is_shake[index], network, rounds)
        psf[index] = resized(refined, (largest, largest))
    is_srgb = torch.tensor([name == "srgb" for name in encodings], device=psf.device)
    return psf, is_shake, is_srgb


def _searched(views: Views, largest: int) -> Tensor:
    sketches, level = blind.sketched(views, largest)
    found = sketches.new_empty(len(sketches), largest, largest)
    for samples, frame in _groups((width(sketches[:, 0]) + _ROOM) / blind.scale_of(level), largest):
        index = rows(samples, found.device)
        detailed = blind.detailed(views.of(index), sketches[index], level, frame[0])
        found[index] = resized(detailed[:, 0], (largest, largest))
    return centred(found)


def _trails(views: Views, largest: int) -> Tensor:
    """PSFs from the trails of point lights, or zeros where there are none."""
    trails = resized(common_trail(views.values[:, 0], min(largest, _LONGEST_TRAIL)), (largest, largest))
    has_trail = trails.sum((1, 2)) > 0
    for samples, frame in _groups((width(trails) + _ROOM) * has_trail, largest):
        index = rows(samples, trails.device)
        redrawn = blind.redrawn(views.of(index), resized(trails[index, None], frame))
        trails[index] = resized(redrawn[:, 0], (largest, largest))
    return centred(trails)


def _refined(
    views: Views, psf: Tensor, is_free: Tensor, network: nn.Module | None, rounds: int
) -> tuple[Tensor, Tensor]:
    """The taps as the network places them, and whether they are a shake's, as a round bell is not.

    PSFs that are not `is_free` are simple shapes.
    """
    refined = centred(blind.refined(views, smooth(psf[:, None], SPECK, 2), network, rounds)[:, 0])
    is_confirmed = ~is_free & (likeness(refined, psf) > _SAME)
    is_shake = is_free & ~(Ellipse.of(refined).is_round & is_bell(refined))
    refined = torch.where(is_shake[:, None, None], thinned(refined), refined)
    return torch.where(is_confirmed[:, None, None], psf, refined), is_shake


def _groups(widths: Tensor, largest: int) -> list[tuple[list[int], Shape]]:
    """The samples that share each frame, for PSFs of these widths. Those of width 0 are left out."""
    groups = defaultdict(list)
    for sample, taps in enumerate(widths.tolist()):
        if taps > 0:
            steps = max(math.ceil(math.log(taps / _SMALLEST_FRAME, 1.5)), 0)
            groups[min(int(_SMALLEST_FRAME * 1.5**steps) | 1, largest)].append(sample)
    return [(samples, (side, side)) for side, samples in groups.items()]


def _in_light(grey: Patches, noise: Tensor, encoding: Encoding) -> Views:
    values = grey.values()[:, 0]
    light = encoding.decoded(values)
    slope = mean(encoding.slope(values).expand_as(values))
    return Views((light - mean(light)) / grey.unit, grey.usable[:, 0], noise * slope / grey.unit)

"""Mend a PSF that has about the right form: the wrong width, length or angle, or too soft an outline.

A few numbers cannot overfit an image, so its spectrum can choose them: its zeros lie where the PSF's do.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchstls.psf.background import moments, places
from torchstls.psf.models import disk, motion
from torchstls.psf.smoothing import smooth
from torchstls.psf.support import lit_size, resized
from torchstls.restoration.spectrum import Fit, Spectrum
from torchstls.transforms.spectral import Fourier

_REACH = 0.45
"""How far to look, in radians and in the logarithms of lengths."""
_TOLL = 0.1
"""How much each number that is changed must lower the log misfit, since an exact PSF gains some by chance."""


class _Proposal(NamedTuple):
    cost: float
    """The log misfit, plus the tolls."""
    psf: Tensor
    sharpened: bool = False
    far: bool = False
    """It is a leap, which another search must follow."""


def reshape(psf: Tensor, fit: Fit, spectrum: Spectrum) -> tuple[Tensor, Fit, bool]:
    """The best of `psf` (h, w) and what can be made of it; the fit of that; and whether it was sharpened."""
    sharpened = False
    for _ in range(3):  # A PSF may be too wide by more than one search reaches.
        best = min(_proposals(psf, spectrum, fit), key=lambda proposal: proposal.cost, default=None)
        if best is None or not best.cost < fit.misfit.log():
            break
        psf = resized(best.psf, tuple(map(max, psf.shape, lit_size(best.psf, 2e-3))))
        psf, sharpened = psf / psf.sum(), sharpened or best.sharpened
        fit = spectrum.fit(psf)
        if not (best.far or fit.crispness > 1.3):
            break
    return psf, fit, sharpened


def _proposals(psf: Tensor, spectrum: Spectrum, fit: Fit) -> Iterator[_Proposal]:
    middle, spread = moments(psf)
    (thin, long), axes = torch.linalg.eigh(spread)
    if long < 0.3:  # Interpolation cannot reshape what is hardly more than one tap.
        return
    size = (2 * int(0.8 * max(psf.shape)) + 1,) * 2
    roomy, is_round, is_centred = resized(psf, size), long < 1.5 * thin, middle.norm() < 0.1

    def warped(moves: Tensor) -> Tensor:
        return _warp(roomy, axes[:, -1], *functional.pad(moves, (0, 3 - moves.shape[1])).T)

    move, misfit = _search(warped, 1 if is_round else 3, spectrum, fit)
    if count := int(move.count_nonzero()):
        # People guess lines and ellipses. An irregular PSF was measured, and is seldom off in size.
        toll = _TOLL if _is_regular(psf) else 4 * _TOLL
        yield _Proposal(misfit + toll * count, warped(move[None])[0])

    halved = warped(psf.new_tensor([[-0.7]]))[0]
    yield _Proposal(float(spectrum.fit(halved).misfit.log()) + 2 * _TOLL, halved, far=True)

    # The two commonest blurs have sharp outlines, which a model draws better than interpolation does.
    if is_centred and is_round:
        radius = 2 * long.sqrt()
        move, misfit = _search(lambda moves: disk(radius * moves[:, 0].exp(), size), 1, spectrum, fit)
        yield _Proposal(misfit + 1.5 * _TOLL, disk(radius * move[0].exp(), size))
    elif is_centred and thin < 0.4 and count:
        length = (12 * (long - thin)).sqrt() * (move[0] + move[1]).exp()
        angle = torch.atan2(-axes[0, -1], axes[1, -1]) - move[2]

        def line(moves: Tensor) -> Tensor:
            return motion(length * moves[:, 0].exp(), (angle + moves[:, 1]).rad2deg(), size)

        move, misfit = _search(line, 2, spectrum, fit, coarse=False)
        yield _Proposal(misfit + _TOLL * min(count, 2), line(move[None])[0])

    sharper = torch.stack([_sharpen(psf, width) for width in (0.45, 0.55, 0.65, 0.8, 1.0)])
    fits = spectrum.fit(sharper, fit)
    # A PSF that is too soft at all is best sharpened until the scene is as soft as is usual.
    misfits = fits.misfit.nan_to_num(math.inf)
    best = (misfits + 0.02 * fits.crispness.nan_to_num(0).relu() ** 2).argmin()
    yield _Proposal(float(misfits.min().log()) + _TOLL, sharper[best], sharpened=True)


def _search(
    family: Callable[[Tensor], Tensor], count: int, spectrum: Spectrum, fit: Fit, coarse: bool = True
) -> tuple[Tensor, float]:
    """The `count` numbers, near 0, for which `family` fits best, found one by one; and its log misfit."""
    move = fit.misfit.new_zeros(count)
    for step, reach in ((1 / 6, 6), (1 / 18, 2), (1 / 54, 1), (1 / 162, 1))[not coarse :]:
        lengths = torch.arange(1, reach + 1).to(move) * (step * _REACH)
        steps = (torch.cat([lengths, -lengths])[:, None, None] * torch.eye(count).to(move)).flatten(0, 1)
        for _ in range(count):
            moves = torch.cat([move[None], move + steps])
            fits = spectrum.fit(family(moves), fit)
            # A point of a coarse grid cannot show the whole gain yet, so it pays only part of the toll.
            costs = fits.misfit.log() + coarse * _TOLL / 3 * moves.count_nonzero(-1)
            best = int(costs.nan_to_num(math.inf).argmin())
            move, fit = moves[best], Fit(*(part[best] for part in fits))
            if best == 0:
                break
        if step < 1 / 6 and coarse and not move.any():
            break
    return move, float(fit.misfit.log())


def _is_regular(psf: Tensor) -> bool:
    """Whether the PSF nearly equals its own half turn about some point: its self-convolution says so."""
    fourier = Fourier(tuple(2 * n for n in psf.shape))
    return bool(fourier.taps(fourier.eigenvalues(psf, (0, 0)) ** 2).max() > 0.9 * psf.square().sum())


def _warp(psf: Tensor, axis: Tensor, scale: Tensor, stretch: Tensor, turn: Tensor) -> Tensor:
    """PSFs scaled, stretched along `axis` and turned about the centroid. The frame must be odd."""
    middle, eye = moments(psf)[0], torch.eye(2).to(psf)
    scale, stretch, turn = (values[:, None, None] for values in (scale, stretch, turn))
    rotation = turn.cos() * eye + turn.sin() * psf.new_tensor([[0, 1], [-1, 0]])
    back = rotation @ (eye + (-stretch).expm1() * axis.outer(axis)) / scale.exp()
    sources = (places(psf) - middle) @ back[:, None] + middle
    grid = (2 * sources / psf.new_tensor(psf.shape)).flip(-1)
    warped = functional.grid_sample(psf.expand(len(back), 1, -1, -1), grid, "bicubic", align_corners=False)
    return functional.normalize(warped.relu().flatten(1), p=1).view(-1, *psf.shape)


def _sharpen(psf: Tensor, width: float) -> Tensor:
    """The PSF with a Gaussian of this width taken out of it, by Richardson and Lucy's iteration."""
    sharp = psf
    for _ in range(20):
        sharp = sharp * smooth(psf / smooth(sharp, width, 2).clamp_min(1e-12), width, 2)
    return sharp / sharp.sum()

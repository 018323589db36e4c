"""Mend a PSF that has the right form but the wrong width, length or angle.

Three numbers cannot overfit an image, so the spectrum alone decides: its zeros must lie where the PSF's do.
"""

import torch
from torch import Tensor
from torch.nn import functional

from torchstls.psf.background import places
from torchstls.psf.support import lit_size, resized
from torchstls.restoration.spectrum import Fit, Spectrum

_REACH = 0.45
"""How far to look, in radians and in the logarithms of the length and of the size."""
_TOLL = 0.13
"""How much each move must lower the log misfit. Exact PSFs gain up to 0.1 by chance."""


def reshape(psf: Tensor, spectrum: Spectrum) -> Tensor:
    """The PSF (h, w) as it best fits the spectrum, on a larger frame if need be; or else `psf` itself."""
    if min(psf.shape) < 2 < max(psf.shape):
        roomy = resized(psf, (2 * int(0.8 * max(psf.shape)) + 1,) * 2)
    else:
        roomy = resized(psf, tuple(2 * int(0.8 * n) + 1 for n in psf.shape))
    thin, long = torch.linalg.eigvalsh(_moments(psf)[1])
    if long < 0.3:  # Interpolation cannot reshape what is hardly more than one tap.
        return psf
    directions = torch.eye(3).to(psf)[0 if long > 1.5 * thin else 2 :]
    move, fit = psf.new_zeros(3), spectrum.fit(psf)
    given = fit.misfit
    for step, count in ((1 / 6, 6), (1 / 18, 2), (1 / 54, 1)):
        steps = torch.arange(-count, count + 1).to(psf)[:, None, None] * (step * _REACH) * directions
        for _ in directions:  # Along one direction at a time, the best first.
            moves = torch.cat([move[None], move + steps[steps.any(-1)]])
            fits = spectrum.fit(_warp(roomy, moves), fit)
            # A move off the coarse grid cannot show its whole gain yet, so the search asks for less.
            best = int((fits.misfit.log() + _TOLL / 3 * (moves.abs() > 1e-4).sum(-1)).nan_to_num(99).argmin())
            move, fit = moves[best], Fit(*(part[best] for part in fits))
            if best == 0:
                break
    count = int((move.abs() > 1e-4).sum())
    if count == 0 or not (given / fit.misfit).log() > _TOLL * count:
        return psf
    warped = _warp(roomy, move[None])[0]
    warped = resized(warped, tuple(map(max, psf.shape, lit_size(warped, 2, 2e-3 * warped.max()))))
    return warped / warped.sum()


def _warp(psf: Tensor, moves: Tensor) -> Tensor:
    """The PSF turned, stretched along its long axis and scaled about its centroid, by each row of `moves`."""
    middle, spread = _moments(psf)
    axis, eye = torch.linalg.eigh(spread).eigenvectors[:, -1], torch.eye(2).to(psf)
    turn, stretch, scale = moves.T[..., None, None]
    rotation = turn.cos() * eye + turn.sin() * psf.new_tensor([[0, 1], [-1, 0]])
    back = rotation @ (eye + (-stretch).expm1() * axis.outer(axis)) / scale.exp()
    sources = (places(psf) - middle) @ back[:, None] + middle
    grid = (2 * sources / psf.new_tensor(psf.shape)).flip(-1)  # The frame is odd, so its centre is at 0.
    warped = functional.grid_sample(psf.expand(len(moves), 1, -1, -1), grid, "bicubic", align_corners=False)
    return functional.normalize(warped[:, 0].relu(), p=1, dim=(-2, -1))


def _moments(psf: Tensor) -> tuple[Tensor, Tensor]:
    offsets, mass = places(psf).flatten(0, 1), psf.reshape(-1, 1)
    middle = (offsets * mass).sum(0)
    return middle, (offsets - middle).T @ ((offsets - middle) * mass)

"""Propose what a rough PSF may really be: another width, length, angle, outline or sharpness.

A few numbers cannot overfit an image, so its spectrum can choose them: its zeros lie where the PSF's do.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from torchstls._tensors import space, tiny
from torchstls.calibration.spectrum import Fit, Spectrum
from torchstls.psf.models import disk, motion
from torchstls.psf.moments import moments, offsets, places
from torchstls.psf.smoothing import smooth

_STEP = 0.075
"""The spacing of the first grid, in radians and log lengths. The likelihood's valley is wider."""
_WARP_ROUNDS = ((1, 6), (1, 6), (1, 4), (1 / 3, 2), (1 / 3, 1), (1 / 9, 1))
"""For each round, its spacing as a share of the first, and how many places it tries each way."""
_MODEL_ROUNDS = ((1, 6), (1 / 3, 2), (1 / 3, 1), (1 / 9, 1), (1 / 9, 1))
"""The spacing of each round, in such steps, and how many places it tries on either side along each number."""
_TOLL = 0.03
"""What a round must lower the log misfit by to move one more number from zero. Chance gives about this."""
_TOO_CRISP = 0.02
"""The cost of a PSF under which the scene would have more fine detail than photographs do."""
_SHARPENINGS = (0.45, 0.55, 0.65, 0.8, 1.0)
"""The widths, in pixels, of the Gaussians that may have softened an estimate."""


class Proposals:
    """For PSFs (images, h, w) in an odd frame with room to grow."""

    def __init__(self, psf: Tensor, spectrum: Spectrum, fit: Fit) -> None:
        self.psf, self.spectrum, self.fit, self.may_fade = psf, spectrum, fit, fit.fades

    def best(self) -> tuple[Tensor, Tensor]:
        """Along the second axis, the PSF in its best new form and sharpened; and what each gains."""
        warped, warped_fit = self._warped()
        drawn, drawn_fit = self._drawn(warped[:, 0], warped_fit)
        sharpened, sharpening = self._sharpened()
        is_drawn = drawn_fit.cost < warped_fit.cost + _TOLL
        reforming = self.fit.cost - torch.where(is_drawn, drawn_fit.cost, warped_fit.cost)
        reformed = torch.where(is_drawn[..., None, None], drawn, warped)
        return torch.cat([reformed, sharpened], 1), torch.cat([reforming, sharpening], 1)

    def _warped(self) -> tuple[Tensor, Fit]:
        _, long, thin, angle = _ellipse(self.psf)
        is_long = _is_long(long, thin).to(long)
        free = torch.stack([torch.ones_like(long), is_long, is_long], -1)
        return self._search(
            lambda moves: _warp(self.psf, angle, moves * free), 3, _WARP_ROUNDS, self.fit, _TOLL
        )

    def _drawn(self, warped: Tensor, fit: Fit) -> tuple[Tensor, Fit]:
        """The two commonest blurs have sharp outlines, which a model draws better than interpolation does."""
        # A line starts from the `warped` PSF. A disk does not, since a bell's width is lost among its zeros.
        _, long, thin, _ = _ellipse(self.psf)
        psf = torch.where(_is_long(long, thin)[..., None], warped, self.psf)
        (middle, long, thin, angle), size = _ellipse(psf), tuple(psf.shape[-2:])
        radius, length = (2 * (long + thin)).sqrt().clamp_min(0.5), (12 * (long - thin)).sqrt().clamp_min(1)

        def drawn(moves: Tensor) -> Tensor:
            scale = moves[..., 0].exp()
            line = motion(length * scale, (angle + moves[..., 1]).rad2deg(), size)
            return torch.where(_is_long(long, thin)[..., None, None], line, disk(radius * scale, size))

        psf, fit = self._search(drawn, 2, _MODEL_ROUNDS, fit, 0.0)
        # A model is centred, and must not move the picture.
        return psf, fit._replace(misfit=fit.misfit.masked_fill(middle.norm(dim=-1) > 0.1, torch.inf))

    def _sharpened(self) -> tuple[Tensor, Tensor]:
        """With its gain under white noise, since noise that fades looks like a PSF that is too soft."""
        psfs = torch.cat([self.psf[:, None], _sharpen(self.psf)], 1)
        fits = self.spectrum.fit(psfs, torch.zeros_like(self.may_fade))
        # A PSF that is too soft at all is best sharpened until the scene is as soft as is usual.
        best = (fits.misfit + _TOO_CRISP * fits.crispness.nan_to_num(0).relu() ** 2)[:, 1:].argmin(1)
        return chosen(psfs, best + 1)[:, None], fits.cost[:, :1] - fits.cost[:, 1:].amin(1, keepdim=True)

    def _search(
        self,
        family: Callable[[Tensor], Tensor],
        count: int,
        rounds: tuple[tuple[float, int], ...],
        fit: Fit,
        toll: float,
    ) -> tuple[Tensor, Fit]:
        """The member that fits best, whose `count` numbers start at 0. Each round moves one of them."""
        like = self.psf
        move, axes = (
            like.new_zeros(len(like), 1, count),
            torch.eye(count, dtype=like.dtype, device=like.device),
        )
        for spacing, reach in rounds:
            lengths = torch.arange(1, reach + 1, dtype=like.dtype, device=like.device) * (spacing * _STEP)
            moves = torch.cat(
                [move, move + (torch.cat([lengths, -lengths])[:, None, None] * axes).flatten(0, 1)], 1
            )
            fits = self.spectrum.fit(family(moves), self.may_fade, fit)
            best = (fits.cost + toll * (moves.abs() > 1e-4).sum(-1)).argmin(1)
            move, fit = chosen(moves, best)[:, None], fits.chosen(best)
        return family(move), fit


def chosen(candidates: Tensor, index: Tensor) -> Tensor:
    """For each image, its own entry along the second axis."""
    return candidates.take_along_dim(index.view(-1, *[1] * (candidates.ndim - 1)), 1)[:, 0]


def rescaled(psf: Tensor, logarithms: Tensor) -> Tensor:
    """PSFs (images, *size), enlarged about their centres of light by factors (images, count)."""
    ndim = psf.ndim - 1
    middle, shrink, result = moments(psf, ndim)[0], (-logarithms).exp()[..., None], psf[:, None]
    for axis in space(ndim):
        at, centre = offsets(psf, psf.shape[axis]), middle[:, axis, None, None]
        apart = (((at - centre) * shrink + centre)[..., None] - at).abs()
        # The cubic of Keys (1981), which widens nothing.
        weights = torch.where(
            apart < 1, (1.5 * apart - 2.5) * apart**2 + 1, (2 - apart).relu() ** 2 * (1 - apart) / 2
        )
        moved = result.movedim(axis, -1)
        result = (moved.flatten(2, -2) if ndim > 1 else moved[:, :, None]) @ weights.mT
        result = result.view(*result.shape[:2], *moved.shape[2:]).movedim(-1, axis)
    return _normalised(result, ndim)


def _normalised(psf: Tensor, ndim: int) -> Tensor:
    return psf.relu() / (psf.relu().sum(space(ndim), keepdim=True) + tiny(psf))


def _is_long(long: Tensor, thin: Tensor) -> Tensor:
    """By its two variances. A rounder PSF has no direction to stretch or turn."""
    return long > 1.5 * thin


def _ellipse(psf: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The centre of light, the two variances, and the angle of the greater; with an axis for PSFs."""
    middle, spread = moments(psf[:, None], 2)
    down, across, skew = spread[..., 0, 0], spread[..., 1, 1], spread[..., 0, 1]
    gap = torch.hypot(across - down, 2 * skew)
    return (
        middle,
        (across + down + gap) / 2,
        (across + down - gap).relu() / 2,
        torch.atan2(-2 * skew, across - down) / 2,
    )


def _warp(psf: Tensor, angle: Tensor, moves: Tensor) -> Tensor:
    """PSFs scaled, stretched along `angle` and turned about their centres, by `moves` (images, count, 3)."""
    middle, (scale, stretch, turn) = moments(psf, 2)[0][:, None, None, None], moves[..., None, None].unbind(2)
    down, across = (places(psf, 2) - middle).unbind(-1)
    angle = angle[..., None, None]
    along = (across * (angle + turn).cos() - down * (angle + turn).sin()) * (-scale - stretch).exp()
    aside = (across * (angle + turn).sin() + down * (angle + turn).cos()) * (-scale).exp()
    sources = (
        torch.stack(
            [aside * angle.cos() - along * angle.sin(), along * angle.cos() + aside * angle.sin()], -1
        )
        + middle
    )
    grid = torch.stack([sources[..., axis] * (2 / psf.shape[axis]) for axis in (-1, -2)], -1).flatten(1, 2)
    warped = functional.grid_sample(psf[:, None], grid, "bicubic", align_corners=False)
    return _normalised(warped.view(len(psf), -1, *psf.shape[1:]), 2)


def _sharpen(psf: Tensor) -> Tensor:
    """The PSFs with each of a few Gaussians taken out, by Richardson and Lucy's iteration."""
    sharp = given = psf.relu()[:, None]
    down, across = (
        torch.stack(
            [smooth(torch.eye(n, dtype=psf.dtype, device=psf.device), width, 1) for width in _SHARPENINGS]
        )
        for n in psf.shape[1:]
    )
    for _ in range(20):
        sharp = sharp * (down @ (given / (down @ sharp @ across).clamp_min(1e-12)) @ across)
    return _normalised(sharp, 2)

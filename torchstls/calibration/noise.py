"""The noise as `restore` describes it, and the fit of how it grows with the light."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import divide, root, space, tiny
from torchstls.calibration.canceller import reach_in, scene_canceller
from torchstls.noise import Clipped, Correlated, Gaussian, NoiseModel, Poisson
from torchstls.noise.spectra import kernel_of, roughness
from torchstls.operators.blurs import ValidBlur
from torchstls.transforms.colour import opponent
from torchstls.transforms.padding import extend
from torchstls.transforms.pyramid import softened, windows

_FREEDOM = 8.0
"""The degrees of freedom of the Student likelihood, whose tails take what is left of edges."""
_STUDENT = 1.25
"""Gaussian noise has this many times the squared scale that such a likelihood finds."""
_EVIDENCE = 15.0
"""The log likelihood that a gain must earn. By chance it earns about 1, as nearby residuals are alike."""
_WORTH = 0.003
"""And this much for each pixel, which is a deviation that varies by about 6 %."""
_QUIETEST = 1 / 400
"""No pixel's variance is taken as less than this share of the typical one."""


class Noise(NamedTuple):
    """For each part and channel, with room for the axes of space. The variance at y is

    deviation² + gain·(y - level).
    """

    level: Tensor
    """The brightness that the image has where it has detail."""
    deviation: Tensor
    gain: Tensor
    high: Tensor
    """Where the data are clipped, or infinity."""
    spectrum: Tensor
    """The variance at each frequency of `noise.spectra.roughness` over deviation², in opponent colours if the
    channels are restored together. It is 1 for white noise."""

    def variance(self, y: Tensor) -> Tensor:
        typical = self.deviation.square()
        return torch.maximum(torch.addcmul(typical, self.gain, y - self.level), _QUIETEST * typical)

    def in_gradients(self) -> Tensor:
        """The deviation of the white noise that would be as strong in the image's gradients."""
        if self.spectrum.shape[-1] == 1:
            return self.deviation
        weights = roughness(self.spectrum, 2)
        return self.deviation * ((self.spectrum * weights).sum((-2, -1), True) / weights.sum()).sqrt()

    def mapped(self, offset: Tensor | float, unit: Tensor) -> "Noise":
        """The noise of (y - offset) / unit."""
        level, high = (self.level - offset) / unit, (self.high - offset) / unit
        return Noise(level, self.deviation / unit, self.gain / unit, high, self.spectrum)

    def raised(self, white: Tensor, factor: Tensor | float = 1.0) -> "Noise":
        """With `white` noise of this deviation added, and then multiplied by `factor`."""
        total = torch.hypot(self.deviation, white)
        spectrum = torch.lerp(self.spectrum, torch.ones_like(self.spectrum), (white / total).square())
        return self._replace(deviation=total * factor, gain=self.gain * factor**2, spectrum=spectrum)

    def model(self, *, photons: bool, coloured: bool, joint: bool, clipped: bool) -> NoiseModel:
        """As a module. Data cannot tell an offset from read noise, so one of them is given as zero."""
        model: NoiseModel = Gaussian(self.deviation)
        if coloured:
            kernel = kernel_of(self.spectrum, 2) * self.deviation
            model = Correlated(kernel, ndim=2, mixing=opponent(kernel, 3) if joint else None)
        elif photons:
            gain = torch.maximum(self.gain, 1e-6 * self.deviation)
            dark = self.level - self.deviation * (self.deviation / gain)  # Where the variance would vanish.
            model = Poisson(gain, dark.relu(), root(gain) * root(dark.neg()) * (dark < 0))
        return Clipped(model, self.high) if clipped else model


def fit_photons(x: Tensor, usable: Tensor, psf: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For patches (parts, patches, channels, *space): the level of each channel, its variance there, and its
    gain over that variance, which is zero unless the likelihood clearly asks for one.

    The noise is what a filter leaves that cancels all that the PSF lets through.
    """
    ndim = psf.ndim - 1
    reach = reach_in(tuple(x.shape[-ndim:]))
    residual = ValidBlur(scene_canceller(psf, reach)[:, None, None], ndim=ndim)(x)
    for axis, steps in zip(space(ndim), reach, strict=True):
        usable = windows(usable, steps, axis).all(-1)

    def samples(x: Tensor) -> Tensor:
        """(parts, channels, pixels)."""
        return extend(x, tuple(-k for k in reach), residual.shape[-ndim:], "zero").transpose(1, 2).flatten(2)

    def mean(x: Tensor, weights: Tensor) -> Tensor:
        return (x * weights).sum(-1, keepdim=True) / (weights.sum(-1, keepdim=True) + tiny(x))

    smooth = softened(x, ndim, 2)
    y, counts = samples(smooth), samples(usable).to(x)
    squares = residual.transpose(1, 2).flatten(2).square()
    detail, level = samples((smooth - softened(smooth, ndim, 2)).square()), mean(y, counts)
    y, floor = y - level, 1e-4 * mean(squares, counts) + tiny(x) ** 0.5

    # Fisher scoring of variance = a + b·y: first with b = 0, and then with b free.
    a, b, likelihoods = mean(root(squares), counts).square() + floor, torch.zeros_like(level), []
    for is_free, rounds in ((False, 3), (True, 7)):
        for _ in range(rounds):
            variance = torch.maximum(torch.addcmul(a, b, y), _QUIETEST * a)
            target = squares * (_FREEDOM + 1) / (_FREEDOM + squares / variance)
            weights = counts / (variance / a + 0.02).square()
            middle = mean(y, weights)
            if is_free:
                b = (
                    mean((y - middle) * target, weights) / (mean((y - middle).square(), weights) + tiny(x))
                ).relu()
            a = torch.maximum(mean(target, weights) - b * middle, floor)
        variance = torch.maximum(torch.addcmul(a, b, y), _QUIETEST * a)
        losses = variance.log() + (_FREEDOM + 1) * (squares / variance / _FREEDOM).log1p()
        likelihoods.append((-losses / 2 * counts).sum(-1, keepdim=True))
    earned = likelihoods[1] - likelihoods[0]
    is_clear = earned > _EVIDENCE + _WORTH * counts.sum(-1, keepdim=True)
    # The typical deviation is the mean one where the image has detail.
    busy = mean(variance.sqrt(), counts * detail / (detail + mean(detail, counts) + tiny(x)) + 1e-12).square()
    level, shape = level + is_clear * divide(busy - a, b), (*level.shape[:2], *[1] * ndim)
    return level.view(shape), (busy * _STUDENT).view(shape), (is_clear * b / busy).view(shape)


def finest_step(x: Tensor, ndim: int) -> Tensor:
    """For (parts, patches, channels, *space): the least difference between neighbours, which for whole
    numbers is 1. It keeps the axes of channels and space."""
    steps = x.diff().abs() if x.shape[-1] > 1 else torch.zeros_like(x)
    least = torch.where(steps > 0, steps, math.inf).amin((1, *space(ndim)), keepdim=True)[:, 0]
    return least.nan_to_num(posinf=0)

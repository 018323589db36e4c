"""What an image's power spectrum says of its noise, its contrast and its PSF.

The gradient of a sharp scene is nearly white. That of a blurred one has the spectrum

    (|psf|² + error²)·scene + noise²·|D|²,

where the scene's part is a smooth function with a few parameters. All are fitted to the log periodogram.
"""

import copy
import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import Shape, power, space, tiny
from torchstls.transforms.padding import extend, fast_size
from torchstls.transforms.spectral import Fourier

_WINDOW = {1: 128, 2: 48, 3: 16}
"""The least side of the windows whose periodograms are averaged, by the number of axes."""
_SLOPE, _SOFTNESS = -0.3, -0.3
"""The gradients of photographs have a log spectrum of about slope·log |D|² + softness·|D|²."""
_MISFIT = 1e-3
"""What a parameter one deviation from its usual value costs, as a mean squared error of the logarithm."""
_MOST_FREQUENCIES = 2**13


class Fit(NamedTuple):
    """One value of each for each PSF."""

    noise: Tensor
    contrast: Tensor
    """The root mean square difference between neighbours in the sharp image."""
    error: Tensor
    """The light that fills the zeros of the PSF's spectrum, as an equal noise in units of the contrast."""
    misfit: Tensor
    parameters: Tensor

    @property
    def flatness(self) -> Tensor:
        """How much flatter than usual the scene's spectrum is. Print has about 0.5."""
        return (self.parameters[..., 1] - _SLOPE).relu()

    @property
    def crispness(self) -> Tensor:
        """How much more fine detail the scene has than is usual. Above 1 or so, the PSF must be too wide."""
        return self.parameters[..., 2] - _SOFTNESS


class Spectrum:
    """The spectrum of the gradients of `patches` (N, *space), resolved finely enough for a PSF of `size`."""

    def __init__(self, patches: Tensor, size: Shape) -> None:
        self.ndim = ndim = len(size)
        slopes = gradients(patches, ndim)
        sides = [fast_size(max(3 * k, _WINDOW[ndim])) for k in size]
        self.fourier = Fourier(tuple(map(min, sides, slopes.shape[-ndim:])))
        window, tiles = _window(patches, self.fourier.shape), _tiles(slopes, self.fourier.shape)
        # A window blurs the spectrum, which is to taper the autocorrelation.
        self.lags = Fourier(tuple(2 * n for n in self.fourier.shape))
        taper = self.lags.inverse(power(self.lags.forward(window)))
        self.taper = taper / (taper.flatten()[0] * math.sqrt(taper.numel()))

        # Low frequencies are few but say the most, so they count for more, and are all kept if some must go.
        roughness = self.fourier.roughness(patches).flatten()
        importance = (roughness + 0.1).rsqrt() * (roughness > 0) + tiny(roughness)
        chance = (importance * (_MOST_FREQUENCIES / importance.sum())).clamp_max(1)
        self.kept = torch.rand(len(chance), generator=torch.Generator().manual_seed(0)) <= chance
        self.importance = (importance / chance)[self.kept] / (importance / chance)[self.kept].sum()

        periodograms = power(self.fourier.forward(tiles * window)).sum(0).flatten(1)[:, self.kept]
        self.mean = periodograms.mean(0)
        # Quiet windows count for more: they show the noise best, and keep a single edge from ruling. Those
        # that are clipped or blank in part have lost their noise, and count for less.
        energy, unclipped = periodograms.mean(1), (tiles != 0).any(0).flatten(1).to(patches).mean(1)
        trust = unclipped**6 + 1e-12
        self.observed = _log_mean(periodograms, trust / (energy + 0.1 * energy.mean() + tiny(energy)))
        self.busy = _log_mean(periodograms, trust * (energy + tiny(energy)).sqrt())

        difference = patches.new_tensor([1.0, -1.0])
        shapes = [[2 if axis == along else 1 for axis in space(ndim)] for along in space(ndim)]
        self.white = torch.stack([self.response(difference.view(shape)) for shape in shapes]).sum(0)
        self.features, self.usual, self.firmness = self._model()

    def response(self, psf: Tensor) -> Tensor:
        """|psf|² at the kept frequencies, as the windows see it."""
        origin, most = (0,) * self.ndim, max(2**22 // math.prod(self.lags.shape), 1)
        if psf.ndim > self.ndim and len(psf) > most:
            return torch.cat([self.response(some) for some in psf.split(most)])
        lags = self.lags.inverse(power(self.lags.eigenvalues(psf, origin))) * self.taper
        return self.fourier.eigenvalues(lags, origin).real.flatten(-self.ndim)[..., self.kept].clamp_min(1e-9)

    def _model(self) -> tuple[Tensor, Tensor, Tensor]:
        """The terms of the scene's log spectrum; and the prior on their factors, log noise², log error²."""
        rough, shape = self.white / self.white.mean(), self.fourier.shape
        # Each has a usual value and a deviation: the level, the slope, and the softness of a lens.
        terms = [
            (torch.ones_like(rough), 0.0, math.inf),
            (rough.log(), _SLOPE, 0.15),
            (rough, _SOFTNESS, 1.0),
        ]
        waves = [*map(torch.fft.fftfreq, shape[:-1]), torch.fft.rfftfreq(shape[-1])]
        directions = torch.stack(torch.meshgrid(waves, indexing="ij")).flatten(1)[:, self.kept].to(rough)
        for pair in itertools.combinations(directions / directions.norm(dim=0).clamp_min(1e-6), 2):
            turn = torch.complex(*pair) ** 2
            terms += [(part, 0.0, 0.3) for part in (turn.real, turn.imag, (turn**2).real, (turn**2).imag)]
        floor = float((self.observed - self.white.log()).quantile(0.1))
        features, usual, deviations = zip(*terms, strict=True)
        firmness = _MISFIT / rough.new_tensor([*deviations, 2.0, 10.0]) ** 2
        return torch.stack(features), rough.new_tensor([*usual, floor, -14.0]), firmness

    def fit(self, psf: Tensor, near: Fit | None = None) -> Fit:
        """Fit everything else under each PSF by Gauss-Newton steps, which are few if a fit is `near`."""
        response = self.response(psf)
        most_error = (
            psf.square().sum(space(self.ndim)) / 3
        ).log()  # With more, it could stand in for the PSF.
        theta = (self.usual if near is None else near.parameters).repeat(*response.shape[:-1], 1)
        if near is None:
            theta[..., 0], theta[..., -1] = (self.observed.exp().sum() / response.sum(-1)).log() - 1, -9
        for steps_left in range(14 if near is None else 3, -1, -1):
            scene = (theta[..., :-2] @ self.features).exp()
            noise, stray = self.white * theta[..., -2:-1].exp(), scene * theta[..., -1:].exp()
            signal = torch.addcmul(stray, scene, response)
            expected = signal + noise
            residual, departure = self.observed - expected.log(), theta - self.usual
            if steps_left:
                slopes = torch.cat(
                    [signal[..., None, :] * self.features, torch.stack([noise, stray], -2)], -2
                )
                slopes = slopes / expected[..., None, :]
                score = (slopes @ (residual * self.importance)[..., None])[..., 0] - self.firmness * departure
                information = (slopes * self.importance) @ slopes.mT + (self.firmness + 1e-4).diag()
                theta = theta + torch.linalg.solve(information, score).clamp(-1.5, 1.5)
                theta[..., -1].clamp_(max=most_error)

        # The fitted slope would run wild where the blur hides the scene, so the contrast takes the usual one.
        usual, clear = self.white**_SLOPE, (signal / expected) ** 2 * self.white
        energy = ((self.mean - noise) * clear).sum(-1) / (response * usual * clear).sum(-1) * usual.mean()
        deviation = (theta[..., -2] / 2).exp()
        contrast = (energy.nan_to_num(0).relu() / self.ndim + (deviation / 10) ** 2).sqrt()
        # Stray light counts at the frequencies that deconvolution amplifies.
        gain = response / (response + 0.01) ** 2
        error = ((stray * gain).sum(-1) / (self.white * gain).sum(-1)).sqrt() / contrast
        misfit = residual.square() @ self.importance + departure.square() @ self.firmness
        # A lens softens a scene, but never sharpens it. Only one with a flat spectrum, like print, seems to.
        misfit += 0.02 * (departure[..., 2] - 0.8 - 2.5 * departure[..., 1].relu()).relu() ** 2
        return Fit(deviation, contrast, error, misfit, theta)

    def fit_detail(self, psf: Tensor) -> Fit:
        """`fit`, but with the noise and the error where the image is busy. Photon noise is greater there."""
        fit = self.fit(psf)
        if self.response(psf).quantile(0.2) > 0.02:  # So weak a blur leaves no band where noise stands alone.
            return fit
        busy = copy.copy(self)
        busy.observed, busy.usual = self.busy, self.usual.clone()
        busy.usual[-2] = fit.parameters[-2]
        detail = busy.fit(psf)
        return fit._replace(noise=torch.maximum(fit.noise, detail.noise), error=detail.error)


def _log_mean(periodograms: Tensor, weights: Tensor) -> Tensor:
    mean = (weights / weights.sum()) @ periodograms
    return (mean + 1e-12 * mean.max() + tiny(mean) ** 0.5).log()


def _window(like: Tensor, shape: Shape) -> Tensor:
    """Hann's window, with a mean square of 1."""
    window = like.new_ones(())
    for n in shape:
        window = window[..., None] * torch.sin((torch.arange(n).to(like) + 0.5) * (math.pi / n)) ** 2
    return window / window.square().mean().sqrt()


def _tiles(slopes: Tensor, shape: Shape) -> Tensor:
    """Windows of `shape` that overlap by about half, from all the patches, along the second axis."""
    for n in shape:
        spare = slopes.shape[-len(shape)] - n
        stride = max(spare // max(round(2 * spare / n), 1), 1)
        slopes = slopes.movedim(-len(shape), -1).unfold(-1, n, stride).movedim(-2, 1)
    return slopes.flatten(1, len(shape) + 1)


def gradients(x: Tensor, ndim: int) -> Tensor:
    """Forward differences along each axis, cut to one size and stacked in front. Axes of one pixel give 0."""
    shape = tuple(max(n - 1, 1) for n in x.shape[-ndim:])
    here = extend(x, (0,) * ndim, shape, "reflexive")
    shifts = [tuple(-int(axis == moved) for axis in range(ndim)) for moved in range(ndim)]
    return torch.stack([extend(x, shift, shape, "reflexive") - here for shift in shifts])

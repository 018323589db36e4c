"""What an image's power spectrum says of its noise, its contrast and its PSF.

The gradient of a sharp scene is nearly white. That of a blurred one has the spectrum

    (|psf|² + error²)·scene + noise·|D|²,

where the scene and the noise are smooth functions of a few parameters. All are fitted to the log periodogram,
which is their likelihood if its scatter is log-normal.
"""

import itertools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import Shape, constant, power, space, tiny
from torchstls.solvers.core.levels import SLOPE, gradients, window
from torchstls.transforms.padding import extend, fast_size
from torchstls.transforms.spectral import Fourier

_WINDOW = {1: 128, 2: 48, 3: 16}
"""The least side of the windows whose periodograms are averaged, by the number of axes."""
_SOFTNESS = -0.3
"""A lens softens photographs: the log spectrum of their gradients has about this times |D|² in it."""
_CRISP, _CRISP_COST, _PRINT = 0.4, 0.03, 2.5
"""Sharp photographs have about this crispness, and a unit away from it costs this much log misfit. A scene
with a flat spectrum, like print, seems crisper by this factor on its slope."""
_SOFTEST = 2.0
"""A scene that is softer by more than this costs no more, since many lenses are."""
_MISFIT = 1e-3
"""What a parameter one deviation from its usual value costs, as a mean squared error of the logarithm."""
_FIRST_DECAY = 0.6
"""Where the fit of fading noise starts. From zero, the scene would take all that noise for its own."""
_MOST_FREQUENCIES = 2**12
"""A random choice of this many fits a few numbers as well as all do."""
_NOISE, _ERROR, _DECAY, _CUT = -4, -3, -2, -1
"""The places of the parameters that follow the scene's."""


class Fit(NamedTuple):
    """One value of each for each image and each of its PSFs."""

    misfit: Tensor
    parameters: Tensor

    @property
    def crispness(self) -> Tensor:
        """How much more fine detail the scene has than is usual. Above 1 or so, the PSF must be too wide."""
        return self.parameters[..., 2] - _SOFTNESS

    @property
    def cost(self) -> Tensor:
        """The log misfit, and the prior on the scene's softness, which alone tells a bell's width from it."""
        excess = self.crispness - _CRISP
        too_crisp = (excess - _PRINT * (self.parameters[..., 1] - SLOPE).relu()).relu()
        too_soft = excess.clamp(-_SOFTEST, 0)
        return self.misfit.log() + _CRISP_COST * (too_crisp + too_soft).nan_to_num(0) ** 2

    @property
    def fading(self) -> tuple[Tensor, Tensor]:
        """How the noise fades with frequency, as `smoothed_variance` takes it."""
        return self.parameters[..., _DECAY], self.parameters[..., _CUT]

    @property
    def fades(self) -> Tensor:
        return self.parameters[..., _DECAY:].sum(-1) > 0

    def chosen(self, index: Tensor) -> "Fit":
        """The fit of one PSF for each image."""
        return Fit(*(part.take_along_dim(index.view(-1, *[1] * (part.ndim - 1)), 1) for part in self))


class Levels(NamedTuple):
    noise: Tensor
    """Its deviation, were it as strong at all frequencies as at the lowest."""
    contrast: Tensor
    error: Tensor
    """The light that fills the zeros of the PSF's spectrum, as an equal noise in units of the contrast."""


class Spectrum:
    """The spectrum of the gradients of `patches` (images, patches, *space), fine enough for a PSF of `size`.

    Gradients are multiplied by `scale`, which evens out their noise. `spoilt` pixels discount a window.
    """

    def __init__(self, patches: Tensor, scale: Tensor, spoilt: Tensor, size: Shape) -> None:
        self.ndim = ndim = len(size)
        slopes = gradients(patches, ndim)
        shape = tuple(slopes.shape[-ndim:])
        slopes = slopes * extend(scale.expand_as(patches), (0,) * ndim, shape, "zero")
        sides = [fast_size(max(5 * k // 2, _WINDOW[ndim])) for k in size]
        self.fourier = Fourier(tuple(map(min, sides, shape)))
        self.kept, self.importance, self.white, self.features, self.roughness = _frequencies(
            patches, self.fourier.shape
        )
        tiles = _tiles(slopes, self.fourier.shape)
        periodograms = power(self.fourier.forward(tiles * window(patches, self.fourier.shape))).sum(0)
        periodograms = periodograms.flatten(2)[..., self.kept]

        # Quiet windows count for more: they show the noise best, and keep a single edge from ruling. Those
        # that are blank in part have lost their noise, and count for less.
        faults = (
            _tiles(extend(spoilt, (0,) * ndim, shape, "zero")[None], self.fourier.shape)[0]
            .flatten(2)
            .mean(-1)
        )
        faults = 6 * (faults + (tiles == 0).all(0).flatten(2).to(patches).mean(-1))
        trust, energy = (faults.amin(1, True) - faults).exp(), periodograms.mean(-1)
        self.mean = _mean(periodograms, trust)
        weights = trust / (energy + 0.1 * energy.mean(1, True) + tiny(energy))
        observed = _mean(periodograms, weights)
        self.observed = (observed + 1e-12 * observed.amax(-1, True) + tiny(observed) ** 0.5).log()
        # The logarithm of a mean of few periodograms is too low.
        shares = weights * energy / (weights * energy + tiny(energy)).sum(1, True)
        apart = patches[0].numel() / math.prod(self.fourier.shape) * 1.9**ndim
        count = (1 / (shares.square().sum(1, True) + tiny(energy))).clamp(1, max(apart - 1.9**ndim + 1, 1))[
            ..., None
        ]
        self.observed += count.log() - count.digamma()
        self.floor = (self.observed - self.white.log()).quantile(0.1, -1)

    def response(self, psf: Tensor) -> Tensor:
        """|psf|² at the kept frequencies, as the windows see it: they taper its autocorrelation."""
        size = tuple(psf.shape[-self.ndim :])
        lags = Fourier(tuple(fast_size(2 * k) for k in size))
        tapered = lags.taps(
            power(lags.eigenvalues(psf, (0,) * self.ndim)).to(psf.dtype.to_complex())
        ) * _taper(psf, self.fourier.shape, lags.shape)
        response = self.fourier.eigenvalues(tapered, tuple(n // 2 for n in lags.shape)).real
        return response.flatten(-self.ndim)[..., self.kept].clamp_min(1e-9)

    def fit(self, psf: Tensor, may_fade: Tensor, near: Fit | None = None) -> Fit:
        """Fit all else under PSFs (images, PSFs, *size), by Gauss-Newton steps: few, if a fit is `near`.

        The noise is white unless it `may_fade`, which broadcasts against the first two axes.
        """
        response = self.response(psf)
        usual, firmness = _belief(response, self.ndim)
        usual = usual.expand(len(response), 1, -1).clone()
        usual[..., _NOISE] = self.floor
        free = torch.ones_like(usual.expand(*torch.broadcast_shapes(response.shape[:2], may_fade.shape), -1))
        free[..., _DECAY:] = may_fade[..., None]
        firmness = firmness.expand_as(free).clone()
        firmness[..., _NOISE] *= 1 - 0.95 * free[..., _DECAY]  # Noise that fades lies far above the floor.
        most_error = (
            psf.square().sum(space(self.ndim)) / 3
        ).log()  # With more, it could stand in for the PSF.
        theta = (usual if near is None else near.parameters) * free
        if near is None:
            theta[..., 0], theta[..., _ERROR] = (self.observed.exp().sum(-1) / response.sum(-1)).log() - 1, -9
            theta[..., _DECAY] = _FIRST_DECAY * free[..., _DECAY]
            theta[..., _NOISE] += 5 * theta[..., _DECAY]  # The floor is where |D|² is about 5.
        for _ in range(12 if near is None else 3):
            signal, stray, noise = self._parts(theta, response)
            expected = signal + noise
            others = torch.stack([noise, stray, -noise * self.roughness[0], -noise * self.roughness[1]], -2)
            jacobian = torch.cat([signal[..., None, :] * self.features, others], -2) * (
                free[..., None] / expected[..., None, :]
            )
            weighted = jacobian * self.importance
            score = (weighted @ (self.observed - expected.log())[..., None])[..., 0] - firmness * (
                theta - usual
            )
            information = weighted @ jacobian.mT + (firmness + 1e-4).diag_embed()
            theta = theta + torch.linalg.solve_ex(information, score)[0].nan_to_num(0).clamp(-1.5, 1.5) * free
            theta[..., _ERROR].clamp_(max=most_error)
            theta[..., _DECAY].clamp_(0, 2)
            theta[..., _CUT].clamp_(0, 6)

        signal, _, noise = self._parts(theta, response)
        departure = theta - usual
        misfit = (self.observed - (signal + noise).log()).square() @ self.importance + (
            departure.square() * firmness
        ).sum(-1)
        # A lens softens a scene, but never sharpens it. Only one with a flat spectrum, like print, seems to.
        misfit += 0.02 * (departure[..., 2] - 0.8 - _PRINT * departure[..., 1].relu()).relu() ** 2
        return Fit(misfit.nan_to_num(math.inf) + tiny(misfit), theta)

    def _parts(self, theta: Tensor, response: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The signal, its stray part, and the noise."""
        scene, level = (
            (theta[..., :_NOISE] @ self.features).exp(),
            self.white * theta[..., _NOISE, None].exp(),
        )
        stray, noise = (
            scene * theta[..., _ERROR, None].exp(),
            level * (-theta[..., _DECAY:] @ self.roughness).exp(),
        )
        return torch.addcmul(stray, scene, response), stray, noise

    def levels(self, psf: Tensor, fit: Fit) -> Levels:
        """Each as (images, PSFs)."""
        response = self.response(psf)
        signal, stray, noise = self._parts(fit.parameters, response)
        # The fitted slope would run wild where the blur hides the scene, so the contrast takes the usual one.
        usual, clear = self.white**SLOPE, (signal / (signal + noise)) ** 2 * self.white
        energy = ((self.mean - noise) * clear).sum(-1) / (response * usual * clear).sum(-1) * usual.mean()
        deviation = (fit.parameters[..., _NOISE] / 2).exp()
        contrast = (energy.nan_to_num(0).relu() / self.ndim + (deviation / 10) ** 2).sqrt()
        # Stray light counts at the frequencies that deconvolution amplifies.
        gain = response / (response + 0.01) ** 2
        return Levels(
            deviation, contrast, ((stray * gain).sum(-1) / (self.white * gain).sum(-1)).sqrt() / contrast
        )


def _mean(periodograms: Tensor, weights: Tensor) -> Tensor:
    return (weights / (weights.sum(1, True) + tiny(weights)))[:, None] @ periodograms


@constant
def _frequencies(like: Tensor, shape: Shape) -> tuple[Tensor, ...]:
    """The frequencies that are kept; their importance; |D|² there; the terms of the scene's log spectrum; and
    those of the noise's."""
    ndim = len(shape)
    options: dict[str, Any] = {"dtype": like.dtype, "device": "cpu"}
    axes = [torch.fft.fftfreq(n, **options) for n in shape[:-1]] + [torch.fft.rfftfreq(shape[-1], **options)]
    waves = torch.stack(torch.meshgrid(axes, indexing="ij")).flatten(1)
    # Low frequencies are few but say the most, so they count for more, and are all kept if some must go.
    roughness = (2 - 2 * torch.cos(2 * math.pi * waves)).sum(0)
    importance = (roughness + 0.1).rsqrt() * (roughness > 0) + tiny(like)
    chance = (importance * (_MOST_FREQUENCIES / importance.sum())).clamp_max(1)
    draws = torch.rand(len(chance), generator=torch.Generator().manual_seed(0), device="cpu")
    kept = (draws <= chance).nonzero()[:, 0]
    waves, importance = waves[:, kept], (importance / chance)[kept]
    # A window blurs |D|² too, by the overlap that it has with itself one pixel on.
    overlaps = torch.tensor([_overlap(1 / n) for n in shape], **options)
    each = 2 - 2 * overlaps[:, None] * torch.cos(2 * math.pi * waves)
    white = each.sum(0)
    terms = [torch.ones_like(white), (white / white.mean()).log(), white / white.mean()]
    for pair in itertools.combinations(waves / waves.norm(dim=0).clamp_min(1e-6), 2):
        turn = torch.complex(*pair) ** 2
        terms += [turn.real, turn.imag, (turn**2).real, (turn**2).imag]
    fades = torch.stack([white, ((each / 4) ** 6).sum(0)]) * (ndim == 2)
    return tuple(
        x.to(like.device) for x in (kept, importance / importance.sum(), white, torch.stack(terms), fades)
    )


@constant
def _belief(like: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """Each parameter's usual value and firmness: the scene's level, slope, softness and directions; the
    logarithms of the noise's and the error's variance; and the two ways in which noise fades."""
    directions = [(0.0, 0.3)] * (2 * ndim * (ndim - 1))
    table = [
        (0.0, math.inf),
        (SLOPE, 0.15),
        (_SOFTNESS, 1.0),
        *directions,
        (0.0, 2.0),
        (-14.0, 10.0),
        (0.0, 0.5),
        (0.0, 2.0),
    ]
    usual, deviations = like.new_tensor(table).T
    return usual, _MISFIT / deviations**2


def _overlap(lag: float) -> float:
    """The autocorrelation of Hann's window, at this share of its length."""
    turn = 2 * math.pi * lag
    return ((1 - lag) * (2 + math.cos(turn)) + 3 * math.sin(turn) / (2 * math.pi)) / 3 if lag < 1 else 0.0


@constant
def _taper(like: Tensor, shape: Shape, lags: Shape) -> Tensor:
    taper = like.new_ones(())
    for n, count in zip(shape, lags, strict=True):
        taper = taper[..., None] * like.new_tensor([_overlap(abs(k - count // 2) / n) for k in range(count)])
    return taper


def _tiles(x: Tensor, shape: Shape) -> Tensor:
    """From (any, images, patches, *space), half-overlapping windows of `shape` in place of patches."""
    for n in shape:
        spare = x.shape[-len(shape)] - n
        stride = max(spare // max(round(2 * spare / n), 1), 1)
        x = x.movedim(-len(shape), -1).unfold(-1, n, stride).movedim(-2, 2)
    return x.flatten(2, len(shape) + 2)

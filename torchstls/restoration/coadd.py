"""Several views of one scene, each with its own PSF and noise, as one image under one PSF.

The views bₖ = Hₖx + nₖ are one stacked operator. On a periodic grid, with weights wₖ ∝ 1/σₖ² of sum 1,

    Σ wₖ‖Hₖx - bₖ‖² = ‖Gx - z‖² + constant,  for G = √(Σ wₖ|Hₖ|²) and z = Σ wₖHₖᵀbₖ / G,

so any prior can restore the coadd z under the PSF G (Zackay and Ofek, 2017). But the views lack pixels, past
their frames if nowhere else. A solve of the stacked operator under total variation predicts those.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchstls._tensors import Shape, power, space
from torchstls.calibration.inputs import Batch
from torchstls.calibration.measure.stated import stated_model
from torchstls.calibration.priors import SOURCES, TV_STEPS
from torchstls.calibration.record import Calibration, Numbers, Selection, contents
from torchstls.calibration.settings import Settings
from torchstls.calibration.task import BLURS, Units
from torchstls.noise import Gaussian
from torchstls.noise.rescaled import Unwrapped
from torchstls.psf.support import resized
from torchstls.restoration.registration import lags, moved_back
from torchstls.solvers.admm import ADMM, TV_PENALTY, tv_weight
from torchstls.transforms.encoding import Encoding
from torchstls.transforms.inpainting import inpaint
from torchstls.transforms.padding import extend, fast_size
from torchstls.transforms.spectral import Fourier

_TAILS = 0.25
"""G reaches past the views' PSFs, so its frame is larger by this share on each side. That gains 0.4 dB."""
_MARGIN = 0.25
"""z reaches past the views' frames, and is kept for this share of G's frame. That gains 0.7 dB at 128²."""
_NOISIEST = 10.0
"""A pixel with so many times its view's noise has no say in where that view lies."""
_UNSOLVED = 0.1
"""Even without noise, the stacked solve leaves a residual of about this share of the contrast."""
_SMALL = 1e-12


class Stacked(nn.Module):
    """Blurs by PSFs (views, ...), with their outputs joined along the first axis of space."""

    def __init__(self, psfs: Tensor, boundary: str, ndim: int) -> None:
        super().__init__()
        self.blurs, self.count, self.ndim = BLURS[boundary](psfs, ndim=ndim), len(psfs), ndim

    def forward(self, x: Tensor) -> Tensor:
        return self.joined(self.blurs(x[None]))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.blurs.adjoint(self.split(y)).sum(0)

    def joined(self, views: Tensor) -> Tensor:
        return torch.cat(views.unbind(), -self.ndim)

    def split(self, y: Tensor) -> Tensor:
        return torch.stack(y.chunk(self.count, -self.ndim))


class Coadd(NamedTuple):
    image: Tensor
    """In the views' units and encoding, with a margin round their frame."""
    calibration: Calibration
    deviation: Tensor | None
    """A map of its noise, if the views have maps."""
    misfit: Tensor
    """(views, samples): the root mean square of each residual, over the noise."""


class Views:
    """Tensors (views, samples, channels, *space), in register with the first view."""

    def __init__(
        self, batch: Batch, found: Calibration, values: Tensor, valid: Tensor, settings: Settings
    ) -> None:
        self.batch, self.settings, self.ndim = batch, settings, settings.ndim
        numbers, selections = contents(found)[:2]
        self.numbers = Numbers(*(x.unflatten(0, (batch.shape[0], -1)) for x in numbers))
        count, samples = self.numbers.psf.shape[:2]
        self.selections = [selections[k::samples] for k in range(samples)]

        widest = (max(k) for k in zip(*(one.psf_size for one in selections), strict=True))
        self.frame = tuple(k + 2 * math.ceil(_TAILS * k) | 1 for k in widest)
        self.margin = tuple(int(_MARGIN * k) * (settings.boundary == "unknown") for k in self.frame)
        self.psfs = _psfs(found, self.frame).view(count, samples, 1, *self.frame)

        values, valid = (x.view(count, samples, -1, *batch.size) for x in (values, valid))
        stated = batch.read(range(count * samples), list(map(range, batch.size))).deviation
        seen, typical = (valid & (values < self.numbers.saturation)).to(values), self.numbers.noise_sigma
        if stated is not None:
            stated = stated.reshape(values.shape)
            seen = seen * (_NOISIEST * typical > stated)
        self.lags = lags(values.detach().mean(2), seen.amin(2), self.psfs.detach()[:, :, 0])
        self.values = moved_back(values, self.lags)
        self.valid = moved_back(valid.to(values), self.lags) > 0
        self.deviation = None
        if stated is not None:
            stated = moved_back(stated, self.lags)
            self.deviation = torch.where(stated > 0, stated, typical)
            # A view is worth its mean precision, however noisy its worst pixels are.
            worth = (typical / self.deviation).square().mean(space(self.ndim), keepdim=True)
            self.numbers = self.numbers._replace(noise_sigma=typical * worth.rsqrt())

        self.sigma = torch.hypot(self.numbers.noise_sigma, self.numbers.model_error)
        precision = (self.sigma / self.sigma.amax((0, 2), True)).square().mean(2, True).reciprocal()
        self.weights = precision / precision.sum(0)

    def coadd(self) -> Coadd:
        boundary, size = self.settings.boundary, self.batch.size
        padded = tuple(fast_size(n + k) for n, k in zip(size, self.frame, strict=True))
        fourier = Fourier(size if boundary == "periodic" else padded)
        spectra = fourier.eigenvalues(self.psfs, tuple(k // 2 for k in self.frame))
        response = (self._mean(power(spectra)) + _SMALL).sqrt()
        found = self._calibration(fourier.taps(response.to(spectra.dtype))[:, 0])
        numbers = contents(found).numbers

        is_srgb = [self.values.new_full((), name == "srgb", dtype=torch.bool) for name in found.encoding]
        encoding = Encoding(numbers.white, torch.stack(is_srgb).view_as(numbers.white))
        units = Units.of(encoding, numbers.noise_level, numbers.contrast, boundary)
        x, residuals = self._solve(units, self._in_quadrature(self.sigma) / numbers.contrast)

        # z is linear in the views, so it is that of their prediction plus that of their residuals.
        predicted = BLURS[boundary](numbers.psf[:, None], ndim=self.ndim)(self._with_margin(x))
        matched = fourier.inverse(self._mean(fourier.forward(residuals) * spectra.conj()) / response)
        rest = extend(matched, self.margin, tuple(predicted.shape[2:]), "periodic")
        image = units.of_image(predicted + rest).reshape(*self.batch.lead[1:], *rest.shape[2:])

        deviation = None
        if self.deviation is not None:
            deviation = self.deviation.pow(-2).sum(0).rsqrt()
            deviation = self._with_margin(deviation).reshape(image.shape)
        floor = torch.hypot(self.sigma, _UNSOLVED * numbers.contrast)
        in_noise = residuals * units.unit / (encoding.slope(self.values) * floor)
        return Coadd(image, found, deviation, in_noise.detach().square().mean(space(self.ndim + 1)).sqrt())

    def _solve(self, units: Units, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The scene under total variation, and what it leaves of each view where that has data."""
        settings, data, trust = self.settings, units.of_solver(self.values), self._trust()
        scale = self.weights.sqrt()  # It gives all views the noise `sigma`, and their operator the norm 1.
        operator = Stacked(scale * self.psfs, settings.boundary, self.ndim)
        b, missing = operator.joined(scale * data), operator.joined(~self.valid)

        model = Unwrapped(Gaussian(operator.joined(sigma * trust.clamp_min(_SMALL).rsqrt())))
        if any(one.is_clipped for views in self.selections for one in views):
            is_clipped = operator.joined(self.values >= self.numbers.saturation)
            model = model._replace(high=b.detach().where(is_clipped, math.inf))
        if stated := stated_model(settings):
            model = model._replace(threshold=stated.threshold)
        noise = model.wrapped()

        seen = self._mean(trust)
        mean = inpaint(self._mean(trust * data) / seen.clamp_min(_SMALL), seen > 0, self.ndim)
        initial = operator.blurs.plan(data, operator.blurs.input_shape(data.shape)).guess(mean)
        variance = sigma.square().mean(1, True)
        weight = tv_weight(variance.sqrt()) / variance
        solver = ADMM(weight, penalty=TV_PENALTY * weight, iterations=TV_STEPS[settings.effort], tol=0)
        x = solver(b, operator, noise=noise, mask=missing, initial=initial).image
        return x, operator.split(-noise.gradient(operator(x), b) * ~missing) * sigma.square() / scale

    def _trust(self) -> Tensor:
        """Each pixel's share of its view's weight. What all maps have in common is left to the last solve."""
        if self.deviation is None:
            return self.valid.to(self.values)
        precision = self.valid * (self.sigma / torch.hypot(self.deviation, self.numbers.model_error)).square()
        return precision / precision.amax(0).clamp_min(_SMALL)

    def _calibration(self, kernel: Tensor) -> Calibration:
        """That of the coadd, from the `kernel` of G."""
        each, first = self.numbers, Numbers(*(x[0] for x in self.numbers))
        selections = tuple(_by_vote(views, self.frame) for views in self.selections)
        pairs = zip(resized(kernel, self.frame), selections, strict=True)
        psf = torch.stack([taps.relu() if one.prior in SOURCES else taps for taps, one in pairs])
        numbers = first._replace(
            psf=psf / psf.sum(space(self.ndim), keepdim=True),
            psf_grid=resized(first.psf_grid, self.frame),
            noise_sigma=self._in_quadrature(each.noise_sigma),
            noise_gain=self._mean(self.weights * each.noise_gain),
            noise_level=self._mean(each.noise_level),
            noise_spectrum=self._mean(each.noise_spectrum),
            model_error=self._in_quadrature(each.model_error),
            contrast=self._mean(each.contrast),
            white=each.white.amax(0),
            saturation=torch.full_like(first.saturation, math.inf),
            steps=each.steps.amax(0),
        )
        shape = self.batch.shape[1:]
        return Calibration(numbers, selections, shape, (shape[-1], *self.frame), self.batch.lead[1:])

    def _with_margin(self, x: Tensor) -> Tensor:
        size = tuple(n + 2 * m for n, m in zip(x.shape[2:], self.margin, strict=True))
        return extend(x, self.margin, size, "reflexive")

    def _mean(self, x: Tensor) -> Tensor:
        return (self.weights * x).sum(0)

    def _in_quadrature(self, x: Tensor) -> Tensor:
        """The deviation of the weighted mean of independent errors."""
        return torch.linalg.vector_norm(self.weights * x, dim=0)


def _psfs(found: Calibration, frame: Shape) -> Tensor:
    """A view that is not to be deblurred has a point."""
    psfs = resized(contents(found).numbers.psf, frame)
    point = resized(psfs.new_ones((1,) * len(frame)), frame)
    return torch.stack([point if prior == "none" else x for x, prior in zip(psfs, found.prior, strict=True)])


def _by_vote(views: Sequence[Selection], frame: Shape) -> Selection:
    """What most of the blurred views chose. Their defects, borders and clipping have been dealt with."""
    voters = [one for one in views if one.prior != "none"] or views
    chosen: Any = (max(votes, key=votes.count) for votes in zip(*voters, strict=True))
    return Selection(*chosen)._replace(
        psf_size=frame,
        steps=max(one.steps for one in views),
        is_clipped=False,
        has_border=False,
        seeks_defects=False,
    )

"""Any noise model as what the network was trained on: Gaussian noise with a local level and a spectrum."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstls._tensors import Shape, fitted, power, space, tiny, with_rank
from torchstls.noise import Clipped, Correlated, Gaussian, NoiseModel, Poisson, Robust
from torchstls.transforms.colour import mix
from torchstls.transforms.spectral import Fourier

_FEWEST_PHOTONS = 0.2
"""A prediction of less light than this is too uncertain to promise less noise."""


@dataclass(frozen=True)
class Grouping:
    """Data of this `shape` as a list of images, each of one grey channel or of three `colours`."""

    shape: Shape
    colours: int

    def __call__(self, x: Tensor) -> Tensor:
        """(images, 1 or colours, h, w), from a tensor that broadcasts along the data's leading axes."""
        x = with_rank(x, len(self.shape))
        channels = self.shape[-3] if self.colours == 1 else x.shape[-3]
        x = x.expand(*self.shape[:-3], channels, -1, -1)
        return x.flatten(0, -3)[:, None] if self.colours == 1 else x.flatten(0, -4)


class Profile:
    """It takes and gives grouped tensors."""

    def __init__(self, model: NoiseModel, data: Tensor, grouped: Grouping) -> None:
        wrappers: dict[str, Tensor] = {}
        while isinstance(model, Clipped | Robust):
            name = "high" if isinstance(model, Clipped) else "threshold"
            wrappers[name], model = grouped(fitted(name, getattr(model, name), data.shape, data)), model.model
        self.core, self.data, self.grouped = model, data, grouped
        self.high, self.threshold = wrappers.get("high"), wrappers.get("threshold")

    def deviation(self, y: Tensor) -> Tensor:
        """Each pixel's noise at the prediction y, which for correlated noise multiplies `spectrum`."""
        if isinstance(self.core, Correlated):
            return torch.ones_like(y[:, :1, :1, :1])
        y = (y if self.high is None else torch.minimum(y, self.high)).reshape(self.data.shape)
        if isinstance(self.core, Poisson):
            gain = fitted("gain", self.core.gain, y.shape, y)
            return self.grouped(gain * self.core.photons(y).clamp_min(_FEWEST_PHOTONS).sqrt())
        return self.grouped(self.core.curvature(y, y).clamp_min(tiny(y)).rsqrt())

    def variance(self, y: Tensor) -> Tensor:
        """Each pixel's, whatever its spectrum."""
        if isinstance(self.core, Correlated):
            return self.grouped(self.core.variance(self.data).mean(space(2), keepdim=True))
        return self.deviation(y).clamp_max(tiny(y) ** -0.5).square()

    def spectrum(self, grid: Shape, axes: Tensor) -> Tensor:
        """The noise's variance at the frequencies of `grid`, along each of the colour `axes`."""
        core, data = self.core, self.data
        if not isinstance(core, Correlated):
            return data.new_ones(1, 1, 1, 1)
        if core.ndim != 2:
            raise ValueError(f"DeblurNet needs a Correlated model with ndim=2, not {core.ndim}")
        variance = core.variance(data, grid)
        if variance.shape[-3] == 1:
            return self.grouped(variance)
        identity = torch.eye(data.shape[-3], dtype=data.dtype, device=data.device)
        mixing = identity if core.mixing is None else core.mixing.to(data)
        if self.grouped.colours == 1:
            return self.grouped(mix(mixing.square(), variance))
        return mix((axes.mT @ mixing).square(), self.grouped(variance))

    def white(self, deviation: Tensor) -> NoiseModel | None:
        """The model with unit noise in place of its own, or None if that is plain least squares."""
        model: NoiseModel = Gaussian(1.0)
        if self.threshold is not None:
            model = Robust(model, self.threshold * deviation)
        if self.high is not None:
            model = Clipped(model, self.high)
        return None if isinstance(model, Gaussian) else model


def in_band(spectrum: Tensor, psf: Tensor) -> Tensor:
    """The typical value of a noise's `spectrum` on a square grid, under a PSF."""
    fourier = Fourier((spectrum.shape[-2],) * 2)
    return band_mean(spectrum, power(fourier.eigenvalues(psf, (0, 0))), fourier.roughness(psf))


def band_mean(spectrum: Tensor, response: Tensor, roughness: Tensor) -> Tensor:
    """Noise counts at the frequencies that the blur lets through, and a scene has most at the low ones."""
    return geometric_mean(spectrum, response / (response + 0.03) / (roughness + 0.1), 2)


def geometric_mean(x: Tensor, weights: Tensor, axes: int) -> Tensor:
    weights = weights.expand(torch.broadcast_shapes(weights.shape, x.shape))
    total = weights.sum(space(axes), keepdim=True) + tiny(x)
    return ((x.clamp_min(tiny(x)).log() * weights).sum(space(axes), keepdim=True) / total).exp()

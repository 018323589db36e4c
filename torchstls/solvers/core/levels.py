"""The contrast and the white noise of blurred data, for the solvers that need no weight."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import Shape, power, root, space, tiny
from torchstls.transforms.padding import extend
from torchstls.transforms.spectral import Fourier

SLOPE = -0.3
"""The gradients of photographs have a spectrum of about |D|² to this power."""
_ROUNDS = 8


class Levels(NamedTuple):
    contrast: Tensor
    """The root mean square difference between neighbours, were the data not blurred."""
    noise: Tensor


def levels(data: Tensor, taps: Tensor, ndim: int) -> Levels:
    """For each channel, a fit of contrast²·|psf|²·scene + noise²·|D|² to the spectrum of the gradients.

    It is differentiable, and keeps the axes.
    """
    axes = space(ndim)
    slopes = gradients(data, ndim)
    fourier = Fourier(tuple(slopes.shape[-ndim:]))
    observed = power(fourier.forward(slopes * window(data, fourier.shape, 1))).sum(0)
    scale = observed.mean(axes, keepdim=True) + tiny(data)
    observed = observed / scale
    white = fourier.roughness(data) + 1e-3
    power_law = white**SLOPE
    response = power(fourier.eigenvalues(taps, (0,) * ndim))
    response = response / (response.amax(axes, keepdim=True) + tiny(data))
    scene = (response + 1e-6) * (ndim * power_law / power_law.mean())

    def mean(x: Tensor, weights: Tensor) -> Tensor:
        return (x * weights).sum(axes, keepdim=True) / (weights.sum(axes, keepdim=True) + tiny(x))

    signal = 1 / scene.mean(axes, keepdim=True)
    noise = (observed / white + 1e-12).log().mean(axes, True).exp()
    for _ in range(_ROUNDS):
        expected = signal * scene + noise * white
        noise_share = noise * white / expected
        noise = noise * mean(observed / expected, noise_share**2) + 1e-12
        signal_weights = (1 - noise_share) ** 2 * white + tiny(noise_share)
        signal = (
            mean(observed - noise * white, signal_weights).relu() / mean(scene, signal_weights) + noise / 100
        )
    return Levels(root(signal * scale), root(noise * scale))


def window(like: Tensor, shape: Shape, exponent: int = 2) -> Tensor:
    """A power of the sine window, which for 2 is Hann's, with a mean square of 1."""
    result = like.new_ones(())
    for n in shape:
        place = torch.arange(n, dtype=like.dtype, device=like.device) + 0.5
        result = result[..., None] * torch.sin(place * (math.pi / n)) ** exponent
    return result / result.square().mean().sqrt()


def gradients(x: Tensor, ndim: int) -> Tensor:
    """Forward differences along each axis, cut to one size and stacked in front. Axes of one pixel give 0."""
    shape = tuple(max(n - 1, 1) for n in x.shape[-ndim:])
    shifts = [tuple(-int(axis == moved) for axis in range(ndim)) for moved in range(ndim)]
    following = torch.stack([extend(x, shift, shape, "reflexive") for shift in shifts])
    return following - extend(x, (0,) * ndim, shape, "reflexive")


def slope(x: Tensor, ndim: int) -> Tensor:
    """The length of the `gradients`."""
    return gradients(x, ndim).square().sum(0).sqrt()

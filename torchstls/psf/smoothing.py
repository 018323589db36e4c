"""Gaussian smoothing of PSFs, and the light that it brings out of the noise."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from torchstls._tensors import Shape, constant, space, tiny
from torchstls.psf.statistics import rms
from torchstls.transforms.padding import fast_size

_REACH = 3
"""A Gaussian is cut at this many deviations, which leaves out 0.3 % of it."""
_DENSE = 512
"""Up to this length one product with a full matrix is faster than a sliding window."""
_CERTAIN = 10
"""A tap this many deviations high would lose more by any smoothing than its noise costs."""
_FINEST = 0.35
"""The first width, which just begins to mix neighbours. Each later one is twice the last."""
_COARSEST = 1 / 12
"""The last width as a share of the frame: a bell then spans half of it, and wider light is background."""
_INDEPENDENT = 600
"""A threshold of three deviations suits up to this many independent values, as in a PSF of 25 × 25 taps."""
_FALSE_ALARMS = _INDEPENDENT * math.exp(-(3**2) / 2)
"""Of n values about n·exp(-k²/2) come near k deviations. With more values, k rises to keep that the same."""
_STEEPNESS = 6
"""The threshold passes 2 % at half its level and 98 % at twice. A hard one would leave patches."""


def smooth(x: Tensor, width: float, ndim: int) -> Tensor:
    """`x`, on black, convolved along its last `ndim` axes with a Gaussian of sum 1."""
    size, rows = x.shape[-ndim:], x
    for n in reversed(size):  # Each pass smooths the last axis and makes it the first.
        rows = rows.reshape(-1, n)
        if n <= _DENSE:
            rows = _toeplitz(x, width, n) @ rows.T
        else:
            bell = _kernel(x, width, n)
            rows = functional.conv1d(rows[:, None], bell.view(1, 1, -1), padding=len(bell) // 2)[:, 0].T
    return rows.reshape(math.prod(size), -1).T.clone(memory_format=torch.contiguous_format).view(x.shape)


def noise_gain(width: float, size: Shape) -> float:
    """The deviation of white noise of deviation 1, once it is smoothed."""
    return math.prod([math.hypot(*_bell(width, n)) for n in size])


def significant(psf: Tensor, noise: Tensor) -> Tensor:
    """The light of each PSF in a stack that stands out of its noise, each part smoothed just enough to do so.

    What a fine scale finds is taken out before the next, so that a bright core does not pass for a halo.
    """
    size, ones = tuple(psf.shape[1:]), torch.ones_like(psf)
    found = _threshold(psf, _CERTAIN * noise)
    for index, width in enumerate(_widths(size)):
        gain = noise_gain(width, size)
        whole, rest, inside = _at_scale(torch.stack([psf, psf - found, ones]), index, size)
        # Only noise is negative, and it shows more at coarse scales if it is correlated.
        spread = rms(whole, whole < 0).maximum(noise * gain)
        deviations = math.sqrt(2 * math.log(max(math.prod(size) * gain**2, _INDEPENDENT) / _FALSE_ALARMS))
        found = found + _threshold(rest, deviations * spread) / inside  # Wings do not end at the frame.
    return found


def _threshold(light: Tensor, level: Tensor) -> Tensor:
    light = light.relu()
    return light * torch.sigmoid(
        _STEEPNESS * ((light + tiny(light)).log() - (level + tiny(light) ** 2).log())
    )


def _widths(size: Shape) -> Iterator[float]:
    width = _FINEST
    while width < max(_COARSEST * max(size), 3):
        yield width
        width *= 2


def _at_scale(x: Tensor, index: int, size: Shape) -> Tensor:
    """`smooth` by one of the `_widths`. They grow with the frame, so it goes by the FFT."""
    axes, shape = space(len(size)), _padded(size)
    spectrum = torch.fft.rfftn(x, shape, axes)
    for response in _responses(x, size)[index * len(size) : (index + 1) * len(size)]:
        spectrum = spectrum * response
    return torch.fft.irfftn(spectrum, shape, axes)[(..., *map(slice, size))]


def _padded(size: Shape) -> Shape:
    return tuple(fast_size(n + _reach(max(_widths(size)), n)) for n in size)


@constant
def _responses(like: Tensor, size: Shape) -> tuple[Tensor, ...]:
    """The frequency responses of the bells, for each width and then each axis."""
    responses = []
    for width in _widths(size):
        for axis, n, period in zip(space(len(size)), size, _padded(size), strict=True):
            bell = like.new_tensor(_bell(width, n))
            half = torch.fft.fft(bell[len(bell) // 2 :], period).real
            response = 2 * half - bell[len(bell) // 2]
            responses.append(
                response[: period // 2 + 1] if axis == -1 else response.view(-1, *[1] * (-1 - axis))
            )
    return tuple(responses)


@constant
def _toeplitz(like: Tensor, width: float, n: int) -> Tensor:
    return functional.pad(_kernel(like, width, n), (n - 1 - _reach(width, n),) * 2).unfold(0, n, 1).flip(0)


@constant
def _kernel(like: Tensor, width: float, n: int) -> Tensor:
    return like.new_tensor(_bell(width, n))


def _bell(width: float, n: int) -> list[float]:
    reach = _reach(width, n)
    bell = [math.exp(-((k / width) ** 2) / 2) for k in range(-reach, reach + 1)]
    area = sum(bell)
    return [tap / area for tap in bell]


def _reach(width: float, n: int) -> int:
    return min(math.ceil(_REACH * width), n - 1)

"""How the noise grows with the light: a fit of variance = a + b·y to the prediction error of each pixel."""

import torch
from torch import Tensor

from torchstls._tensors import divide, root, space, surely, tiny
from torchstls.calibration.measure.prediction_error import PredictionError
from torchstls.transforms.pyramid import softened, windows

_FREEDOM = 8.0
"""The degrees of freedom of the Student likelihood, whose tails take what is left of edges."""
_EVIDENCE, _WORTH = 15.0, 0.003
"""The log likelihood that a gain must earn: in all, where chance earns about 1; and for each pixel, which is
a deviation that varies by about 6 %."""
_QUIETEST = 1 / 400
"""No pixel's variance is taken as less than this share of the typical one."""
_CONTRAST = 5.0
"""Neighbours differ by about this many times the detail that is left in their local mean."""
_BLANK = 1e-5
"""An error this small is the rounding of a constant, such as clipped black, which shows no noise."""
_MOST_PIXELS = 2**14


def fit_gain(
    x: Tensor, smooth: Tensor, usable: Tensor, rounding: Tensor, psf: Tensor
) -> tuple[Tensor, Tensor]:
    """For patches (samples, patches, channels, *space) and their local means: each channel's level where it
    has detail; and its gain over the variance there, which is zero unless the likelihood clearly asks for
    one."""
    ndim = psf.ndim - 1
    prediction_error = PredictionError(psf, tuple(x.shape[-ndim:]))
    error = prediction_error(x.flatten(1, 2)).view_as(x)
    for axis, reach in () if surely(usable) else zip(space(ndim), prediction_error.reach, strict=True):
        usable = windows(usable, reach, axis).all(-1)
    usable = usable & (error.abs() > _BLANK)
    detail = (smooth - softened(smooth, ndim, 2)).square()
    stride = x[0, :, 0].numel() // _MOST_PIXELS | 1
    squares, y, counts, detail = (
        part.transpose(1, 2).flatten(2)[..., ::stride].contiguous().to(x)
        for part in (error.square() + rounding[:, None], smooth, usable, detail)
    )

    def mean(values: Tensor, weights: Tensor) -> Tensor:
        return (values * weights).sum(-1, keepdim=True) / (weights.sum(-1, keepdim=True) + tiny(x))

    def variance(a: Tensor, b: Tensor) -> Tensor:
        return torch.maximum(torch.addcmul(a, b, y), _QUIETEST * a)

    def trimmed(expected: Tensor) -> Tensor:
        """The squares as the Student likelihood counts them."""
        return squares * (_FREEDOM + 1) / (_FREEDOM + squares / expected)

    def log_likelihood(expected: Tensor) -> Tensor:
        losses = expected.log() + (_FREEDOM + 1) * (squares / (_FREEDOM * expected)).log1p()
        return -(losses * counts).sum(-1, keepdim=True) / 2

    level = mean(y, counts)
    y = y - level
    floor = 1e-4 * mean(squares, counts) + tiny(x) ** 0.5
    constant = mean(root(squares), counts).square() + floor
    for _ in range(3):
        constant = torch.maximum(mean(trimmed(constant), counts), floor)

    # Where the scene gets past the filter, bright texture would pass for noise.
    counts = counts * constant / (constant + (_CONTRAST * prediction_error.leak.view(-1, 1, 1)) ** 2 * detail)
    a, b = constant, torch.zeros_like(level)
    powers = torch.stack([torch.ones_like(y), y, y * y], -2)
    for _ in range(5):  # Fisher scoring, in which each step is a weighted regression.
        expected = variance(a, b)
        weighted = powers * (counts / (expected / a + 0.02).square())[..., None, :]
        total, first, second = weighted.sum(-1).split(1, -1)
        height, moment, _ = (weighted * trimmed(expected)[..., None, :]).sum(-1).split(1, -1)
        b = ((total * moment - first * height) / (total * second - first * first)).nan_to_num(0, 0, 0).relu()
        a = torch.maximum(((height - b * first) / total).nan_to_num(0), floor)

    earned = log_likelihood(variance(a, b)) - log_likelihood(constant)
    has_gain = earned > _EVIDENCE + _WORTH * counts.sum(-1, keepdim=True)
    is_busy = counts * detail / (detail + mean(detail, counts) + tiny(x)) + 1e-12
    typical = mean(variance(a, b).sqrt(), is_busy).square()
    level = level + has_gain * divide(typical - a, b)
    shape = (*level.shape[:2], *[1] * ndim)
    return level.view(shape), (has_gain * b / typical).view(shape)

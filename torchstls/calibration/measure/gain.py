"""How the noise grows with the light: a fit of a + b·light + c·detail to the squared prediction error.

The last term is what the scene leaves in that error. Without it, bright texture would pass for noise.
"""

import torch
from torch import Tensor

from torchstls._tensors import divide, known_true, root, space, tiny
from torchstls.calibration.measure.prediction_error import PredictionError
from torchstls.transforms.pyramid import box_filter, windows

_FREEDOM = 8.0
"""The degrees of freedom of the Student likelihood, whose tails take what is left of edges."""
_EVIDENCE, _WORTH = 15.0, 0.003
"""The log likelihood that a gain must earn: in all, where chance earns about 1; and for each pixel, which is
a deviation that varies by about 6 %."""
_LEAKY = 0.08
"""It must earn this much more for each share of the error that is the scene's, which is modelled roughly."""
_QUIETEST = 1 / 400
"""No pixel's variance is taken as less than this share of the typical one."""
_BLANK = 1e-5
"""An error this small is the rounding of a constant, such as clipped black, which shows no noise."""
_MOST_PIXELS, _STEPS = 2**14, 7


def fit_gain(
    x: Tensor, smooth: Tensor, usable: Tensor, rounding: Tensor, psf: Tensor
) -> tuple[Tensor, Tensor]:
    """Each channel's level where it has detail, and its gain over the variance there.

    `x` is (samples, patches, channels, *space), and `smooth` its local mean. The gain is zero unless the
    likelihood clearly asks for one.
    """
    ndim = psf.ndim - 1
    prediction_error = PredictionError(psf, tuple(x.shape[-ndim:]))
    error = prediction_error(x.flatten(1, 2)).view_as(x)
    for axis, reach in () if known_true(usable) else zip(space(ndim), prediction_error.reach, strict=True):
        usable = windows(usable, reach, axis).all(-1)
    usable = usable & (error.abs() > _BLANK)
    detail = (smooth - box_filter(smooth, ndim, 2)).square()
    stride = x[0, :, 0].numel() // _MOST_PIXELS | 1
    squares, y, counts, detail = (
        part.transpose(1, 2).flatten(2)[..., ::stride].contiguous().to(x)
        for part in (error.square() + rounding[:, None], smooth, usable, detail)
    )

    def mean(values: Tensor, weights: Tensor) -> Tensor:
        return (values * weights).sum(-1, keepdim=True) / (weights.sum(-1, keepdim=True) + tiny(x))

    level = mean(y, counts)
    y = y - level
    unit = mean(root(squares), counts).square() + tiny(x) ** 0.5
    terms = torch.stack([torch.ones_like(y), y, detail / (mean(detail, counts) + tiny(x))], -2)
    without_gain = terms * (torch.arange(3, device=x.device) != 1)[:, None]
    numbers, losses = _regression(torch.stack([without_gain, terms]), squares / unit, counts)
    without, with_gain = losses
    a, b, c = numbers[1].split(1, -1)
    has_gain = without - with_gain > _EVIDENCE + (_WORTH + _LEAKY * c / (a + c + 1e-6)) * counts.sum(-1, True)
    is_busy = counts * detail / (detail + mean(detail, counts) + tiny(x)) + 1e-12
    typical = mean(torch.maximum(torch.addcmul(a, b, y), _QUIETEST * a).sqrt(), is_busy).square() + 1e-6
    level = level + has_gain * divide(typical - a, b)
    shape = (*level.shape[:2], *[1] * ndim)
    return level.view(shape), (has_gain * b / typical).view(shape)


def _regression(terms: Tensor, squares: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """The non-negative factors (..., 3) on `terms` (..., 3, pixels), and their negative log likelihood.

    This is Fisher scoring, in which each step is a weighted least-squares fit.
    """
    lead = terms.shape[:-2]
    terms = terms.flatten(0, -3)
    squares, counts = (x.expand(*lead, -1).flatten(0, -2)[:, None] for x in (squares, counts))
    ridge = 1e-6 * torch.eye(3, dtype=terms.dtype, device=terms.device)
    columns, expected = terms.mT, torch.ones_like(squares)
    for _ in range(_STEPS):
        target = (_FREEDOM + 1) * squares / (_FREEDOM + squares / expected)
        weighted = terms * (counts / (expected + 0.02).square())
        normal = torch.baddbmm(ridge, weighted, columns)
        numbers = torch.linalg.solve_ex(normal, weighted.bmm(target.mT))[0].nan_to_num(0).clamp_min(0).mT
        expected = torch.maximum(numbers.bmm(terms), _QUIETEST * numbers[..., :1] + 1e-6)
    losses = expected.log() + (_FREEDOM + 1) * (1 + squares / (_FREEDOM * expected)).log()
    return numbers.view(*lead, 3), (losses * counts).sum(-1).view(*lead, 1) / 2

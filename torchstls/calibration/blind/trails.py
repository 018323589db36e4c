"""A point of light draws the PSF itself. Thin bright marks that recur are taken for such trails."""

import torch
from torch import Tensor

from torchstls._tensors import tiny
from torchstls.calibration.measure.defects import combined, dilated
from torchstls.psf.geometry import centred, normalised
from torchstls.psf.smoothing import smooth
from torchstls.psf.support import resized
from torchstls.transforms.padding import extend
from torchstls.transforms.pyramid import box_filter

_THICKEST = 5
"""Light that is more than twice this wide is the background."""
_MARKS = 24
"""So many of the brightest marks are compared."""
_FAINTEST = 0.2
"""A mark is the connected light above this share of its peak."""
_LEAST_AREA = 10
"""A mark of fewer pixels is a speck."""
_ALIKE, _FEWEST = 0.87, 2
"""A trail correlates this well with at least so many other marks."""


def common_trail(light: Tensor, frame: int) -> Tensor:
    """For images (samples, h, w): the mean of the marks that agree best, or zeros if none do."""
    marks = _marks(light, frame)
    marks = marks * (marks.square().sum((2, 3), True) < 1 / _LEAST_AREA)
    shapes = smooth(marks.sqrt(), 1.0, 2).flatten(2)
    shapes = shapes / (shapes.norm(dim=2, keepdim=True) + tiny(light))
    agreement = (shapes @ shapes.mT - _ALIKE).relu()
    is_recurring = (agreement > 0).sum(2) > _FEWEST
    merit, best = (agreement.sum(2) * is_recurring).max(1)
    weights = agreement.take_along_dim(best[:, None, None], 1) * (merit > 0)[:, None, None]
    return normalised((weights @ marks.flatten(2)).view(-1, frame, frame), 2)


def _marks(light: Tensor, frame: int) -> Tensor:
    """(samples, marks, frame, frame), each centred and with a sum of 1; or zero if it leaves its frame."""
    reach = (_THICKEST,) * 2
    background = combined(combined(light, reach, torch.minimum), reach, torch.maximum)
    thin = light - background
    level = box_filter(thin, 2)
    is_peak = level == combined(level, (frame // 8 + 1,) * 2, torch.maximum)
    peaks, places = (level * is_peak).flatten(1).topk(_MARKS)

    height, width = light.shape[1:]
    padded = extend(thin, (frame // 2,) * 2, (height + frame - 1, width + frame - 1), "zero")
    samples = torch.arange(len(light), device=light.device)[:, None]
    windows = padded.unfold(1, frame, 1).unfold(2, frame, 1)[samples, places // width, places % width]

    is_lit = windows > _FAINTEST * peaks[..., None, None]
    connected = resized(is_lit.new_ones(*peaks.shape, 1, 1), (frame, frame))
    for _ in range(frame // 3):
        connected = dilated(connected, 2, 2) & is_lit
    is_inside = connected.sum((2, 3), True) == connected[..., 2:-2, 2:-2].sum((2, 3), True)
    marks = centred((windows * (connected & is_inside)).flatten(0, 1)).view_as(windows)
    return normalised(marks, 2)

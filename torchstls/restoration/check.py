"""The last step: where a result is more than the data can support, the data stay as they are.

To undo a blur changes an image by up to about twice as much as to blur it again does. Single edges and points
may change by far more. A whole region that does is full of rings, or of noise that was taken for detail.
"""

import torch
from torch import Tensor

from torchstls._tensors import is_free_to_read, space
from torchstls.calibration import notices
from torchstls.calibration.inputs import Batch
from torchstls.calibration.record import Numbers
from torchstls.calibration.task import Task
from torchstls.transforms.pyramid import enlarged, shrunk, windows

_DOUBT = (1.2, 1.6)
"""The log ratio of the two changes at which doubt begins, and at which it is complete. From 1.05 on it would
gain 0.1 dB where a wrong PSF is trusted, but it would doubt busy photographs under exact ones too."""
_UNSEEN = 0.03
"""A change of less than the noise and this share of the contrast counts as none."""
_BLOCK, _REACH = 8, 4
"""A region is so many blocks of this side each way."""
_NOTABLE = 0.02
"""The share of an image that may stay as it is without a warning."""
_SCALES = (0.1, 20.0)
"""Neighbours differ by about the noise in a blank frame, and by less than the contrast in a busy one. Data
are on another scale if they differ by less than the first share of the one, or by more than the second of the
other."""


@torch.no_grad()
def support_for(task: Task, x: Tensor) -> Tensor:
    """For the solver's image `x` within the frame: 1 where it is to be kept, falling smoothly to 0."""
    data, floor, ndim = task.data, task.sigma + _UNSEEN, task.ndim
    reblurred = task.plan.apply(task.plan.guess(data))
    ratio = (x - data).abs_().add_(floor).div_((reblurred - data).abs_().add_(floor))
    region = shrunk(ratio.log_().mean(-ndim - 1, keepdim=True), _BLOCK, ndim)
    for axis in space(ndim):
        region = windows(region, _REACH, axis).mean(-1)
    support = ((_DOUBT[1] - region) / (_DOUBT[1] - _DOUBT[0])).nan_to_num(0).clamp(0, 1)
    return enlarged(support, _BLOCK, tuple(data.shape[-ndim:]))


def report(support: Tensor) -> None:
    """Warn of the samples that were left as they are in part. `support` is the mean of each, and is read."""
    for sample, share in enumerate((1 - support).tolist()):
        if share > _NOTABLE:
            notices.warn(
                f"the result would ring, so {share:.0%} of the image is left as it is: "
                "the PSF is too wide there, or the blur differs over the frame",
                sample,
            )


def scale(batch: Batch, numbers: Numbers) -> None:
    """Warn if a calibration was made for data on another scale, unless that would wait for a device."""
    if not is_free_to_read(numbers.contrast) or batch.size[-1] < 2:
        return
    rows = [range(0, n, -(-n // 16)) for n in batch.size[:-1]]
    values, valid, _ = batch.read(range(len(batch.image)), [*rows, range(min(batch.size[-1], 4096))])
    steps = (
        values.detach()
        .where(valid, torch.nan)
        .diff()
        .abs()
        .nan_to_num(torch.nan, torch.nan)
        .flatten(1)
        .nanmean(1)
    )
    noise = numbers.noise_sigma.flatten(1).amin(1)
    contrast = torch.hypot(numbers.contrast, numbers.noise_sigma).flatten(1).amax(1)
    if (
        is_free_to_read(steps)
        and ((steps > 0) & (steps < _SCALES[0] * noise) | (steps > _SCALES[1] * contrast)).any()
    ):
        notices.warn(
            "the calibration was made for data on another scale; scale these alike, or calibrate on them"
        )

"""The judge between models: hide some pixels, solve, and see how well the blurred result predicts them."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import Shape, constant, space, tiny
from torchstls.calibration import priors, survey
from torchstls.calibration.measure import Measured
from torchstls.calibration.noise import Noise
from torchstls.calibration.priors import Task
from torchstls.calibration.sample import Sample
from torchstls.operators.varying import Field
from torchstls.solvers.core.levels import gradients
from torchstls.transforms.padding import extend
from torchstls.transforms.pyramid import inpainted, softened

_SHARE = 0.1
"""So much is held out: enough to judge by, and too little to change what suits the image."""
_BLOCK = 3
"""Noise that is not white can be predicted from the next pixel, so then blocks of this side are hidden."""
_TAIL = 4.0
"""An error counts as its square up to about two deviations, and then as its logarithm, so no star rules."""
_RESOLUTION = 0.05
"""An error below this share of the difference between neighbours is no error, even in noiseless data."""
_PROBE = {1: (4096, 3), 2: (144, 2.5), 3: (40, 1.5)}
"""The window on which models are compared has at least this side, and this many of the PSF's frames."""
_ENOUGH, _MOST_FOLDS = 8000, 6
"""A small image is tried under several masks, until about this many pixels have taken part."""
_TV_STEPS = 12
"""Enough to rank PSFs, which takes far fewer steps than a good image does."""
_SETTLED = 36
"""What total variation needs in a stack before it can be compared with another prior."""
_MOST_STEPS = {1: 480, 2: 144, 3: 96}
"""By the number of axes. A step costs more with each, and the last steps gain little."""


class Gain(NamedTuple):
    """By how much a candidate's mean loss is below another's, as a share of that; and in standard errors."""

    share: Tensor
    certainty: Tensor


class Trial:
    """A task with some pixels hidden. Its losses are (parts, candidates, pixels), zero where not hidden."""

    def __init__(self, task: Task, is_white: Tensor) -> None:
        ndim, shape = task.ndim, tuple(task.data.shape[1:])
        hidden = torch.where(
            is_white.view(-1, *[1] * (ndim + 1)),
            _pattern(task.data, shape, 1),
            _pattern(task.data, shape, _BLOCK),
        )
        self.is_white, self.truth, self.judged = is_white, task.data, task.seen & hidden
        self.task = replace(task, seen=task.seen & ~hidden)
        slopes = gradients(task.filled, ndim).square().mean(0).mean(space(ndim + 1), keepdim=True)
        self.precision = self.judged / (self.task.variance + _RESOLUTION**2 * slopes + tiny(slopes))
        self.count = self.judged.flatten(1).sum(1, keepdim=True).clamp_min(1)

    def losses(self, prediction: Tensor) -> Tensor:
        """For predictions whose first axis is the parts, each repeated for its candidates."""
        errors = prediction.unflatten(0, (len(self.truth), -1)) - self.truth[:, None]
        squares = errors.square() * (self.precision[:, None] / _TAIL)
        return _TAIL * squares.log1p().flatten(2).nan_to_num(1e3)

    def mean(self, losses: Tensor) -> Tensor:
        return losses.sum(-1) / self.count

    def gain(self, losses: Tensor, over: Tensor) -> Gain:
        difference = self.mean(over - losses)
        scatter = (self.mean((over - losses).square()) - difference.square()).relu()
        return Gain(
            difference / (self.mean(over) + tiny(over)),
            difference / (scatter / self.count + tiny(over)).sqrt(),
        )

    def by_interpolation(self) -> Tensor:
        """With no blur at all: each pixel from its neighbours in its own plane."""
        return self.losses(inpainted(self.truth, self.task.seen, min(self.task.ndim, 2)))

    def under(self, psfs: Tensor) -> Task:
        """The task with each part repeated for its PSFs (parts, candidates, *size)."""

        def repeated(x: Tensor) -> Tensor:
            return x.repeat_interleave(psfs.shape[1], 0)

        task = self.task
        deviation = None if task.deviation is None else repeated(task.deviation)
        noise = Noise(*map(repeated, task.noise))
        return replace(
            task,
            data=repeated(task.data),
            seen=repeated(task.seen),
            psf=psfs.flatten(0, 1),
            noise=noise,
            deviation=deviation,
            field=task.field and task.field.map(repeated),
        )

    def by_edges(self, psfs: Tensor, is_light: Tensor | None = None) -> Tensor:
        """Under total variation. To be compared with a prior for light, it is told where the scene
        `is_light`.

        It then runs until it has settled, and all below the background is cut off, so that a fit that was
        bought with dark shells counts for nothing.
        """
        task = self.under(psfs)
        image = priors.total_variation(task, _TV_STEPS if is_light is None else _SETTLED)
        if is_light is not None:
            floor = softened(task.filled, task.ndim).amin(space(task.ndim), keepdim=True)
            image = image.clamp_min(floor.where(is_light.view(-1, 1, *[1] * task.ndim), -torch.inf))
        return self.losses(task.plan.apply(image))

    def by_sources(self, psfs: Tensor, name: str) -> tuple[Tensor, Tensor]:
        """The losses at the best step, and that step."""
        task, hidden = self.under(psfs), self.judged.repeat_interleave(psfs.shape[1], 0)
        data = replace(task, seen=task.seen | hidden)
        found = priors.sources(data, name, _MOST_STEPS[task.ndim], held_out=hidden)
        return self.losses(task.plan.apply(found.image)), found.iterations.view(psfs.shape[:2])


def trial_on(
    sample: Sample, psf: Tensor, found: Measured, boundary: str, field: Field | None, *, whole: bool = False
) -> Trial:
    """On the lead's most detailed window, or on the `whole` first patch in the image's own channels."""
    ndim, channels = sample.ndim, slice(int(sample.channels > 1), None) if whole else slice(0, 1)
    x, seen = sample.x[:, 0, channels], sample.usable[:, 0, channels]
    least, spans = _PROBE[ndim]
    side = tuple(min(n, max(least, int(spans * k))) for n, k in zip(x.shape[2:], psf.shape[1:], strict=True))
    if not whole and side != x.shape[2:] and (boundary != "periodic" or ndim < 3):
        indices, boundary = survey.busiest(x, seen, side), "unknown"
        x, seen = survey.window_of(x, indices), survey.window_of(seen, indices)
        field = field and field._replace(corner=field.corner + torch.stack([at[:, 0] for at in indices], 1))
    if x.shape[1] == 1:  # A short signal is tried several times, with other pixels hidden.
        x, seen = (
            part.expand(-1, min(_ENOUGH // x[0].numel() + 1, _MOST_FOLDS), *x.shape[2:]) for part in (x, seen)
        )
    offset = -sample.offset.mean(1, True) if not whole else -sample.offset
    offset = offset / sample.unit * (boundary == "zero")
    noise = found.noise if whole else found.noise.raised(found.error * found.contrast)
    task = Task(
        (x - offset) / found.contrast,
        seen,
        psf,
        noise.mapped(offset, found.contrast),
        boundary,
        clipped=False,
        field=field,
    )
    return Trial(task, ~found.coloured)


@constant
def _pattern(like: Tensor, shape: Shape, side: int) -> Tensor:
    """The same random blocks in every call, each within one plane."""
    sides = [side if axis >= max(len(shape) - 2, 1) else 1 for axis in range(len(shape))]
    counts = [math.ceil(n / k) for n, k in zip(shape, sides, strict=True)]
    hidden = torch.rand(counts, generator=torch.Generator().manual_seed(0), device="cpu") < _SHARE
    for axis, k in enumerate(sides):
        hidden = hidden.repeat_interleave(k, axis)
    return extend(hidden, (0,) * len(shape), shape, "zero").to(like.device)

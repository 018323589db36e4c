"""One number for each candidate, of which less is better:

    log(error on held-out pixels) + SPARSITY·(mean log gradient of the scene) + penalty.

All candidates are solved as one batch, along a first axis, on the most detailed window of the luminance.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import Shape, constant, space
from torchstls.calibration.measure.noise import Measurement
from torchstls.calibration.measure.patches import busiest, window_of
from torchstls.calibration.measure.sample import Patches
from torchstls.calibration.priors import Sources, TotalVariation
from torchstls.calibration.task import Task, Units
from torchstls.noise.rescaled import Unwrapped
from torchstls.operators.varying import Field
from torchstls.solvers.core.levels import gradients
from torchstls.transforms.encoding import Encoding
from torchstls.transforms.padding import extend

_SHARE, _BLOCK = 0.12, 2
"""So much is held out, in blocks of this side, since correlated noise can be predicted from the next pixel."""
_TAIL = 4.0
"""An error counts as its square up to about two deviations, and then as its logarithm, so no star rules."""
_RESOLUTION = 0.02
"""An error below this share of the contrast is no error, even in noiseless data."""
_ENOUGH, _MOST_FOLDS = 8000, 6
"""A small image is tried under several masks, until about this many pixels have taken part."""
_MOST_STEPS = {1: 480, 2: 144, 3: 96}
"""Of Richardson-Lucy, by the number of axes. A step costs more with each, and the last steps gain little."""


class Terms(NamedTuple):
    """Each is (candidates, samples)."""

    held_out: Tensor
    sparsity: Tensor


class CrossValidation:
    """On a window of at most this `side`. `boundary` holds for the patches, and `field` for the first of them."""

    def __init__(
        self, patches: Patches, found: Measurement, side: Shape, boundary: str, field: Field | None
    ) -> None:
        self.ndim = ndim = patches.ndim
        values, usable = patches.values()[:, 0], patches.usable[:, 0, :1]
        side = tuple(map(min, side, values.shape[2:]))
        if side != values.shape[2:] and (
            boundary != "periodic" or ndim < 3
        ):  # A stack's margin costs too much.
            indices, boundary = busiest(patches.x[:, 0, :1], usable, side), "unknown"
            values, usable = window_of(values, indices), window_of(usable, indices)
            field = field and field._replace(
                corner=field.corner + torch.stack([at[:, 0] for at in indices], 1)
            )
        folds = min(_ENOUGH // usable[0].numel() + 1, _MOST_FOLDS)
        hidden = _pattern(values, (folds, *usable.shape[2:]))
        self.values, self.boundary, self.field = values, boundary, field
        self.usable, self.held_out = usable.expand(-1, *hidden.shape), usable & hidden
        self.contrast = found.contrast[:, :1]
        self.noise = found.noise.map(lambda x: x[:, :1]).plus_white(_RESOLUTION * self.contrast)

    def by_edges(self, psfs: Tensor, encoding: Encoding, steps: int, varies: bool = True) -> Terms:
        """Under total variation, for PSFs (candidates, samples, *size); or under the grid, if the PSF `varies`."""
        task, units = self._task(psfs, encoding, self.field if varies else None)
        task = replace(task, valid=self.usable & ~self.held_out)
        return self._terms(task, units, TotalVariation(steps).solve(task))

    def by_sources(self, psf: Tensor, encoding: Encoding, name: str) -> tuple[Terms, Tensor]:
        """At the step of Richardson-Lucy that predicts best; and that step."""
        task, units = self._task(psf[None], encoding, self.field)
        solution = Sources(name, _MOST_STEPS[self.ndim]).run(task, held_out=self.held_out)
        return self._terms(task, units, solution.image), solution.iterations[0]

    def _task(self, psfs: Tensor, encoding: Encoding, field: Field | None) -> tuple[Task, Units]:
        values = self.values
        if values.shape[1] > 1:  # It is light that adds up.
            values = encoding.encoded(encoding.decoded(values).mean(-self.ndim - 1, keepdim=True))
        units = Units.of(encoding, self.noise.level, self.contrast, self.boundary)
        data = units.of_solver(values)
        data = data.expand(len(data) if data.ndim > self.usable.ndim else 1, *self.usable.shape)
        noise = Unwrapped(units.noise(self.noise, values, data.new_ones(()), self.ndim))
        sigma = self.noise.sigma / self.contrast
        return Task(
            data, self.usable, psfs[:, :, None], self.ndim, self.boundary, noise, sigma, field=field
        ), units

    def _terms(self, task: Task, units: Units, x: Tensor) -> Terms:
        axes = space(self.ndim + 1)
        squares = ((task.plan.apply(x) - task.data) / task.deviation).square_()
        losses = squares.div_(_TAIL).log1p_().mul_(self.held_out).sum(axes)
        image = units.of_image(task.in_frame(x)) / self.contrast
        edges = gradients(image, self.ndim).square_().sum(0).sqrt_()
        terms = (losses + 1e-3).log(), edges.add_(task.sigma).log_().mean(axes)
        return Terms(*(term.nan_to_num(math.inf, math.inf) for term in terms))


@constant
def _pattern(like: Tensor, shape: Shape) -> Tensor:
    """The same random blocks in every call, each within one plane."""
    sides = [_BLOCK if axis >= max(len(shape) - 2, 1) else 1 for axis in range(len(shape))]
    counts = [math.ceil(n / k) for n, k in zip(shape, sides, strict=True)]
    hidden = torch.rand(counts, generator=torch.Generator().manual_seed(0), device="cpu") < _SHARE
    for axis, k in enumerate(sides):
        hidden = hidden.repeat_interleave(k, axis)
    return extend(hidden, (0,) * len(shape), shape, "zero").to(like.device)

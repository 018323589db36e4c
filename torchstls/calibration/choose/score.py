"""One number for each candidate, of which less is better:

    log(error on held-out pixels) + Σ weight·term + the penalty for its kind.

All candidates are solved as one batch, along a first axis, on the most detailed window of the luminance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchstls._tensors import Shape, constant, space
from torchstls.calibration.choose.penalties import PENALTIES
from torchstls.calibration.measure.defects import dilated
from torchstls.calibration.measure.noise import Measurement
from torchstls.calibration.measure.sample import Patches
from torchstls.calibration.priors import SOURCES, total_variation
from torchstls.calibration.task import Task, Units
from torchstls.noise.rescaled import Unwrapped
from torchstls.operators.varying import Field
from torchstls.solvers.core.levels import slope
from torchstls.transforms.encoding import Encoding
from torchstls.transforms.inpainting import inpaint
from torchstls.transforms.padding import extend
from torchstls.transforms.patches import busiest, window_of
from torchstls.transforms.pyramid import box_filter

_SHARE, _BLOCK = 0.12, 2
"""The share that is held out, in blocks of this side."""
_GUARDED_SHARE = 0.2
"""Richardson-Lucy can fit correlated noise, and so predict it. A guard hides the pixels round each block too,
this share in all. That gains sources 0.7 dB, but would cost the choice of an encoding 0.2."""
_TAIL = 4.0
"""An error counts as its square up to about two deviations, and then as its logarithm, so no star rules."""
_RESOLUTION, _LEAST_NOISE = 0.02, 0.003
"""As shares of the contrast: an error that is no error, even in noiseless data; and the least noise that the
prior is told of. With more, it smooths so much that a narrower PSF predicts better than the true one."""
_ENOUGH, _MOST_FOLDS = 8000, 6
"""A small image is tried under several masks, until about this many pixels have taken part."""
_TV_STEPS = 12
"""To compare PSFs. With 6, that choice gains 0.2 dB less, and with 16, 0.05 dB more."""
SETTLED = 23
"""To compare encodings and priors. With 12, sRGB pictures gain 0.4 dB less."""
_FLAT = 0.3
"""Gradients of light below this share of the contrast count as flat. With the noise in its place, sRGB
pictures gain 0.1 dB less."""
_NEAR, _NO_OVERSHOOT = 6, 1e-3
"""An overshoot is over the brightest data within so many pixels, and counts from this mean square. Over the
brightest of all, sRGB pictures gain 0.1 dB less."""


class Terms(NamedTuple):
    """Each is (candidates, samples)."""

    held_out: Tensor
    sparsity: Tensor
    """Zero under a prior for sources, whose image is as rough as its last step happens to leave it."""
    steps: Tensor
    """Of Richardson-Lucy, which stops at the step that predicts best."""

    @staticmethod
    def cat(pieces: Sequence["Terms"]) -> "Terms":
        return Terms(*map(torch.cat, zip(*pieces, strict=True)))


@dataclass(frozen=True)
class Trial:
    """The solver's images `x` under all candidates."""

    task: Task
    units: Units
    x: Tensor

    @cached_property
    def image(self) -> Tensor:
        """In the image's units. The sRGB curve magnifies negative light, which then counts against it."""
        return self.units.of_image(self.task.in_frame(self.x))

    @cached_property
    def prediction(self) -> Tensor:
        return self.units.of_image(self.task.plan.apply(self.x))


def chosen(candidates: Tensor, index: Tensor) -> Tensor:
    """For each sample, its own entry along the first axis."""
    return candidates.take_along_dim(index.view(1, -1, *[1] * (candidates.ndim - 2)), 0)[0]


def scores(kinds: Sequence[str], held_out: Tensor, terms: dict[str, Tensor]) -> Tensor:
    """(candidates, samples). The candidates' `kinds` and the names of the `terms` are in `PENALTIES`."""
    total = held_out + torch.stack([held_out.new_full((1,), PENALTIES[kind]) for kind in kinds])
    for name, term in terms.items():
        total = total.add(term, alpha=PENALTIES[name])
    return total


def best_of(kinds: Sequence[str], held_out: Tensor, terms: dict[str, Tensor]) -> Tensor:
    """For each sample, the index of the candidate with the least score. Every choice is made here."""
    return scores(kinds, held_out, terms).argmin(0)


class CrossValidation:
    """On a window of at most this `side`, within the first patch. `boundary` and `field` are the patch's.

    If `guarded`, correlated noise cannot be predicted from the pixels that the solver sees.
    """

    def __init__(
        self,
        patches: Patches,
        found: Measurement,
        side: Shape,
        boundary: str,
        field: Field | None,
        most_steps: int = 1,
        guarded: bool = False,
    ) -> None:
        self.ndim = ndim = patches.ndim
        values, usable = patches.values()[:, 0], patches.usable[:, 0, :1]
        side = tuple(map(min, side, values.shape[2:]))
        stays_whole = boundary == "periodic" and ndim == 3  # A stack's margin would cost more.
        if side != values.shape[2:] and not stays_whole:
            corner, boundary = busiest(patches.x[:, 0, :1], usable, side)[:, 0], "unknown"
            values, usable = window_of(values, corner, side), window_of(usable, corner, side)
            field = field and field._replace(corner=field.corner + corner)
        folds = min(_ENOUGH // usable[0].numel() + 1, _MOST_FOLDS)
        shape = (folds, *usable.shape[2:])
        pattern = _pattern(values, shape, 0).where(
            ~found.is_correlated.view(-1, *[1] * len(shape)), _pattern(values, shape, int(guarded))
        )
        hidden, held_out = pattern
        self.boundary, self.field = boundary, field
        self.most_steps = most_steps
        self.values = values.transpose(0, 1)[:, :, None]
        self.with_gaps = inpaint(self.values.expand(-1, *hidden.shape), ~hidden, ndim)
        self.usable, self.held_out = usable & (held_out | ~hidden), usable & held_out
        self.count = self.held_out.flatten(1).sum(1).clamp_min(1)
        self.contrast = found.contrast[:, :1]
        noise = found.noise.map(lambda x: x[:, :1])
        self.noise = noise.plus_white(_LEAST_NOISE * self.contrast)
        near = box_filter(values.mean(1, keepdim=True), ndim, 2)
        self.deviation = torch.hypot(noise.deviation_at(near), _RESOLUTION * self.contrast)

    def terms(
        self,
        psfs: Tensor,
        encoding: Encoding,
        prior: str = "tv",
        *,
        steps: int = _TV_STEPS,
        is_light: Tensor | None = None,
    ) -> Terms:
        """For PSFs (candidates, samples, *size). So many `steps` of total variation stand in for the network.

        To compare it with the priors for sources, say which scenes are light on a background (`is_light`). It
        is then cut off at the background, so that dark rings cannot buy it a better fit.
        """
        if prior in SOURCES:  # It hides the pixels by itself.
            task, units = self._task(self.values, self.usable, psfs, encoding)
            solution = SOURCES[prior].run(task, self.most_steps, held_out=self.held_out)
            held_out = self.held_out_error(Trial(task, units, solution.image))
            return Terms(held_out, torch.zeros_like(held_out), solution.iterations)
        trial = self.by_tv(psfs, encoding, steps)
        if is_light is not None:
            background = box_filter(trial.task.data, self.ndim).amin(space(self.ndim), keepdim=True)
            least = background.where(is_light.view(-1, *[1] * (self.ndim + 1)), -math.inf)
            trial = replace(trial, x=trial.x.clamp_min(least))
        held_out = self.held_out_error(trial)
        return Terms(held_out, self._sparsity(trial), torch.zeros_like(held_out, dtype=torch.long))

    def by_tv(self, psfs: Tensor, encoding: Encoding, steps: int = _TV_STEPS) -> Trial:
        task, units = self._task(self.with_gaps, self.usable & ~self.held_out, psfs, encoding)
        return Trial(task, units, total_variation(task, steps))

    def _task(self, values: Tensor, valid: Tensor, psfs: Tensor, encoding: Encoding) -> tuple[Task, Units]:
        """A grid takes the place of any PSF but that of one tap."""
        values = self._luminance(values, encoding)
        units = Units.of(encoding, self.noise.level, self.contrast, self.boundary)
        data = units.of_solver(values)
        data = data.expand(len(data) if data.ndim > valid.ndim else 1, *valid.shape)
        noise = Unwrapped(units.noise(self.noise, values, data.new_ones(()), self.ndim))
        field = self.field if psfs[0, 0].numel() > 1 else None
        sigma = self.noise.sigma / self.contrast
        return Task(data, valid, psfs[:, :, None], self.ndim, self.boundary, noise, sigma, field=field), units

    def _luminance(self, values: Tensor, encoding: Encoding) -> Tensor:
        """From (channels, samples, ...). It is light that adds up."""
        return values[0] if len(values) == 1 else encoding.encoded(encoding.decoded(values[:, None]).mean(0))

    def held_out_error(self, trial: Trial) -> Tensor:
        """The log of its mean. It is in the image's own units, which are the same under each encoding."""
        errors = trial.prediction - self._luminance(self.values, trial.units.encoding)
        losses = errors.div_(self.deviation).square_().div_(_TAIL).add_(1).log_().mul_(self.held_out)
        return ((losses.sum(space(self.ndim + 1)) + 1e-3) / self.count).log().nan_to_num(math.inf, math.inf)

    def ringing(self, trial: Trial) -> dict[str, Tensor]:
        """The terms that compare encodings. The wrong encoding rings on one side of each edge.

        Both look at the bright side, since on the dark one the sRGB curve magnifies any error.
        """
        image, axes = trial.image, space(3)
        srgb = Encoding(trial.units.encoding.white, is_srgb=True)
        edges = slope(srgb.decoded(image) / (self.contrast * srgb.slope(self.noise.level)), 2)
        data = self._luminance(self.values, trial.units.encoding)
        brightest = functional.max_pool2d(data.flatten(0, -3), 2 * _NEAR + 1, 1, _NEAR).view_as(data)
        overshoot = (image - brightest).relu_().div_(self.contrast).square_().mean(axes)
        terms = {
            "sparsity of light": edges.add_(_FLAT).log_().mean(axes),
            "local overshoot": overshoot.add_(_NO_OVERSHOOT).log_(),
        }
        return {name: term.nan_to_num(0, 0, 0) for name, term in terms.items()}

    def _sparsity(self, trial: Trial) -> Tensor:
        edges = slope(trial.image / self.contrast, self.ndim)
        return edges.add_(trial.task.sigma).log_().mean(space(self.ndim + 1)).nan_to_num(0, 0, 0)


@constant
def _pattern(like: Tensor, shape: Shape, guard: int) -> Tensor:
    """(2, 1, *shape): the pixels to hide, and those of them to score, which lie `guard` pixels inside.

    They are the same random blocks in every call, each within one plane.
    """
    sides = [_BLOCK + 2 * guard if axis >= max(len(shape) - 2, 1) else 1 for axis in range(len(shape))]
    counts = [math.ceil(n / k) for n, k in zip(shape, sides, strict=True)]
    draws = torch.rand(counts, generator=torch.Generator().manual_seed(0), device="cpu")
    hidden = draws < (_GUARDED_SHARE if guard else _SHARE)
    for axis, k in enumerate(sides):
        hidden = hidden.repeat_interleave(k, axis)
    scored = ~dilated(~hidden, len(shape) - 1, guard)
    return extend(torch.stack([hidden, scored])[:, None], (0,) * len(shape), shape, "zero").to(like.device)

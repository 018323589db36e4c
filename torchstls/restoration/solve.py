"""Restore one tile of some samples that were calibrated alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchstls._tensors import Shape, fitted, is_free_to_read, known_true, with_rank
from torchstls.calibration import notices
from torchstls.calibration.inputs import Batch, Pixels, Window
from torchstls.calibration.measure.defects import find_border, find_defects
from torchstls.calibration.measure.stated import stated_model, stated_noise
from torchstls.calibration.priors import PRIORS, Means
from torchstls.calibration.record import Numbers, Selection
from torchstls.calibration.settings import Settings
from torchstls.calibration.task import Task, Units
from torchstls.noise import NoiseModel
from torchstls.noise.base import with_tensors
from torchstls.noise.rescaled import Unwrapped
from torchstls.operators.varying import Field
from torchstls.psf.support import resized
from torchstls.restoration.check import agreement_of, support_for
from torchstls.transforms.encoding import Encoding
from torchstls.transforms.inpainting import inpaint


class Piece(NamedTuple):
    """A tile of some samples, and where it lies."""

    batch: Batch
    samples: list[int]
    window: Window
    corner: Shape
    """In the whole image, which the batch may not hold."""
    rim: Tensor | None
    """Pixels that the solver must ignore."""


class Restored(NamedTuple):
    image: Tensor
    filled: Tensor
    """True at the pixels that were masked, missing or faulty."""
    support: Tensor
    """From 0 where the check left the data as they are, to 1 where it kept the solver's image."""


def kind_of(selection: Selection) -> Selection:
    """Equal for samples that one call of a solver can take."""
    return selection._replace(steps=0, has_gain=False)


@dataclass(frozen=True)
class Method:
    settings: Settings
    network: nn.Module | None
    strength: Tensor
    """A learned factor on the noise that the prior is told of."""
    frame: Shape
    """The size of the whole image."""
    may_wait: bool
    """Whether a device may be read to skip work. Otherwise nothing here reads it."""

    def __call__(self, piece: Piece, numbers: Numbers, selections: Sequence[Selection]) -> Restored:
        settings, ndim = self.settings, self.settings.ndim
        selection = selections[0]._replace(steps=max(one.steps for one in selections))
        pixels = piece.batch.read(piece.samples, piece.window)
        numbers = numbers._replace(psf=resized(numbers.psf, selection.psf_size))
        values, valid, kept = self._sound(pixels, numbers, selection)
        filled = inpaint(values, valid, ndim)

        lower, upper = (self._bound(side, piece, values) for side in settings.bounds or (None, None))
        if selection.prior == "none":
            image, support = filled, values.new_ones(())
        else:
            if (deviation := pixels.deviation) is not None:  # It is zero at missing pixels.
                deviation = torch.where(deviation > 0, deviation, numbers.noise_sigma)
            noise = stated_noise(piece.batch, settings, piece.samples, piece.window, deviation, values)
            usable = valid & ~kept if piece.rim is None else valid & ~kept & ~piece.rim
            image, support = self._solve(
                filled, usable, (lower, upper), noise, piece.corner, numbers, selection
            )
            image = image if known_true(support == 1) else torch.lerp(filled, image, support)
        image = torch.where(kept, values, image)
        return Restored(
            image if lower is None and upper is None else image.clamp(lower, upper), ~valid, support
        )

    def _bound(self, side: Tensor | float | None, piece: Piece, like: Tensor) -> Tensor | None:
        if isinstance(side, Tensor):
            side = piece.batch.share(side, piece.samples)
        return (
            None
            if side is None
            else fitted("a bound", side, (*like.shape[:2], *[1] * self.settings.ndim), like)
        )

    def _sound(self, pixels: Pixels, numbers: Numbers, selection: Selection) -> tuple[Tensor, Tensor, Tensor]:
        """The values, the pixels that are neither missing nor faulty, and those that are to stay as is."""
        ndim = self.settings.ndim
        values = pixels.values.nan_to_num(0, 0, 0)
        is_finite = values == pixels.values
        if is_free_to_read(values) and not known_true(is_finite):
            notices.warn("the image has NaN or infinite pixels that are not in the mask; they are filled in")
        valid = pixels.valid & is_finite
        kept = valid.new_zeros(())
        if selection.has_border:
            kept, missing = find_border((values == numbers.fill_value) & valid, ndim)
            valid = valid & ~missing
        if self.settings.defects and selection.seeks_defects:
            filled = inpaint(values.detach(), valid, ndim, smooth=True, wait=self.may_wait)
            floor = torch.maximum(numbers.quantum, numbers.noise(selection).deviation_at(filled).detach())
            x = (filled - numbers.noise_level) / numbers.contrast
            floor = floor / numbers.contrast
            faulty, near_seam = find_defects(x, numbers.psf.detach(), floor, self.may_wait)
            valid = valid & ~faulty
            kept = kept | near_seam & valid
        return values, valid, kept

    def _solve(
        self,
        values: Tensor,
        valid: Tensor,
        bounds: tuple[Tensor | None, Tensor | None],
        stated: NoiseModel | None,
        corner: Shape,
        numbers: Numbers,
        selection: Selection,
    ) -> tuple[Tensor, Tensor]:
        """The image in its own units, and its support. Channels are solved apart, unless they are colours."""
        settings, ndim, (samples, channels) = self.settings, self.settings.ndim, values.shape[:2]
        prior = PRIORS[selection.prior]
        in_colour = selection.in_colour and not prior.sign
        is_apart = channels > 1 and not in_colour and (stated is None or stated.independent)

        def arranged(x: Tensor) -> Tensor:
            if not is_apart or x.ndim <= ndim:
                return x
            return with_rank(x, ndim + 2).expand(samples, channels, *x.shape[-ndim:]).flatten(0, 1)[:, None]

        def repeated(x: Tensor) -> Tensor:
            return x.repeat_interleave(channels, 0, output_size=samples * channels) if is_apart else x

        values, contrast = arranged(values), arranged(numbers.contrast)
        encoding = Encoding(arranged(numbers.white), selection.encoding == "srgb")
        units = Units.of(encoding, arranged(numbers.noise_level), contrast, settings.boundary)

        found = numbers.noise(selection._replace(in_colour=in_colour)).map(arranged)
        sensor = found.plus_white(prior.model_error * arranged(numbers.model_error))
        strength = (repeated(numbers.strength) * self.strength).view(-1, *[1] * (ndim + 1))
        if stated is None:
            core = units.noise(sensor, values, strength, ndim)
        else:
            core = units.noise(
                with_tensors(stated, arranged), values, strength * sensor.sigma / found.sigma, ndim
            )
        high = units.of_solver(arranged(numbers.saturation)) if selection.is_clipped else None
        robust = stated_model(settings)

        lower, upper = (None if side is None else arranged(side) for side in bounds)
        if selection.encoding == "srgb":  # No light is negative, and the curve would magnify any that were.
            lower = torch.zeros_like(contrast) if lower is None else lower.relu()
        low, top = (None if side is None else units.of_solver(side) for side in (lower, upper))
        field = None
        if numbers.psf_grid.numel():
            corners = torch.stack([values.new_full((len(values),), at) for at in corner], 1)
            field = Field(repeated(resized(numbers.psf_grid, selection.psf_size)), corners, self.frame)
        task = Task(
            units.of_solver(values),
            arranged(valid),
            repeated(numbers.psf)[:, None],
            ndim,
            settings.boundary,
            Unwrapped(core, high, robust and robust.threshold),
            sensor.sigma * strength / contrast,
            is_stated=stated is not None,
            bounds=(low, top),
            field=field,
            palette=numbers.palette if in_colour else None,
            steps=repeated(numbers.steps),
        )
        scene = prior.solve(task, Means(settings.effort, self.network, selection.steps, settings.fused))
        x = task.in_frame(scene)
        image = units.of_image(x)
        for side, own in zip((lower, upper), task.bounds, strict=True):  # Rounding must not move a bound.
            image = image if side is None or own is None else torch.where(x == own, side, image)
        support = support_for(task, x) if prior.is_checked else x.new_ones((1,) * x.ndim)
        if selection.is_blind:
            support = support * agreement_of(task, scene)
        shape = (samples, channels, *image.shape[2:])
        return image.reshape(shape), support.expand_as(image).reshape(shape)

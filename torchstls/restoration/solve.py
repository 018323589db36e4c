"""Restore one tile of some parts that were calibrated alike. Nothing here reads a value from the device."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchstls._tensors import Shape, fitted
from torchstls.calibration import priors
from torchstls.calibration.defects import find_defects, voids
from torchstls.calibration.inputs import Pixels
from torchstls.calibration.noise import Noise
from torchstls.calibration.priors import Task
from torchstls.calibration.record import Choice, Estimates
from torchstls.calibration.settings import Settings
from torchstls.calibration.stated import Layers
from torchstls.operators.varying import Field
from torchstls.psf.support import resized
from torchstls.transforms.pyramid import inpainted

_STAGES = {"fast": 1, "normal": 3, "best": 8}
_TV_STEPS = {"fast": 20, "normal": 60, "best": 120}
_TV_ALLOWANCE = 0.6
"""Total variation needs this share of the network's allowance for a wrong PSF, since it sharpens less."""


def kind_of(choice: Choice) -> object:
    """Equal for parts that one call of a solver can take."""
    return choice.prior, choice.size, choice.joint, choice.coloured


@dataclass(frozen=True)
class Method:
    settings: Settings
    network: nn.Module | None
    strength: Tensor
    """A learned factor on the noise that the prior is told of."""
    frame: Shape
    """The size of the whole image."""

    def __call__(
        self, pixels: Pixels, rim: Tensor | None, corner: Shape, found: Estimates, choices: Sequence[Choice]
    ) -> tuple[Tensor, Tensor]:
        """The tile at `corner` restored, and where it was filled in. Only the solver ignores the `rim`."""
        settings, (values, _, deviation), first = self.settings, pixels, choices[0]
        offset, unit = found.level * (settings.boundary != "zero"), found.contrast
        data, psf = (values - offset) / unit, resized(found.psf, first.size)
        noise = found.noise.mapped(offset, unit)
        seen, black = self._sound(pixels, data, psf, noise, found.finest / unit, choices)

        allowance = found.allowance * (1 if first.prior == "learned" else _TV_ALLOWANCE)
        strength = (found.strength * self.strength).view(-1, *[1] * (settings.ndim + 1))
        robust, sides = Layers.of(settings).robust, settings.bounds or (None, None)
        lower, upper = (None if side is None else fitted("a bound", side, unit.shape, unit) for side in sides)
        low, high = (None if side is None else (side - offset) / unit for side in (lower, upper))
        field = Field(resized(found.grid, first.size), data.new_tensor([corner] * len(data)), self.frame)
        task = Task(
            data,
            seen if rim is None else seen & ~rim,
            psf,
            noise.raised(allowance / unit, strength),
            settings.boundary,
            clipped=any(choice.clipped for choice in choices),
            deviation=None if deviation is None else torch.hypot(deviation, allowance) / unit * strength,
            bounds=(low, high),
            threshold=None if robust is None else robust.threshold,
            fused=settings.fused,
            field=field if found.grid.numel() else None,
        )
        if first.prior == "none":
            image = inpainted(values, seen, settings.ndim)
        else:
            x = task.in_frame(self._solve(task, choices, found.palette))
            image = torch.addcmul(offset, x, unit)
            for side, own in zip((lower, upper), task.bounds, strict=True):  # Rounding must not move a bound.
                image = image if side is None or own is None else torch.where(x == own, side, image)
        image = image if black is None else image.masked_fill(black, 0)
        return image if lower is None and upper is None else image.clamp(lower, upper), ~seen

    def _sound(
        self,
        pixels: Pixels,
        data: Tensor,
        psf: Tensor,
        noise: Noise,
        finest: Tensor,
        choices: Sequence[Choice],
    ) -> tuple[Tensor, Tensor | None]:
        """The pixels that are neither missing nor faulty, and any that are to stay black."""
        ndim, seen, black = self.settings.ndim, pixels.seen, None

        def where(name: str) -> Tensor:
            flags = [getattr(choice, name) for choice in choices]
            return torch.tensor(flags, device=data.device).view(-1, *[1] * (ndim + 1))

        if any(choice.zeros_are_missing for choice in choices):
            black, missing = voids((pixels.values == 0) & seen & where("zeros_are_missing"), ndim)
            seen = seen & ~missing
        if self.settings.defects and any(choice.has_few_defects for choice in choices):
            filled = inpainted(data.detach(), seen, ndim)
            floor = torch.maximum(finest, noise.variance(filled).sqrt())
            seen = seen & ~(find_defects(filled, psf.detach(), floor) & where("has_few_defects"))
        return seen, black

    def _solve(self, task: Task, choices: Sequence[Choice], palette: Tensor | None) -> Tensor:
        first, effort = choices[0], self.settings.effort
        if first.prior in priors.SOURCES:
            steps = [choice.steps for choice in choices]
            each = torch.tensor(steps, device=task.data.device)
            return priors.sources(task, first.prior, max(steps), iterations=each).image
        channels = task.data.shape[1]
        task = task if first.joint else _apart(task)
        if first.prior == "tv":
            image = priors.total_variation(task, _TV_STEPS[effort], first.joint)
        elif self.network is None:
            raise ValueError(
                "this calibration chose the learned prior, "
                f'which a Restorer with prior="{self.settings.prior}" lacks'
            )
        else:
            photons, palette = any(choice.photons for choice in choices), palette if first.joint else None
            image = priors.learned(
                task, self.network, _STAGES[effort], photons=photons, coloured=first.coloured, palette=palette
            )
        return image.reshape(-1, channels, *image.shape[2:])


def _apart(task: Task) -> Task:
    """Each channel as a part of its own."""
    parts, channels = task.data.shape[:2]

    def split(x: Tensor) -> Tensor:
        return x.expand(parts, channels, *x.shape[2:]).flatten(0, 1)[:, None]

    lower, upper = (split(side) if isinstance(side, Tensor) else side for side in task.bounds)
    return replace(
        task,
        data=split(task.data),
        seen=split(task.seen),
        psf=split(task.psf[:, None])[:, 0],
        noise=Noise(*map(split, task.noise)),
        deviation=None if task.deviation is None else split(task.deviation),
        bounds=(lower, upper),
        field=task.field and task.field.map(lambda x: x.repeat_interleave(channels, 0)),
    )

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
from torchstls.calibration.priors import Field, Task
from torchstls.calibration.record import Choice, Estimates
from torchstls.calibration.settings import Settings
from torchstls.calibration.stated import Layers
from torchstls.psf.support import resized
from torchstls.transforms.pyramid import inpainted

_STAGES = {"fast": 1, "normal": 4, "best": 8}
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
        """The restored tile at `corner`, and where its pixels were filled in. Only the solver ignores the
        `rim`."""
        settings, (values, seen, deviation), ndim = self.settings, pixels, self.settings.ndim
        offset, unit = found.level * (settings.boundary != "zero"), found.contrast
        data, psf = (values - offset) / unit, resized(found.psf, choices[0].size)

        def where(name: str) -> Tensor:
            return torch.tensor([getattr(choice, name) for choice in choices], device=data.device).view(
                -1, *[1] * (ndim + 1)
            )

        black = None
        if any(choice.zeros_are_missing for choice in choices):
            black, missing = voids((values == 0) & seen & where("zeros_are_missing"), ndim)
            seen = seen & ~missing
        if settings.defects and any(choice.has_few_defects for choice in choices):
            filled = inpainted(data.detach(), seen, ndim)
            floor = torch.maximum(
                found.finest / unit, found.noise.mapped(offset, unit).variance(filled).sqrt()
            )
            seen = seen & ~(find_defects(filled, psf.detach(), floor) & where("has_few_defects"))

        allowance = found.allowance * (1 if choices[0].prior == "learned" else _TV_ALLOWANCE)
        strength = (found.strength * self.strength).view(-1, *[1] * (ndim + 1))
        noise = found.noise.mapped(offset, unit).raised(allowance / unit, strength)
        robust, sides = Layers.of(settings).robust, settings.bounds or (None, None)
        lower, upper = (None if side is None else fitted("a bound", side, unit.shape, unit) for side in sides)
        field = None
        if found.grid.numel():
            field = Field(
                resized(found.grid, choices[0].size),
                data.new_tensor(corner).expand(len(data), -1),
                self.frame,
            )
        task = Task(
            data,
            seen if rim is None else seen & ~rim,
            psf,
            noise,
            settings.boundary,
            any(choice.clipped for choice in choices),
            None if deviation is None else torch.hypot(deviation, allowance) / unit * strength,
            (
                None if lower is None else (lower - offset) / unit,
                None if upper is None else (upper - offset) / unit,
            ),
            None if robust is None else robust.threshold,
            settings.fused,
            field,
        )
        if choices[0].prior == "none":
            image = inpainted(values, seen, ndim)
        else:
            x = task.in_frame(self._solve(task, choices, found.palette))
            image = torch.addcmul(offset, x, unit)
            for side, own in zip((lower, upper), task.bounds, strict=True):  # Rounding must not move a bound.
                image = image if side is None or own is None else torch.where(x == own, side, image)
        image = image if black is None else image.masked_fill(black, 0)
        return image if lower is None and upper is None else image.clamp(lower, upper), ~seen

    def _solve(self, task: Task, choices: Sequence[Choice], palette: Tensor | None) -> Tensor:
        first, effort = choices[0], self.settings.effort
        if first.prior in priors.SOURCES:
            return priors.sources(task, first.prior, [choice.steps for choice in choices])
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

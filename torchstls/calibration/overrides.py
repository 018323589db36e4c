"""What the user states takes effect beside a `Calibration` too, and a noise or a weight with its gradient."""

import torch

from torchstls._tensors import is_readable
from torchstls.calibration.inputs import Batch
from torchstls.calibration.measure.stated import stated_saturation, summary
from torchstls.calibration.priors import SOURCES
from torchstls.calibration.record import Calibration, contents, replaced
from torchstls.calibration.settings import Settings
from torchstls.solvers.admm import TV_EXPONENT


def with_choices(found: Calibration, settings: Settings) -> Calibration:
    """With any prior or encoding that is stated. An image that was to stay as it is still does."""
    prior = settings.prior_name
    selections = contents(found).selections
    if prior in SOURCES and set(found.prior) - {prior, "none"}:
        raise ValueError(
            f'the calibration has no number of steps for prior="{prior}"; calibrate with that prior'
        )
    if prior != "auto" and prior not in SOURCES:
        selections = tuple(one if one.prior == "none" else one._replace(prior=prior) for one in selections)
    if settings.encoding != "auto":
        selections = tuple(one._replace(encoding=settings.encoding) for one in selections)
    return replaced(found, selections=selections)


def with_noise(found: Calibration, batch: Batch, settings: Settings) -> Calibration:
    """For a calibration with an entry for each sample of the batch."""
    numbers, selections = contents(found)[:2]
    saturation = numbers.saturation.flatten(1)
    if (stated := stated_saturation(saturation, batch, settings)) is not saturation:
        numbers = numbers._replace(saturation=stated.view_as(numbers.saturation))
        selections = tuple(one._replace(is_clipped=settings.saturation != torch.inf) for one in selections)
    if settings.noise is not None or batch.deviation is not None:
        in_colour = numbers.psf_noise.new_full((1,), selections[0].in_colour, dtype=torch.bool)
        samples = list(range(len(selections)))
        noise = summary(batch, settings, samples, numbers.noise(selections[0]), numbers.psf, in_colour)
        assert noise is not None
        numbers = numbers._replace(noise_sigma=noise.sigma)
    return replaced(found, numbers=numbers, selections=selections)


def with_weight(found: Calibration, batch: Batch, settings: Settings) -> Calibration:
    """Likewise. Under a prior for sources, more weight means fewer steps. Counting them reads the device."""
    numbers, selections = contents(found)[:2]
    if (weight := batch.each("weight", settings.weight, numbers.psf)) is None:
        return found
    factor = (weight / numbers.weight()).clamp(1e-12, 1e12) ** (1 / TV_EXPONENT)
    numbers = numbers._replace(strength=numbers.strength * factor)
    if any(one.prior in SOURCES for one in selections) and is_readable(factor):
        steps = (numbers.steps / factor.detach().sqrt()).clamp(1, 1e4).round().long()
        numbers = numbers._replace(steps=steps)
        selections = tuple(one._replace(steps=n) for one, n in zip(selections, steps.tolist(), strict=True))
    return replaced(found, numbers=numbers, selections=selections)

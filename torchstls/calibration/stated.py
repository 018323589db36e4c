"""The noise that the user states, in the terms of `Noise`. What a few numbers cannot say becomes a map."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchstls._arrays import as_array, device_of, to_tensor, unpack
from torchstls._tensors import Shape, fitted, is_uniform, root, space, with_rank
from torchstls.calibration.inputs import Batch, is_map
from torchstls.calibration.measure import Measured
from torchstls.calibration.sample import Sample
from torchstls.calibration.settings import Settings
from torchstls.noise import Clipped, Correlated, Gaussian, NoiseModel, Poisson, Robust
from torchstls.noise.base import as_model
from torchstls.noise.spectra import KERNEL_SIZE
from torchstls.solvers.deblur_net.profile import geometric_mean, in_band
from torchstls.transforms.colour import mix, opponent
from torchstls.transforms.pyramid import softened


class Layers(NamedTuple):
    """A model taken apart."""

    core: NoiseModel | None
    clipped: Clipped | None = None
    robust: Robust | None = None

    @staticmethod
    def of(settings: Settings) -> "Layers":
        if not isinstance(settings.noise, nn.Module):
            return Layers(None)
        model, wrappers = as_model(settings.noise, settings.ndim), {}
        while isinstance(model, Clipped | Robust):
            wrappers["clipped" if isinstance(model, Clipped) else "robust"], model = model, model.model
        return Layers(model, **wrappers)  # type: ignore[arg-type]


def batch_of(image: Any, mask: Any, settings: Settings, psf_lead: Shape) -> Batch:
    return Batch.of(image, settings.ndim, psf_lead, (settings.mask, mask), deviation_map(image, settings))


def deviation_map(image: Any, settings: Settings) -> Any:
    core, ndim = Layers.of(settings).core, settings.ndim
    if core is None:
        return settings.noise if is_map(settings.noise, image, ndim) else None
    is_even = all(is_uniform(x, ndim) for x in (*core.parameters(), *core.buffers()) if x.numel())
    if isinstance(core, Correlated) or (isinstance(core, Gaussian | Poisson) and is_even):
        return None
    if isinstance(core, Gaussian):
        return core.sigma
    with torch.no_grad():  # Any other model counts as Gaussian noise of its curvature.
        y = to_tensor(as_array(unpack(image)[0], "image", ndim)).to(device_of(image))
        smooth = softened(with_rank(y.nan_to_num(0, 0, 0), ndim + 2), ndim, 2)
        return core.curvature(smooth, smooth).rsqrt().expand_as(smooth).reshape(y.shape)


def for_parts(model: nn.Module, name: str, batch: Batch, parts: list[int], like: Tensor) -> Tensor:
    """One of a model's numbers as (parts, channels, 1, ...)."""
    flat = (1,) * len(batch.size)
    value = fitted(f"the noise model's {name}", getattr(model, name), (1, 1, *batch.lead, *flat), like)
    return _by_parts(value.detach(), batch, parts)


def _by_parts(x: Tensor, batch: Batch, parts: list[int]) -> Tensor:
    size = x.shape[-len(batch.size) :]
    x = x.expand(1, 1, *batch.lead, *size).reshape(*batch.image.shape[:2], *size)
    return x[torch.tensor(parts, device=x.device)]


def stated_high(found: Tensor, batch: Batch, settings: Settings) -> Tensor:
    """Where each channel is clipped: as the user says, or else as was `found`."""
    if (clipped := Layers.of(settings).clipped) is not None:
        return for_parts(clipped, "high", batch, list(range(len(found))), found).flatten(1)
    return found if settings.saturation is None else torch.full_like(found, settings.saturation)


def stated_noise(
    found: Measured, sample: Sample, psf: Tensor, batch: Batch, parts: list[int], settings: Settings
) -> Measured:
    """What was `found`, with any noise that the user or the image states in place of the estimate."""
    pixels = sample.pixels
    core, noise, ndim, unit = Layers.of(settings).core, found.noise, sample.ndim, sample.unit
    gain, spectrum, coloured = torch.zeros_like(noise.gain), torch.ones_like(noise.spectrum), False

    def number(name: str) -> Tensor:
        assert core is not None
        return for_parts(core, name, batch, parts, unit)

    if pixels.deviation is not None:
        deviations, counts = (
            x.transpose(1, 2) for x in (pixels.deviation, pixels.seen & (pixels.deviation > 0))
        )
        deviation = geometric_mean(deviations, counts.to(unit), ndim + 1)[:, :, 0]
    elif isinstance(core, Gaussian):
        deviation = number("sigma")
    elif isinstance(core, Poisson):
        gain, light = number("gain"), noise.level * unit + sample.offset - number("offset")
        deviation = torch.hypot(root(gain) * root(torch.maximum(light, gain / 5)), number("read"))
    elif isinstance(core, Correlated):
        like = unit.new_empty(1, 1, *batch.lead, *[1] * ndim)
        variance = core.variance(like, (KERNEL_SIZE,) * core.ndim).detach()
        if ndim != 2 or core.ndim != 2:  # Only pictures have a prior that can use a spectrum.
            deviation = _by_parts(variance.amax(space(core.ndim), True), batch, parts).sqrt()
        else:
            variance, coloured = _in_components(_by_parts(variance, batch, parts), core, sample), True
            band = in_band(variance, psf[:, None])
            band = torch.where(sample.joint.view(-1, 1, 1, 1), band[:, :1], band)
            deviation, spectrum = band.sqrt(), variance / band
    elif (level := batch.each("noise", settings.noise, unit)) is not None:
        deviation = level[torch.tensor(parts, device=unit.device)].view_as(unit)
    else:
        return found
    deviation = (deviation / unit).clamp_min(1e-9).expand_as(noise.deviation)
    noise = noise._replace(deviation=deviation, gain=(gain / unit).expand_as(deviation), spectrum=spectrum)
    return found._replace(noise=noise, coloured=torch.full_like(found.coloured, coloured))


def _in_components(variance: Tensor, model: Correlated, sample: Sample) -> Tensor:
    """From the model's own channels to those that are restored."""
    count = variance.shape[1]
    identity = torch.eye(count, dtype=variance.dtype, device=variance.device)
    axes = torch.where(sample.joint.view(-1, 1, 1), opponent(variance, count), identity)
    mixing = identity if model.mixing is None else model.mixing.detach().to(variance)
    return mix((axes.mT @ mixing).square(), variance)

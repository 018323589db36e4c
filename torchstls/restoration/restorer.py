"""Restoration with no tuning, as a module."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import InitVar, dataclass, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchstls._arrays import device_of, working_type
from torchstls._tensors import Shape, broadcasts, no_autocast, space
from torchstls.calibration.calibrate import calibrate, given_psf
from torchstls.calibration.inputs import Batch
from torchstls.calibration.record import Calibration, Choice, Estimates
from torchstls.calibration.settings import Settings
from torchstls.calibration.stated import batch_of
from torchstls.noise import Gaussian, NoiseModel
from torchstls.psf.centring import moved
from torchstls.psf.support import resized
from torchstls.restoration import tiles
from torchstls.restoration.solve import Method, kind_of
from torchstls.solvers.deblur_net import DeblurNet
from torchstls.solvers.plug_and_play import PlugAndPlay


@dataclass(frozen=True, eq=False)
class Restoration:
    """The result of `restore`. `noise`, `psf_noise` and `weight` have one entry for each image of a batch.

    Its tensors are a pytree. `noise_model` and `prior` describe them, and a mapped copy lacks those.
    """

    image: Tensor
    psf: Tensor
    """The PSF that was used. It sums to 1, and has the given size unless it had to grow. A grid stays one."""
    noise: Tensor
    """The deviation of the image's noise where it has detail, in the image's units."""
    psf_noise: Tensor
    """The deviation of the noise on each tap of the given PSF, once that is scaled to sum 1."""
    weight: Tensor
    """The weight of total variation that suits the image, which also sets the other priors' strength."""
    shift: Tensor
    """How many pixels `recenter` moved the PSF along each axis of space, which is the last axis here."""
    mask: Tensor | None = None
    """True at the pixels that were masked, missing or faulty."""
    noise_model: InitVar[NoiseModel | None] = None
    prior: InitVar[tuple[str, ...]] = ()
    """For each image in turn, or each channel that has its own PSF."""

    def __post_init__(self, noise_model: NoiseModel | None, prior: tuple[str, ...]) -> None:
        vars(self).update(noise_model=noise_model, prior=prior)


torch.export.register_dataclass(Restoration, serialized_type_name="torchstls.Restoration")


class Restorer(nn.Module):
    """`restore` with gradients. It takes that function's keyword arguments.

    Gradients reach the image, the network's weights, and `log_strength`, a factor on the noise that the
    network or total variation is told of. They reach the PSF too, with all that was estimated held constant.

    >>> blur, restorer = ts.ValidBlur(ts.psf.disk(2.0)), Restorer()
    >>> series = blur(torch.rand(3, 1, 12, 12).kron(torch.ones(4, 4))) + 0.01 * torch.randn(3, 1, 44, 44)
    >>> found = restorer.calibrate(series[0], blur.psf)
    >>> restorer(series, found).image.square().mean().backward()
    """

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self.settings = chosen = Settings(**settings)
        self.log_strength = nn.Parameter(torch.zeros(()))
        self.network: nn.Module | None = None
        if isinstance(chosen.prior, nn.Module):
            self.network = chosen.prior if isinstance(chosen.prior, DeblurNet) else PlugAndPlay(chosen.prior)
        elif chosen.ndim == 2 and chosen.prior in ("auto", "learned"):
            self.network = DeblurNet(fused=chosen.fused)

    def calibrate(self, image: Any, psf: Any = None, *, mask: Any = None) -> Calibration:
        """Estimate the noise, correct the PSF, and choose the prior and its strength. No gradient flows."""
        self._check_device(image)
        return calibrate(image, psf, mask, self.settings, self.network)

    def forward(self, image: Any, psf: Any = None, *, mask: Any = None) -> Restoration:
        """Restore `image` from a rough `psf`, from none, or from a `Calibration`."""
        self._check_device(image)
        found = (
            psf if isinstance(psf, Calibration) else self._linked(self.calibrate(image, psf, mask=mask), psf)
        )
        batch = batch_of(image, mask, self.settings, found._psf_shape[: -self.settings.ndim])
        found = spread(found.to(device_of(batch.image)), batch, self.settings.ndim)
        restored, filled = self._solve(batch, found._estimates, found._choices)

        estimates, shape, stated = found._estimates, batch.shape, self.settings.noise
        noise = estimates.deviation.flatten(1)
        noise = noise.amax(1) * (noise / noise.amax(1, True)).square().mean(1).sqrt()
        noise, psf_noise, weight = (
            x.view(shape).mean(-1) for x in (noise, estimates.psf_noise, estimates.weight)
        )
        if batch.deviation is not None and not isinstance(stated, nn.Module):
            levels = batch.deviation if isinstance(batch.deviation, Tensor) else batch.deviation.astype("f4")
            stated = Gaussian(torch.as_tensor(levels).reshape(restored.shape))
        return Restoration(
            restored,
            found.psf,
            noise,
            psf_noise,
            weight,
            estimates.shift.view(*shape, -1).squeeze(-2),
            filled,
            cast(NoiseModel, stated) if isinstance(stated, nn.Module) else found.noise_model,
            found.prior,
        )

    def _solve(
        self,
        batch: Batch,
        estimates: Estimates,
        choices: tuple[Choice, ...],
        only: tuple[tiles.Tile, Shape] | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Tile by tile, so that memory holds the image, the result, and one tile's work.

        Or the batch holds `only` what one tile reads, of an image of the given size.
        """
        boundary, device, dtype = self.settings.boundary, device_of(batch.image), working_type(batch.image)
        restored = torch.empty(batch.image.shape, dtype=dtype, device=device)
        filled = torch.empty(batch.image.shape, dtype=torch.bool, device=device)
        estimates = Estimates(*(x.to(dtype) if x.is_floating_point() else x for x in estimates))
        method = Method(
            self.settings, self.network, self.log_strength.exp().to(dtype), only[1] if only else batch.size
        )
        for parts in _alike(
            choices,
            max(tiles.PIXELS[2] // math.prod(batch.image.shape[1:]), 1) * (1 if restored.is_cpu else 8),
        ):
            size, index = choices[parts[0]].size, torch.tensor(parts, device=device)
            cover = (
                [only[0]] if only else tiles.cover(batch.size, tiles.margin_for(size), boundary == "periodic")
            )
            for tile in cover:
                corner = tuple(span.first for span in tile)
                tile = tuple(span.alone for span in tile) if only else tile
                rim = None if boundary == "unknown" else tiles.rim(tile, size, device)
                with no_autocast(restored):
                    pixels = batch.read(parts, [span.read for span in tile])
                    results = method(pixels, rim, corner, estimates.of(parts), [choices[k] for k in parts])
                place: Any = (index, slice(None), *(span.place for span in tile))
                core: Any = (..., *(span.core for span in tile))
                restored[place], filled[place] = (part[core] for part in results)
        return restored.view(*batch.lead, *batch.size), filled.view(*batch.lead, *batch.size)

    def _linked(self, found: Calibration, psf: Any) -> Calibration:
        """The calibration, with PSFs that move as the given ones do."""
        if not (isinstance(psf, Tensor) and psf.requires_grad and torch.is_grad_enabled()):
            return found
        estimates, ndim = found._estimates, self.settings.ndim
        given, name = cast(Tensor, given_psf(psf, self.settings)), "grid" if self.settings.psf_grid else "psf"
        used = getattr(estimates, name)
        own = given.shape[1 - used.ndim :]
        given = given.to(used).expand(*found._shape, *own).reshape(-1, *own[-ndim:])
        given = moved(given, estimates.shift.repeat_interleave(len(given) // len(used), 0))
        given = resized(given / given.sum(space(ndim), keepdim=True), used.shape[-ndim:]).reshape(used.shape)
        return replace(found, _estimates=estimates._replace(**{name: used + (given - given.detach())}))

    def _check_device(self, image: Any) -> None:
        if (device := device_of(image)) != self.log_strength.device:
            raise ValueError(
                f"the Restorer is on {self.log_strength.device} and the image on {device}; "
                "use restorer.to(device)"
            )


def spread(found: Calibration, batch: Batch, ndim: int) -> Calibration:
    """The calibration with an entry for each part of the batch."""
    estimates = found._estimates
    if estimates.psf.ndim - 1 != ndim:
        raise ValueError(f"the calibration is for ndim={estimates.psf.ndim - 1}, not {ndim}")
    shape = found._shape[next((k for k, n in enumerate(found._shape) if n > 1), len(found._shape) - 1) :]
    if not broadcasts(shape, batch.shape) or estimates.level.shape[1] != batch.image.shape[1]:
        raise ValueError(
            f"the calibration is for the leading axes {found._lead}, which do not fit {batch.lead}; "
            "one from a single image serves any batch with the same channels"
        )
    parts = np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), batch.shape).flatten().tolist()
    choices = tuple(found._choices[k] for k in parts)
    return Calibration(estimates.of(parts), choices, batch.shape, found._psf_shape, batch.lead)


def _alike(choices: tuple[Choice, ...], most: int) -> Iterator[list[int]]:
    kinds = defaultdict(list)
    for k, choice in enumerate(choices):
        kinds[kind_of(choice)].append(k)
    for parts in kinds.values():
        yield from (parts[at : at + most] for at in range(0, len(parts), most))

"""Restoration with no tuning, as a module."""

import copy
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import InitVar, dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor, nn

from torchstls._arrays import device_of
from torchstls._tensors import Scalar, Shape, is_free_to_read, no_autocast
from torchstls.calibration.calibrate import calibrate
from torchstls.calibration.inputs import Batch, rows
from torchstls.calibration.record import Calibration, Numbers, Selection, contents
from torchstls.calibration.settings import Boundary, Effort, EncodingName, Prior, Settings
from torchstls.noise import Gaussian, NoiseModel
from torchstls.operators.physics import psf_and_boundary
from torchstls.restoration import check, tiles, views
from torchstls.restoration.preparation import prepared
from torchstls.restoration.solve import Method, Piece, Restored, kind_of
from torchstls.solvers.core.call import Bounds
from torchstls.solvers.deblur_net import DeblurNet
from torchstls.solvers.plug_and_play import PlugAndPlay


@dataclass(frozen=True, eq=False)
class Restoration:
    """The result of `restore`. `noise`, `psf_noise` and `weight` have one entry for each image of a batch.

    Its tensors are a pytree. `noise_model`, `prior` and `encoding` are lost when it is mapped.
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
    encoding: InitVar[tuple[str, ...]] = ()
    """Likewise, "linear" or "srgb"."""

    def __post_init__(
        self, noise_model: NoiseModel | None, prior: tuple[str, ...], encoding: tuple[str, ...]
    ) -> None:
        vars(self).update(noise_model=noise_model, prior=prior, encoding=encoding)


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

    def __init__(
        self,
        *,
        boundary: Boundary = "unknown",
        ndim: int = 2,
        noise: Any = None,
        psf_noise: Scalar | None = None,
        weight: Scalar | None = None,
        bounds: Bounds | None = None,
        mask: Any = None,
        recenter: bool = False,
        psf_frames: bool = False,
        prior: Prior | nn.Module = "auto",
        fused: bool = False,
        psf_sampling: float | Sequence[float] | None = None,
        effort: Effort = "normal",
        saturation: float | None = None,
        defects: bool = True,
        psf_size: int | None = None,
        psf_grid: bool = False,
        encoding: EncodingName = "auto",
        views: bool = False,
    ) -> None:
        super().__init__()
        self.settings = Settings.of(locals())
        self.log_strength = nn.Parameter(torch.zeros(()))
        self.network: nn.Module | None = None
        if isinstance(prior, nn.Module):
            self.network = prior if isinstance(prior, DeblurNet) or ndim != 2 else PlugAndPlay(prior)
        elif ndim == 2 and prior in ("auto", "learned"):
            self.network = DeblurNet(fused=fused)

    def calibrate(self, image: Any, psf: Any = None, *, mask: Any = None) -> Calibration:
        """Estimate the noise, correct the PSF, and choose the prior and its strength. No gradient flows."""
        self._check_device(image)
        if isinstance(psf, nn.Module):
            restorer, psf = self._under(psf)
            return restorer.calibrate(image, psf, mask=mask)
        if self.settings.views:
            each, image, psf, mask = views.as_batch(self, image, psf, mask)
            return each.calibrate(image, psf, mask=mask)
        return calibrate(image, psf, mask, self.settings, self.network)

    def forward(self, image: Any, psf: Any = None, *, mask: Any = None) -> Restoration:
        """Restore `image` from a rough `psf`, from none, or from a `Calibration`."""
        # The shapes of its work depend on the values, so a graph cannot hold it.
        restore = torch.compiler.disable(self._restore) if torch.compiler.is_compiling() else self._restore
        return restore(image, psf, mask)

    def _restore(self, image: Any, psf: Any, mask: Any) -> Restoration:
        self._check_device(image)
        if isinstance(psf, nn.Module):
            restorer, psf = self._under(psf)
            return restorer.forward(image, psf, mask=mask)
        if self.settings.views:
            return views.restore(self, image, psf, mask)
        batch, found = prepared(self, image, psf, mask)
        numbers, selections = contents(found)[:2]
        may_wait = not isinstance(psf, Calibration)  # To calibrate has read the device already.
        with no_autocast(numbers.psf):
            restored = self.solve(batch, numbers, selections, may_wait=may_wait)
        if may_wait or is_free_to_read(restored.support):
            check.report(restored.support)
        return Restoration(
            image=self._tied(restored.image),
            psf=found.psf,
            noise=found.noise,
            psf_noise=found.psf_noise,
            weight=found.weight,
            shift=found.shift,
            mask=restored.filled,
            noise_model=self._noise_model(batch, found),
            prior=found.prior,
            encoding=found.encoding,
        )

    def _noise_model(self, batch: Batch, found: Calibration) -> NoiseModel:
        """The user's model or map, or else the one that was found."""
        if isinstance(self.settings.noise, nn.Module):
            return cast(NoiseModel, self.settings.noise)
        if (deviation := batch.deviation) is None:
            return found.noise_model
        deviation = deviation if isinstance(deviation, Tensor) else deviation.astype("f4")
        return Gaussian(torch.as_tensor(deviation).reshape(*batch.lead, *batch.size))

    def solve(
        self,
        batch: Batch,
        numbers: Numbers,
        selections: Sequence[Selection],
        only: tuple[tiles.Tile, Shape] | None = None,
        may_wait: bool = False,
    ) -> Restored:
        """Tile by tile, so that memory holds the image, the result, and one tile's work.

        Or the batch holds `only` what one tile reads, of an image of the given size.
        """
        boundary, like = self.settings.boundary, numbers.psf
        image = like.new_empty(batch.image.shape)
        filled = torch.empty_like(image, dtype=torch.bool)
        rejected = like.new_zeros(len(image))
        frame = only[1] if only else batch.size
        method = Method(self.settings, self.network, self.log_strength.exp().to(like), frame, may_wait)
        most = max(tiles.PIXELS[2] // image[0].numel(), 1) * (1 if image.is_cpu else 8)
        for samples in _alike(selections, most):
            size = selections[samples[0]].psf_size
            index = rows(samples, like.device)
            cover = tiles.cover(batch.size, tiles.margin_for(size), boundary == "periodic")
            for tile in [only[0]] if only else cover:
                corner = tuple(span.first for span in tile)
                tile = tuple(span.alone for span in tile) if only else tile
                rim = None if boundary == "unknown" else tiles.rim(tile, size, like.device)
                piece = Piece(batch, samples, [span.read for span in tile], corner, rim)
                result = method(piece, numbers.of(samples), [selections[k] for k in samples])

                place: Any = (index, slice(None), *(span.place for span in tile))
                core: Any = (..., *(span.core for span in tile))
                image[place] = result.image[core]
                filled[place] = result.filled[core]
                rejected[index] += (1 - result.support.expand_as(result.image)[core]).flatten(1).sum(1)
        shape = (*batch.lead, *batch.size)
        return Restored(image.view(shape), filled.view(shape), 1 - rejected / image[0].numel())

    def _under(self, blur: nn.Module) -> tuple["Restorer", Tensor]:
        """For a blur or a physics: a restorer with its boundary, unless this one has its own; and its PSF."""
        psf, boundary = psf_and_boundary(blur)
        restorer = copy.copy(self)
        if self.settings.boundary == "unknown":
            restorer.settings = replace(self.settings, boundary=boundary)
        return restorer, psf

    def _tied(self, image: Tensor) -> Tensor:
        """With a gradient, if only of zero, for each parameter, as `DistributedDataParallel` expects."""
        parameters = [x for x in self.parameters() if x.requires_grad] if torch.is_grad_enabled() else []
        if not parameters:
            return image
        return image + torch.cat([x.flatten()[:0].to(image) for x in parameters]).sum()

    def _check_device(self, image: Any) -> None:
        if (device := device_of(image)) != self.log_strength.device:
            raise ValueError(
                f"the Restorer is on {self.log_strength.device} and the image on {device}; "
                "use restorer.to(device)"
            )


def _alike(selections: Sequence[Selection], most: int) -> Iterator[list[int]]:
    kinds = defaultdict(list)
    for k, selection in enumerate(selections):
        kinds[kind_of(selection)].append(k)
    for samples in kinds.values():
        yield from (samples[at : at + most] for at in range(0, len(samples), most))

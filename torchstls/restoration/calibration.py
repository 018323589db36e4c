"""What `restore` learns about an image before it deconvolves it."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstls._arrays import Array, working_type
from torchstls._tensors import Scalar, Shape, check_choice, tiny
from torchstls.psf.cleanup import as_psf
from torchstls.psf.support import resized
from torchstls.restoration.correction import correct
from torchstls.restoration.given import Given, prepare
from torchstls.restoration.inputs import Batch, check_pixels
from torchstls.restoration.patches import survey
from torchstls.restoration.spectrum import Spectrum
from torchstls.restoration.tiles import margin_for
from torchstls.restoration.weight import allowance, implied_noise, tv_weight


class Estimate(NamedTuple):
    """For those channels of one image that share a PSF."""

    psf: Tensor
    offset: Tensor
    basis: Tensor
    """The components basisᵀ·(channels - offset) are restored one by one. Each has contrast 1."""
    level: Tensor
    """The noise to allow for in each component, which includes what the PSF's error adds."""
    noise: Tensor
    psf_noise: Tensor
    weight: Tensor
    shift: Tensor


@dataclass(frozen=True)
class Calibration:
    """An `Estimate` for each part of a `Batch` of this `shape`."""

    estimates: tuple[Estimate, ...]
    shape: Shape
    psf_shape: Shape
    learned: bool

    @property
    def size(self) -> Shape:
        """The size of the largest PSF."""
        sizes = [estimate.psf.shape for estimate in self.estimates]
        return tuple(max(lengths) for lengths in zip(*sizes, strict=True))

    @property
    def margin(self) -> Shape:
        return margin_for(self.size)

    @property
    def psf(self) -> Tensor:
        """The PSFs in the given frame, unless they outgrew it, and with the batch's axes if there are any."""
        ndim = len(self.size)
        size = tuple(map(max, self.psf_shape[-ndim:], self.size))
        lead = self.shape if len(self.shape) > 1 else self.psf_shape[:-ndim]
        return torch.stack([resized(estimate.psf, size) for estimate in self.estimates]).view(*lead, *size)

    def gathered(self, name: str) -> Tensor:
        """A field of all the estimates, behind the axes `shape`."""
        values = torch.stack([getattr(estimate, name) for estimate in self.estimates])
        return values.view(*self.shape, *values.shape[1:])


def calibrate(
    image: Any,
    psf: Any,
    *,
    ndim: int = 2,
    noise: Scalar | None = None,
    psf_noise: Scalar | None = None,
    weight: Scalar | None = None,
    mask: Any = None,
    recenter: bool = False,
    psf_frames: bool = False,
    prior: str = "auto",
) -> Calibration:
    """Estimate whatever is None, on the CPU. The arguments are those of `restore`."""
    check_choice("prior", prior, ("auto", "learned", "tv"))
    taps = as_psf(psf, ndim, psf_frames).cpu()
    if prior == "learned" and ndim != 2:
        raise ValueError(f'the learned prior is for ndim=2; use prior="tv" for ndim={ndim}')
    batch = Batch.of(image, mask, ndim, tuple(taps.shape[:-ndim]))
    learned = prior == "learned" or (prior == "auto" and ndim == 2 and min(batch.image.shape[-2:]) >= 8)
    distinct = taps.reshape(-1, *taps.shape[-ndim:]).to(working_type(batch.image))
    which = torch.arange(len(distinct)).view(taps.shape[:-ndim]).expand(batch.shape).flatten().tolist()

    @functools.cache
    def given(index: int, level: float | None) -> Given:
        return prepare(distinct[index], level, recenter)

    psfs = map(given, which, batch.each("psf_noise", psf_noise))
    settings = zip(psfs, batch.each("noise", noise), batch.each("weight", weight), strict=True)
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        estimates = [_estimate(batch.part(k), *setting, learned) for k, setting in enumerate(settings)]
    return Calibration(tuple(estimates), batch.shape, tuple(taps.shape), learned)


def _estimate(
    part: tuple[Array, Array | None], given: Given, noise: float | None, weight: float | None, learned: bool
) -> Estimate:
    check_pixels(*part)
    size = tuple(given.psf.shape)
    channels = survey(*part, size).transpose(0, 1)
    offset = channels.flatten(1).mean(1)
    channels = channels - offset.view(-1, *[1] * (len(size) + 1))
    unit = channels.abs().max() + 1e-6 * offset.abs().max() + tiny(offset)
    rotation = _principal_axes(channels / unit) if learned else torch.eye(len(offset)).to(offset)
    components = torch.tensordot(rotation.T / unit, channels, 1)

    spectra = [Spectrum(component, size) for component in components]
    best = int(components.flatten(1).norm(dim=1).argmax())
    psf, moved = correct(components[best], spectra[best], given)
    fits = [spectrum.fit_detail(psf)[:3] for spectrum in spectra]
    found, contrast, error = (torch.stack(values) for values in zip(*fits, strict=True))

    contrast = contrast.clamp_min(1e-6) * unit
    found = found * unit if noise is None else torch.full_like(found, noise)
    if weight is not None:
        level = implied_noise(torch.full_like(found, weight), contrast) / contrast
    elif noise is not None and given.trusted:
        level = found / contrast
    else:
        level = torch.hypot(found / contrast, allowance(error, moved, learned))
    if weight is None and not learned:  # Under a wide blur, total variation does best with less weight.
        level = level * ((psf.norm() / 0.23) ** 0.45).clamp(0.6, 1.5)
    level = level.clamp(1e-6, 1e4)
    chosen = (tv_weight(level, 1.0) * contrast).mean() if weight is None else level.new_tensor(weight)
    typical = (found / unit).square().mean().sqrt() * unit
    return Estimate(psf, offset, rotation / contrast, level, typical, given.noise, chosen, given.shift)


def _principal_axes(channels: Tensor) -> Tensor:
    """The rotation that gathers the detail of alike channels into one, which leaves the others smooth."""
    slopes, count = (channels[..., 2:] - channels[..., :-2]).flatten(1), len(channels)
    covariance = slopes @ slopes.T
    spread = covariance.diag().sqrt().clamp_min(tiny(slopes))
    likeness = (covariance / spread / spread[:, None]).abs().triu(1).sum()
    if likeness <= 0.3 * count * (count - 1) / 2:
        return torch.eye(count).to(channels)
    axes = torch.linalg.eigh(covariance).eigenvectors.flip(1)
    return axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()

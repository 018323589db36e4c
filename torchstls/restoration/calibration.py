"""What `restore` learns about an image before it deconvolves it."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstls._arrays import Array, working_type
from torchstls._tensors import Scalar, Shape, check_choice, space, tiny
from torchstls.psf.cleanup import clean, flux_of, read_psf
from torchstls.psf.support import lit_size, resized
from torchstls.restoration.correction import correct, without_noise
from torchstls.restoration.inputs import Batch, Given, check_pixels, given_psfs
from torchstls.restoration.patches import survey
from torchstls.restoration.spectrum import Spectrum
from torchstls.restoration.tiles import margin_for
from torchstls.restoration.weight import implied_noise, tv_weight

A = dict(learned=0.9, tv=0.5, beta=0.0, cap=0.2)


class Estimate(NamedTuple):
    """For the channels of one image that share a PSF. The components (image - offset)ᵀ·basis have contrast 1."""

    psf: Tensor
    offset: Tensor
    basis: Tensor
    level: Tensor
    """The noise to allow for in each component, which includes what the PSF's error adds."""
    noise: Tensor
    psf_noise: Tensor
    weight: Tensor
    shift: Tensor


@dataclass(frozen=True)
class Calibration:
    """An `Estimate` for each index of `shape`: the axes of the batch, and then of the channels' PSFs."""

    estimates: tuple[Estimate, ...]
    shape: Shape
    learned: bool

    @property
    def size(self) -> Shape:
        """The size of the largest PSF."""
        return tuple(map(max, zip(*(estimate.psf.shape for estimate in self.estimates), strict=True)))

    @property
    def psf(self):
        return self.estimates[0].psf

    @property
    def margin(self) -> Shape:
        return margin_for(self.size)


def calibrate(
    image: Any,
    psf: Any,
    *,
    boundary: str = "unknown",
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
    if prior == "learned" and ndim != 2:
        raise ValueError(f'the learned prior is for ndim=2; use prior="tv" for ndim={ndim}')
    taps = read_psf(psf, ndim, psf_frames).cpu()
    batch = Batch.of(image, mask, ndim, tuple(taps.shape[:-ndim]))
    learned = prior == "learned" or (prior == "auto" and ndim == 2 and min(batch.image.shape[-2:]) >= 8)
    psfs = given_psfs(taps.to(working_type(batch.image)), batch, psf_noise, recenter)
    settings = zip(psfs, batch.each("noise", noise), batch.each("weight", weight), strict=True)
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        estimates = [_estimate(*batch.part(k), *setting, learned) for k, setting in enumerate(settings)]
    return Calibration(tuple(estimates), batch.shape, learned)


def _estimate(
    image: Array, mask: Array | None, given: Given, noise: float | None, weight: float | None, learned: bool
) -> Estimate:
    check_pixels(image, mask)
    psf, ndim = given.psf, given.psf.ndim
    patches = survey(image, mask, tuple(psf.shape)).transpose(0, 1)
    offset = patches.flatten(1).mean(1)
    patches = patches - offset.view(-1, *[1] * (ndim + 1))
    unit = (patches.flatten(1).abs().amax(1) + 1e-6 * offset.abs()).max().clamp_min(tiny(offset))
    rotation = _principal_axes(patches / unit) if learned else torch.eye(len(patches)).to(patches)
    components = torch.tensordot(rotation.T / unit, patches, 1)
    spectra = [Spectrum(component, tuple(psf.shape)) for component in components]
    if not given.trusted:
        best = int(components.flatten(1).var(1, correction=0).argmax())
        psf = correct(components[best], spectra[best], psf, given.noise, given.estimated)
    found, contrast, error, *_ = map(
        torch.stack, zip(*(spectrum.fit(psf) for spectrum in spectra), strict=True)
    )
    found, contrast = found * unit, contrast.clamp_min(1e-6) * unit
    found = found if noise is None else torch.full_like(found, noise)
    error = (
        error.clamp_max(A["cap"])
        * (A["learned"] if learned else A["tv"])
        * (noise is None or not given.trusted)
    )
    level = torch.hypot(found / contrast, error).clamp(1e-3 if noise is None else 1e-6, 100)
    if weight is not None:
        level = (implied_noise(torch.full_like(level, weight), contrast) / contrast).clamp(1e-6, 1e4)
    chosen = (tv_weight(level, 1.0) * contrast).mean() if weight is None else level.new_tensor(weight)
    noise_found = found.norm() / math.sqrt(len(found))
    return Estimate(psf, offset, rotation / contrast, level, noise_found, given.noise, chosen, given.shift)


def _principal_axes(channels: Tensor) -> Tensor:
    """The rotation that gathers the detail of alike channels into one, which leaves the others smooth."""
    slopes = (channels[..., 2:] - channels[..., :-2]).flatten(1)
    covariance = slopes @ slopes.T
    spread = covariance.diag().sqrt().clamp_min(tiny(slopes))
    likeness = (covariance / spread / spread[:, None]).abs()
    count = len(channels)
    if count == 1 or likeness.sum() - count < 0.3 * count * (count - 1):
        return torch.eye(count).to(channels)
    axes = torch.linalg.eigh(covariance).eigenvectors.flip(1)
    return axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()

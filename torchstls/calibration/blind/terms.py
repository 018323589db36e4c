"""The terms of the blind score: what the data and a quick restoration say of each candidate PSF."""

import torch
from torch import Tensor

from torchstls._tensors import root
from torchstls.calibration.choose.score import CrossValidation, Trial
from torchstls.calibration.measure.noise import Measurement, measure_noise
from torchstls.calibration.measure.sample import Patches
from torchstls.psf.geometry import normalised
from torchstls.psf.resampling import resample
from torchstls.solvers.core.levels import slope
from torchstls.transforms.encoding import Encoding
from torchstls.transforms.pyramid import box_filter, downsample

_WINDOW = 104
"""Candidates are scored on a window of at least this side, two of their frames, and a third of the patch."""
_LEAST_NOISE = 0.04
"""As a share of the contrast. Below it, the held-out error is more the model's than the noise's."""
_BINNED = 28
"""Binning leaves a frame of about so many taps, as the short PSFs have on which the weights were fitted."""
_PLANE = (-2, -1)


def terms_of(
    grey: Patches, measurement: Measurement, psfs: Tensor, white: Tensor, is_srgb: Tensor
) -> dict[str, Tensor]:
    """Of PSFs (candidates, samples, *size), less those of the first, which is no blur."""
    window = max(_WINDOW, 2 * psfs.shape[-1], min(grey.x.shape[-2:]) // 3)
    validation = CrossValidation(grey, measurement, (window, window), "unknown", None)
    trial = validation.by_tv(psfs, Encoding(white, is_srgb[..., None, None, None]))
    noise = (validation.noise.sigma / validation.contrast).flatten()
    is_blur = torch.arange(len(psfs), device=psfs.device)[:, None] > 0
    fits = measurement.spectrum.fit(psfs.transpose(0, 1), measurement.fit, steps=4)
    terms = _image_terms(validation, trial) | {
        "held out": validation.held_out_error(trial),
        "blind spectrum": fits.misfit.log().T,
        "blind noise": is_blur * noise.clamp_min(_LEAST_NOISE).log(),
    }
    return {name: term - term[0] for name, term in terms.items()}


def binned_terms_of(grey: Patches, psfs: Tensor, white: Tensor, is_srgb: Tensor) -> dict[str, Tensor]:
    """`terms_of` on binned pixels. At full size, a few steps leave rings even under the true PSF."""
    factor = round(psfs.shape[-1] / _BINNED)
    binned = grey._replace(
        x=downsample(grey.x, factor, 2),
        usable=downsample((~grey.usable).to(grey.x), factor, 2) == 0,
        quantum=grey.quantum / factor,
    )
    psfs = normalised(resample(psfs, factor), 2)
    measurement = measure_noise(binned, psfs[1], tuple(psfs.shape[-2:]))
    return terms_of(binned, measurement, psfs, white, is_srgb)


def _image_terms(validation: CrossValidation, trial: Trial) -> dict[str, Tensor]:
    """What each candidate's image says of it, as (candidates, samples). Each log has a floor."""
    values, data = validation.values[0], trial.task.data
    light, image = trial.task.in_frame(trial.x), trial.image
    is_srgb = torch.as_tensor(trial.units.encoding.is_srgb, device=image.device)
    image = torch.where(is_srgb, image.relu(), image)  # Negative light has terms of its own here.
    spread = root(data.var(_PLANE, keepdim=True))
    below = (data.amin(_PLANE, True) - light).relu() / spread
    above = (light - data.amax(_PLANE, True)).relu() / spread
    typical_slope = slope(box_filter(values, 2), 2).mean(_PLANE, keepdim=True)
    residual = (trial.prediction - values) / validation.deviation * trial.task.valid
    change = (image - values).abs() / root(values.var(_PLANE, keepdim=True))
    terms = {
        "blind sparsity": _mean((slope(image, 2) + 0.3 * typical_slope).log()),
        "undershoot": (_mean(below.square()).sqrt() + 0.05).log(),
        "overshoot": (_mean((below + above).square()).sqrt() + 0.05).log(),
        "change": (_mean(change) + 0.01).log(),
        "contrast": _mean(root(light.var(_PLANE, keepdim=True)) / spread).log(),
        "smooth residual": (_mean((box_filter(residual, 2, 2).square() + 1).log()) + 0.01).log(),
    }
    return {name: term.nan_to_num(0, 0, 0) for name, term in terms.items()}


def _mean(x: Tensor) -> Tensor:
    return x.flatten(2).mean(2)

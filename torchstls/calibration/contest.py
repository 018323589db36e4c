"""The PSFs that a photograph with none may have, in each encoding, and the one with the least score."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstls.calibration import shapes
from torchstls.calibration.measure.noise import measure_noise
from torchstls.calibration.measure.sample import Patches
from torchstls.calibration.score import CrossValidation, best_of
from torchstls.calibration.task import Task, Units
from torchstls.psf.models import gaussian
from torchstls.psf.support import lit_size, resized
from torchstls.solvers.core.levels import gradients
from torchstls.solvers.variational_em.blind import Photograph, sketched
from torchstls.transforms.encoding import Encoding
from torchstls.transforms.padding import fast_size
from torchstls.transforms.spectral import Fourier

_BELLS = (0.7, 0.85, 1.0)
"""The sizes of the Gaussians that are proposed, over that of the PSF that the search found."""
_MILD = 0.55
"""The deviation of the least blur that is proposed, about that of a good lens."""
_FRAME = 25
"""The simple shapes have at least this frame."""
_WINDOW = 104, 2.0
"""Candidates are scored on a window of this side, and at least so many of their frames."""
_LEAST_NOISE = 0.04
"""As a share of the contrast. Below it, the held-out error is more the model's than the noise's."""
_DARK = 1e-3
"""A frame need not hold taps below this share of the peak."""


class Winner(NamedTuple):
    kind: str
    psf: Tensor
    image: Photograph
    """In the light that won."""


class _Validation(CrossValidation):
    def _sparsity(self, task: Task, units: Units, x: Tensor) -> Tensor:
        """The log of the gradients' ½-norm over their 2-norm. Their size must not count, as it does among
        PSFs that are alike, or a long shake would lose to no blur for the detail that it brings back."""
        edges = (
            gradients(units.of_image(task.in_frame(x)) / self.contrast, 2).square().sum(0).sqrt().flatten(2)
        )
        return 2 * (edges.sqrt().mean(2) + 1e-3).log() - (edges.square().mean(2) + 1e-6).log() / 2


class Contest:
    """For one grey patch. Its noise is first measured under the `finest` PSF (1, *size)."""

    def __init__(
        self, sample: Patches, finest: Tensor, white: Tensor, encodings: tuple[str, ...], largest: int
    ) -> None:
        noise = measure_noise(sample, finest, (5, 5)).noise.sigma
        white = white.view(1, 1, 1, 1)
        self.images = [_in_light(sample, noise, Encoding(white, name == "srgb")) for name in encodings]
        sketches = [sketched(image, largest) for image in self.images]
        side = max(min(_FRAME, largest), *(max(psf.shape) for psf in sketches))
        size = (side, side)
        sketches = [resized(psf / psf.sum(), size) for psf in sketches]

        found = measure_noise(sample, sketches[0][None], size)
        spectrum, fit = found.spectrum, found.fit
        simple = {
            "sharp": resized(finest.new_ones(1, 1), size),
            "mild": gaussian(finest.new_tensor(_MILD), size),
            "disk": shapes.best_disk(spectrum, fit, size),
            "line": shapes.best_line(spectrum, fit, size),
            "gaussian": shapes.best_gaussian(spectrum, fit, size),
        }
        kinds = ("found", *["bell"] * len(_BELLS), *simple)
        self.kinds = kinds * len(encodings)
        self.psfs = torch.stack(
            [psf for one in sketches for psf in (one, *shapes.bells_like(one, _BELLS), *simple.values())]
        )

        is_srgb = white.new_tensor([name == "srgb" for name in encodings for _ in kinds]) > 0
        window = max(_WINDOW[0], int(_WINDOW[1] * side))
        validation = _Validation(sample, found, (window, window), "unknown", None)
        terms = validation.terms(self.psfs[:, None], Encoding(white, is_srgb.view(-1, 1, 1, 1, 1)))
        is_blur = white.new_tensor([kind != "sharp" for kind in self.kinds])
        level = (validation.noise.sigma / validation.contrast).flatten()
        self.held_out = terms.held_out
        self.terms = {
            "blind srgb": is_srgb[:, None].to(white),
            "blind sparsity": terms.sparsity,
            "blind spectrum": spectrum.fit(self.psfs[None], fit, steps=4).misfit.log().T,
            "blind noise": is_blur[:, None] * level.clamp_min(_LEAST_NOISE).log(),
            "blind likeness": torch.stack([likeness(self.psfs, psf) for psf in sketches]).mean(0)[:, None],
        }

    def winner(self) -> Winner:
        index = int(best_of(self.kinds, self.held_out, self.terms))
        psf, image = self.psfs[index], self.images[index * len(self.images) // len(self.kinds)]
        return Winner(self.kinds[index], resized(psf, lit_size(psf, _DARK)), image)


def likeness(psfs: Tensor, other: Tensor) -> Tensor:
    """Their correlations with it at the best shift. All have one frame."""
    fourier = Fourier(tuple(fast_size(2 * k) for k in other.shape))
    spectra, spectrum = (fourier.eigenvalues(psf, (0, 0)) for psf in (psfs, other))
    peaks = fourier.taps(spectra * spectrum.conj()).amax((1, 2))
    return peaks / (psfs.norm(dim=(1, 2)) * other.norm())


def _in_light(sample: Patches, noise: Tensor, encoding: Encoding) -> Photograph:
    values = sample.values()[0]
    light = encoding.decoded(values)
    light = (light - light.mean()) / sample.unit[0]
    noise = noise * encoding.slope(values).mean() / sample.unit
    return Photograph(light[0, 0], sample.usable[0, 0, 0], noise.flatten()[0])

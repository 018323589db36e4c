"""The steps of `DeblurNet`: total variation for a start, and then stages that each return to the data.

A stage takes two Wiener steps toward the data, one strongly and one weakly regularised. The network decides
how much of the first, and of the detail that the second adds, is noise. Its inputs are in units of contrast.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchstls._tensors import autocast_to, is_uniform, root, tiny
from torchstls.noise.spectra import band_mean, geometric_mean
from torchstls.operators.convolution import BlurPlan
from torchstls.regularizers.norms import TV
from torchstls.solvers.admm import TV_PENALTY, image_steps, tv_weight
from torchstls.solvers.core.fidelity import fidelity
from torchstls.solvers.core.problem import Problem
from torchstls.solvers.deblur_net.denoiser import Denoiser
from torchstls.solvers.deblur_net.ensemble import ensembled
from torchstls.solvers.deblur_net.profile import NoiseProfile
from torchstls.transforms.colour import mix, opponent, principal_colours
from torchstls.transforms.inpainting import inpaint
from torchstls.transforms.pyramid import box_filter

_TRAINED_NOISE = (0.004, 4.0)
"""The range of noise that the network knows, over the contrast."""
_START_STEPS = 2
"""Steps of total variation for each stage, and for one more."""
_CHROMA_PRIOR = 0.15
"""The weight of a Wiener filter on chroma, whose noise the network would be slow to learn."""
_WEAKER = 8
"""The weakly regularised step divides the penalty by this."""


class Scene(NamedTuple):
    """What is known of each image as a whole."""

    contrast: Tensor
    deviation: Tensor | None
    """The typical one of the profile's deviations."""
    palette: Tensor | None
    """None for grey."""


class Stages:
    """The stages for one batch axis of grey or RGB images.

    The `problem` has only the data and their mask. The noise is in the `profile`.
    """

    def __init__(
        self, problem: Problem, profile: NoiseProfile, scene: Scene, autocast: torch.dtype | None
    ) -> None:
        contrast, noise, palette = scene
        plan, data = problem.plan, problem.data
        assert isinstance(plan, BlurPlan)
        self.problem, self.plan, self.profile, self.autocast = problem, plan, profile, autocast
        self.colours = data.shape[-3]
        self.gain = root(plan.peak_power())
        self.axes = opponent(data, 1)
        if palette is not None:
            self.axes, self.shares = principal_colours(palette)
        self.unit = contrast * math.sqrt(self.colours)  # The contrast of the first opponent colour.
        self.valid = data.new_ones(()) if problem.fidelity.valid is None else problem.fidelity.valid
        self.filled = inpaint(data, None if problem.fidelity.valid is None else self.valid > 0, 2)
        self.response = plan.response / self.gain**2
        self.roughness = plan.fourier.roughness(data)

        self.deviation = self._deviation(box_filter(self.filled, 2, 2))
        self.typical = geometric_mean(self.deviation, self.valid, 3) if noise is None else noise
        spectrum = profile.spectrum(plan.frame.grid, self.axes)
        band = spectrum if is_uniform(spectrum, 2) else band_mean(spectrum, self.response, self.roughness)
        self.spectrum, self.band = spectrum / band[:, :1], band / band[:, :1]
        self.level = (self.typical * band[:, :1].sqrt() / self.unit).clamp(1e-6, 1e4)

    def _deviation(self, prediction: Tensor) -> Tensor:
        deviations = self.profile.deviation(prediction).clamp_max(1 / tiny(prediction))
        return root(deviations.square().mean(-3, True))

    def _ratio(self, deviation: Tensor) -> Tensor:
        """Each pixel's noise over the typical noise, on the image."""
        ratio = (deviation / self.typical).clamp(1 / 16, 16)
        return ratio if is_uniform(ratio, 2) else self.plan.guess(ratio.expand(-1, -1, *self.plan.out_shape))

    def start(self, stages: int, fused: bool) -> Tensor:
        """A few steps of total variation, on the grid. They fill in what is hidden, clipped or outside."""
        problem = self.problem
        weight = tv_weight(self.level) * self.unit * self.gain
        penalty = TV(joint=self.colours == 3).bind(problem.zeros(), 2, self.plan.boundary)
        penalty.box, penalty.fused = problem.penalty.box, fused
        local = weight * tv_weight(self._ratio(self.deviation)) / tv_weight(1.0)
        penalty.weigh_like(local, 2)
        self.fidelity = fidelity(problem.data, problem.fidelity.valid, self.profile.white(self.deviation), 2)
        start = replace(
            problem,
            fidelity=self.fidelity,
            penalty=penalty,
            weight=local,
            initial=self.plan.guess(self.filled) / self.gain,
        )
        frame, steps = self.plan.frame, _START_STEPS * (stages + 1)
        if frame.grid != self.plan.out_shape:  # A border is slow to fill in, and a mirrored one slowest.
            steps = 2 * (steps if frame.has_margin else steps - _START_STEPS)
        return frame.pad(image_steps(start, TV_PENALTY * weight * self.gain / self.unit, steps))

    def predict(self, x: Tensor) -> Tensor:
        return self.plan.frame.output(self.plan.apply_from_spectrum(self.plan.fourier.forward(x)))

    def feasible(self, x: Tensor) -> Tensor:
        """Project on the bounds and the boundary. Merely cropping the margin would make corners diverge."""
        frame, box = self.plan.frame, self.problem.penalty.box
        if frame.has_margin:
            height, width = (n + k - 1 for n, k in zip(frame.out_shape, frame.tap_shape, strict=True))
            reached = x[..., :height, :width]  # The rest of the grid only makes its FFT quick.
            return frame.extend(box.project(frame.nearest(reached)))
        return frame.pad(box.project(frame.image(x))) if box else x

    def _context(self, prediction: Tensor, stride: int) -> tuple[Tensor, Tensor]:
        """The network's `scale` and `context`: the local noise, and the share of light that the data miss."""
        plan, data, high = self.plan, self.problem.data, self.profile.high
        counts = (self.valid * (1 if high is None else data < high)).expand_as(data).mean(-3, True)
        sensitivity = plan.fourier.inverse(plan.adjoint_to_spectrum(counts / self.gain))
        ratio = self._ratio(self._deviation(prediction)).log()
        ratio = ratio.expand_as(sensitivity) if is_uniform(ratio, 2) else plan.frame.mirror(ratio)
        padding = (0, -sensitivity.shape[-1] % stride, 0, -sensitivity.shape[-2] % stride)
        maps = functional.pad(torch.cat([ratio, 1 - sensitivity], 1), padding, "replicate")
        context = functional.avg_pool2d(maps, 2)
        return (context[:, :1] / 2).exp(), context

    def _settings(self, stages: int) -> Tensor:
        """(stages + 1, images, numbers): what the network is told of the blur, the noise and the stage."""
        level = self.level.clamp(*_TRAINED_NOISE)
        sharpness = self.plan.fourier.mean(self.response).clamp(1e-3, 1)
        tilt = geometric_mean(self.spectrum[:, :1], self.roughness, 2).log().clamp(-6, 6) / 3
        colour_noise = self.band[:, -1:].log().clamp(-4, 4) / 2
        of_images = [torch.ones_like(level), level.log(), sharpness.log() + 3, tilt, colour_noise]
        of_images.append(torch.full_like(level, self.colours // 3))
        count = torch.arange(1, stages + 2, dtype=level.dtype, device=level.device).view(-1, 1, 1, 1, 1)
        of_stages = [1 / count, 1 / count.flip(0), (count > stages).to(level)]
        return torch.cat(torch.broadcast_tensors(*of_images, *of_stages), -1).flatten(2)

    def negative_gradient(self, prediction: Tensor) -> Tensor:
        """The spectrum of Aᵀ(b - Ax) in opponent colours, from the `prediction` Ax."""
        residual = mix(self.axes.mT, self.fidelity.gradient(prediction).neg_())
        return self.plan.adjoint_to_spectrum(residual)

    def wiener_step(self, negative_gradient: Tensor, penalty: Tensor) -> Tensor:
        """The spectrum of (AᵀA + penalty)⁻¹Aᵀ(b - Ax). The `penalty` is for a blur of gain 1."""
        return self.plan.solve(negative_gradient, penalty * self.gain**2)

    def in_channels(self, x: Tensor) -> Tensor:
        return mix(self.axes, x)

    def _chroma_filter(self) -> Tensor:
        """Half of the change that a Wiener filter makes to each chroma channel."""
        noise = (self.level / self.shares[:, 1:, None, None]).square() * self.spectrum[:, -2:]
        prior = _CHROMA_PRIOR * noise * self.roughness**1.3
        return -prior / (self.response + prior + tiny(prior)) / 2

    def _penalty(self, weights: list[Tensor]) -> Tensor:
        """α + β·|D|² for each opponent colour, from the α and β of luminance and then of chroma."""
        luminance, chroma = (torch.addcmul(weights[k], weights[k + 1], self.roughness) for k in (0, 2))
        return torch.cat([luminance, chroma, chroma], 1) if self.colours == 3 else luminance

    def _steps(
        self, image: Tensor, descent: Tensor, penalty: Tensor, chroma_filter: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The spectra of the Wiener step and the detail step from `image`, all in opponent colours.

        For luminance, the detail is what weaker regularisation adds. For chroma it is `chroma_filter`'s
        change, which the Wiener step includes once already.
        """
        step = self.wiener_step(descent, penalty)
        detail = self.wiener_step(descent[:, :1], penalty[:, :1] / _WEAKER) - step[:, :1]
        if chroma_filter is None:
            return step, detail
        smoothing = (self.plan.fourier.forward(image[:, 1:]) + step[:, 1:]) * chroma_filter
        return torch.cat([step[:, :1], step[:, 1:] + smoothing], 1), torch.cat([detail, smoothing], 1)

    def run(self, network: Denoiser, stages: int, fused: bool, ensemble: bool) -> Tensor:
        """The stages, and then one more Wiener step."""
        fourier = self.plan.fourier
        x = self.start(stages, fused)
        prediction = self.predict(x)
        scale, context = (part.to(network.law) for part in self._context(prediction, network.stride))
        # The network's penalties are for white noise within the range that it was trained on.
        noise_factor = self.spectrum * (self.level / self.level.clamp(*_TRAINED_NOISE)) ** 2
        chroma_filter = self._chroma_filter() if self.colours == 3 else None
        denoise = partial(ensembled, network) if ensemble else network
        memory = None
        for stage, settings in enumerate(self._settings(stages).to(network.law)):
            *weights, image_unit, step_unit = network.schedule(settings).to(x)
            penalty = self._penalty(weights) * noise_factor
            descent = self.negative_gradient(self.predict(x) if stage else prediction)
            image = mix(self.axes.mT, x)
            step, detail = self._steps(image, descent, penalty, chroma_filter)
            step = fourier.inverse(step)
            if stage < stages:
                detail = fourier.inverse(detail)
                image_unit, step_unit = (unit * self.unit / self.gain for unit in (image_unit, step_unit))
                maps = [(image + step) / image_unit, step / step_unit, detail / step_unit]
                stacked = torch.stack(maps, 2).flatten(1, 2).to(network.law)
                with autocast_to(self.autocast, x):
                    *outputs, memory = denoise(stacked, scale, context, settings, memory)
                height, width = x.shape[-2:]
                change, step_gain, detail_gain = (part[..., :height, :width].to(x) for part in outputs)
                step = step.addcmul(step, step_gain).addcmul(detail, detail_gain).addcmul(change, step_unit)
            x = self.feasible(x + self.in_channels(step))
        return self.plan.frame.image(x)

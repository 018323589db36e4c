"""The steps of `DeblurNet`: total variation for a start, and then stages that each return to the data.

A stage asks what the data would change in the image, timidly and boldly, and lets the network decide how much
of that is noise. Everything that the network sees is in units of the image's contrast.
"""

import math
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchstls._tensors import is_uniform, root, tiny
from torchstls.noise.spectra import band_mean, geometric_mean
from torchstls.operators.convolution import BlurPlan
from torchstls.regularizers.norms import TV
from torchstls.solvers.admm import TV_PENALTY, image_steps, tv_weight
from torchstls.solvers.core.fidelity import fidelity
from torchstls.solvers.core.problem import Problem
from torchstls.solvers.deblur_net.denoiser import Denoiser
from torchstls.solvers.deblur_net.profile import Profile
from torchstls.transforms.colour import mix, opponent, principal_colours
from torchstls.transforms.padding import extend
from torchstls.transforms.pyramid import inpainted, softened

_TRAINED_NOISE = (0.004, 4.0)
"""The range of noise that the network knows, over the contrast."""
_START_STEPS = 2
"""For each stage and one more. Twice as many if the grid has a border to fill in, which gains 0.17 dB."""
_COLOUR_PRIOR = 0.15
"""The weight of a Wiener filter on the lesser colours, whose noise the network would be slow to learn."""
_BOLDNESS = 8
"""The bold step holds the image this many times less firmly."""


class Scene(NamedTuple):
    """What is known of each image as a whole."""

    contrast: Tensor
    deviation: Tensor | None
    """The typical one of the profile's deviations."""
    palette: Tensor | None
    """None for grey."""


class Stages:
    """For a `problem` whose fidelity says only which pixels are seen. Problems lie along one batch axis.

    Its channels are one grey or three colours.
    """

    def __init__(
        self, problem: Problem, profile: Profile, scene: Scene, autocast: torch.dtype | None
    ) -> None:
        (contrast, noise, palette), self.autocast = scene, autocast
        plan, data = problem.plan, problem.data
        assert isinstance(plan, BlurPlan)
        self.problem, self.plan, self.profile, self.colours = problem, plan, profile, data.shape[-3]
        self.gain, self.axes = root(plan.peak_power()), opponent(data, 1)
        if palette is not None:
            self.axes, self.shares = principal_colours(palette)
        self.unit = contrast * math.sqrt(self.colours)  # The contrast of the first opponent colour.
        self.seen = data.new_ones(()) if problem.fidelity.seen is None else problem.fidelity.seen
        self.filled = inpainted(data, None if problem.fidelity.seen is None else self.seen > 0, 2)
        self.response = plan.response / self.gain**2
        self.roughness = plan.fourier.roughness(data)

        self.deviation = self._deviation(softened(self.filled, 2, 2))
        self.typical = geometric_mean(self.deviation, self.seen, 3) if noise is None else noise
        spectrum = profile.spectrum(plan.frame.grid, self.axes)
        band = spectrum if is_uniform(spectrum, 2) else band_mean(spectrum, self.response, self.roughness)
        self.spectrum, self.band = spectrum / band[:, :1], band / band[:, :1]
        self.level = (self.typical * band[:, :1].sqrt() / self.unit).clamp(1e-6, 1e4)

    def _deviation(self, prediction: Tensor) -> Tensor:
        return root(
            self.profile.deviation(prediction).clamp_max(1 / tiny(prediction)).square().mean(-3, True)
        )

    def _ratio(self, deviation: Tensor) -> Tensor:
        """Each pixel's noise over the typical noise, on the image."""
        ratio = (deviation / self.typical).clamp(1 / 16, 16)
        return ratio if is_uniform(ratio, 2) else self.plan.guess(ratio.expand(-1, -1, *self.plan.out_shape))

    def start(self, stages: int, fused: bool) -> Tensor:
        """A few steps of total variation, on the grid. They fill in what is hidden, clipped or outside."""
        problem, weight = self.problem, tv_weight(self.level) * self.unit * self.gain
        penalty = TV(joint=self.colours == 3).bind(problem.zeros(), 2, self.plan.boundary)
        penalty.box, penalty.fused = problem.penalty.box, fused
        local = weight * tv_weight(self._ratio(self.deviation)) / tv_weight(1.0)
        penalty.weigh_like(local, 2)
        self.fidelity = fidelity(problem.data, problem.fidelity.seen, self.profile.white(self.deviation), 2)
        start = replace(
            problem,
            fidelity=self.fidelity,
            penalty=penalty,
            weight=local,
            initial=self.plan.guess(self.filled) / self.gain,
        )
        has_border = self.plan.frame.grid != self.plan.out_shape
        steps = _START_STEPS * (stages + 1) * (1 + has_border)
        return self._on_grid(image_steps(start, TV_PENALTY * weight * self.gain / self.unit, steps))

    def _on_grid(self, x: Tensor) -> Tensor:
        frame = self.plan.frame
        return frame.extend(x) if frame.overhangs else extend(x, frame.before, frame.grid, "reflexive")

    def _predict(self, x: Tensor) -> Tensor:
        return self.plan.frame.output(self.plan.spread(self.plan.fourier.forward(x)))

    def feasible(self, x: Tensor) -> Tensor:
        """Within the bounds and the boundary. Were the margin's step dropped, corners would diverge."""
        frame, box = self.plan.frame, self.problem.penalty.box
        if frame.has_margin:
            height, width = (n + k - 1 for n, k in zip(frame.out_shape, frame.tap_shape, strict=True))
            reached = x[..., :height, :width]  # The rest of the grid only makes its FFT quick.
            return frame.extend(box.project(frame.nearest(reached)))
        return self._on_grid(box.project(frame.image(x))) if box else x

    def _context(self, prediction: Tensor, stride: int) -> tuple[Tensor, Tensor]:
        """For each block of the padded grid: the noise's scale; its logarithm and the unseen light."""
        plan, data, high = self.plan, self.problem.data, self.profile.high
        counts = (self.seen * (1 if high is None else data < high)).expand_as(data).mean(-3, True)
        cover = plan.fourier.inverse(plan.gather(counts / self.gain))
        ratio = self._ratio(self._deviation(prediction)).log()
        ratio = (
            ratio.expand_as(cover)
            if is_uniform(ratio, 2)
            else extend(ratio, plan.frame.before, plan.frame.grid, "reflexive")
        )
        padding = (0, -cover.shape[-1] % stride, 0, -cover.shape[-2] % stride)
        context = functional.avg_pool2d(
            functional.pad(torch.cat([ratio, 1 - cover], 1), padding, "replicate"), 2
        )
        return (context[:, :1] / 2).exp(), context

    def _settings(self, stage: int, stages: int) -> Tensor:
        fourier, level = self.plan.fourier, self.level.clamp(*_TRAINED_NOISE)
        sharpness = (fourier.total(self.response) / math.prod(fourier.shape)).clamp(1e-3, 1)
        tilt = geometric_mean(self.spectrum[:, :1], self.roughness, 2).log().clamp(-6, 6) / 3
        colour_noise = self.band[:, -1:].log().clamp(-4, 4) / 2
        numbers = [self.colours // 3, 1 / (stage + 1), 1 / (stages - stage + 1), stage == stages]
        columns = [torch.ones_like(level), level.log(), sharpness.log() + 3, tilt, colour_noise]
        columns += [level.new_full((), float(number)) for number in numbers]
        return torch.stack([column.expand_as(level) for column in columns], -1).view(level.shape[0], -1)

    def pull(self, x: Tensor) -> Tensor:
        """The spectrum of Aᵀ(b - Ax) in opponent colours."""
        residual = mix(self.axes.mT, self.fidelity.gradient(self._predict(x)).neg_())
        return self.plan.gather(residual)

    def step(self, pull: Tensor, stiffness: Tensor) -> Tensor:
        """The spectrum of the step toward the data, against a `stiffness` that is for a blur of gain 1."""
        return self.plan.solve(pull, stiffness * self.gain**2)

    def in_channels(self, x: Tensor) -> Tensor:
        return mix(self.axes, x)

    def run(self, network: Denoiser, stages: int, fused: bool) -> Tensor:
        """The stages, and then one more timid step."""
        fourier, x, memory = self.plan.fourier, self.start(stages, fused), None
        scale, context = (part.to(network.law) for part in self._context(self._predict(x), network.stride))
        beyond = self.spectrum * (self.level / self.level.clamp(*_TRAINED_NOISE)) ** 2
        if self.colours == 3:
            noise = (self.level / self.shares[:, 1:, None, None]).square() * self.spectrum[:, -2:]
            prior = _COLOUR_PRIOR * noise * self.roughness**1.3
            greying = -prior / (self.response + prior + tiny(x)) / 2
        for stage in range(stages + 1):
            settings = self._settings(stage, stages).to(network.law)
            *holds, image_unit, step_unit = network.schedule(settings).to(x)
            grey, colour = (torch.addcmul(holds[k], holds[k + 1], self.roughness) for k in (0, 2))
            stiffness = (torch.cat([grey, colour, colour], 1) if self.colours == 3 else grey) * beyond
            pull, image = self.pull(x), mix(self.axes.mT, x)
            timid = self.step(pull, stiffness)
            other = self.step(pull[:, :1], stiffness[:, :1] / _BOLDNESS) - timid[:, :1]
            if self.colours == 3:  # For them the other step is toward grey, and half of it is always taken.
                greyer = (fourier.forward(image[:, 1:]) + timid[:, 1:]) * greying
                timid, other = (
                    torch.cat([timid[:, :1], timid[:, 1:] + greyer], 1),
                    torch.cat([other, greyer], 1),
                )
            step = fourier.inverse(timid)
            if stage < stages:
                bolder = fourier.inverse(other)
                image_unit, step_unit = (unit * self.unit / self.gain for unit in (image_unit, step_unit))
                maps = [(image + step) / image_unit, step / step_unit, bolder / step_unit]
                stacked = torch.stack(maps, 2).flatten(1, 2).to(network.law)
                with torch.autocast(x.device.type, self.autocast) if self.autocast else nullcontext():
                    *answer, memory = network(stacked, scale, context, settings, memory)
                change, less, more = (part[..., : x.shape[-2], : x.shape[-1]].to(x) for part in answer)
                step = torch.addcmul(step, step, less).addcmul(bolder, more).addcmul(change, step_unit)
            x = self.feasible(x + self.in_channels(step))
        return self.plan.frame.image(x)

"""A user's denoiser as the prior, by half-quadratic splitting (Zhang et al., 2021)."""

import torch
from torch import Tensor, nn

from torchstls._tensors import in_precision_of, tiny
from torchstls.solvers.deblur_net.base import StagedSolver
from torchstls.solvers.deblur_net.stages import Stages

_STEPS_PER_STAGE = 2
_FIRST_LEVEL = 0.1
"""The denoiser's level falls from this share of the range of brightness to that of the noise."""
_LAMBDA = 0.23
"""The paper's λ: the penalty on the distance to the denoiser's last result, at its final level."""


class PlugAndPlay(StagedSolver):
    """Calls `denoiser(x, sigma)` with images (N, 1 or 3, h, w) from about 0 to 1 and levels (N,)."""

    def __init__(self, denoiser: nn.Module) -> None:
        super().__init__(4, None, False)
        self.denoiser = denoiser

    def _run(self, stages: Stages, count: int) -> Tensor:
        x = stages.start(count, self.fused)
        low = stages.filled.amin((1, 2, 3), keepdim=True).detach()
        span = stages.filled.amax((1, 2, 3), keepdim=True).detach() - low + stages.unit + tiny(x)
        final_level = stages.level * stages.unit / span
        for progress in torch.linspace(0, 1, _STEPS_PER_STAGE * count, device="cpu").tolist():
            sigma = final_level.clamp_min(_FIRST_LEVEL) ** (1 - progress) * final_level**progress
            penalty = _LAMBDA * (final_level / sigma).square() * stages.spectrum
            step = stages.wiener_step(stages.negative_gradient(stages.predict(x)), penalty)
            x = x + stages.in_channels(stages.plan.fourier.inverse(step))
            noisy = (x * stages.gain - low) / span
            inputs = (in_precision_of(self.denoiser, part.float()) for part in (noisy, sigma.flatten()))
            x = stages.feasible((self.denoiser(*inputs).to(x) * span + low) / stages.gain)
        return stages.plan.frame.image(x)

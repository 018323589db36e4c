"""A user's denoiser as the prior, by half-quadratic splitting (Zhang et al., 2021)."""

import torch
from torch import Tensor, nn

from torchstls._tensors import in_precision_of, tiny
from torchstls.solvers.deblur_net.base import StagedSolver
from torchstls.solvers.deblur_net.stages import Stages

_STEPS_PER_STAGE = 2
_FIRST_LEVEL = 0.1
"""The denoiser's level falls from this share of the range of brightness to that of the noise."""
_FIRMNESS = 0.23
"""The paper's λ: how firmly the image is held to the denoiser's last result, at equal levels."""


class PlugAndPlay(StagedSolver):
    """Calls `denoiser(x, sigma)` with images (N, 1 or 3, h, w) from about 0 to 1 and levels (N,)."""

    def __init__(self, denoiser: nn.Module) -> None:
        super().__init__(4, None, False)
        self.denoiser = denoiser

    def _run(self, stages: Stages, count: int) -> Tensor:
        x, fourier, steps = stages.start(count, self.fused), stages.plan.fourier, _STEPS_PER_STAGE * count
        low = stages.filled.amin((1, 2, 3), keepdim=True).detach()
        span = stages.filled.amax((1, 2, 3), keepdim=True).detach() - low + stages.unit + tiny(x)
        last = stages.level * stages.unit / span
        for share in torch.linspace(0, 1, steps, device="cpu").tolist():
            sigma = last.clamp_min(_FIRST_LEVEL) ** (1 - share) * last**share
            stiffness = _FIRMNESS * (last / sigma).square() * stages.spectrum
            x = x + stages.in_channels(fourier.inverse(stages.step(stages.pull(x), stiffness)))
            given = (
                in_precision_of(self.denoiser, part.float())
                for part in ((x * stages.gain - low) / span, sigma.flatten())
            )
            x = stages.feasible((self.denoiser(*given).to(x) * span + low) / stages.gain)
        return stages.plan.frame.image(x)

"""A small learned prior, which takes a total variation restoration further.

Each stage asks what the data would change in the image, and lets a network decide how much of that is noise.
The network never sees the blur, so one set of weights serves every PSF. It is trained by
`benchmarks/train_prior.py`.
"""

import functools
import math
from collections.abc import Callable
from importlib import resources

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from torchstls._tensors import power
from torchstls.transforms.spectral import Fourier

STAGES, WIDTH = 4, 48
STRIDE = 2
"""The network works on blocks of this many pixels a side, so a shift by less changes its result a little."""
TRAINED_NOISE = (0.004, 4.0)
"""The range of noise that it knows, in units of the contrast."""


class Refiner(nn.Module):
    """Works on grey images (N, 1, H, W) on a periodic grid, in units of their contrast. It is float32."""

    def __init__(self) -> None:
        super().__init__()
        self.head = nn.Conv2d(3, WIDTH, 3 * STRIDE, STRIDE, bias=False)
        self.body = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, 3, padding=1) for _ in range(4))
        self.tail = nn.Conv2d(WIDTH, STRIDE**2, 3, padding=1, bias=False)
        self.memory = nn.Parameter(torch.full((STAGES, WIDTH, 1, 1), 0.5))
        # Both are linear in 1, log noise and log ‖psf‖². The schedule gives the logarithms of how firmly
        # a step holds the image and its gradient, and of the units in which the network sees image and step.
        self.bias = nn.Parameter(torch.zeros(STAGES, 3, WIDTH))
        start = torch.tensor([[0.0, -0.7, 0.0, -1.0], [1.7, 1.7, 0.4, 0.4], [0.0, 0.0, 0.0, 0.0]])
        self.schedule = nn.Parameter(start.repeat(STAGES + 1, 1, 1))

    def forward(
        self,
        x: Tensor,
        residual: Callable[[Tensor], Tensor],
        blur: Tensor,
        noise: Tensor,
        project: Callable[[Tensor], Tensor] = lambda x: x,
    ) -> Tensor:
        """Refine `x`, given its `residual` b - Ax, the eigenvalues of A, and the noise (N, 1, 1, 1)."""
        fourier = Fourier(x.shape[-2:])
        known, response = noise.clamp(*TRAINED_NOISE), power(blur)
        sharpness = (fourier.total(response) / math.prod(fourier.shape)).clamp(1e-3, 1).expand_as(noise)
        setting = torch.cat([torch.ones_like(noise), known.log(), sharpness.log() + 3], -1).flatten(1).float()
        features, adjoint = setting.new_zeros(()), blur.conj().resolve_conj()
        for stage, schedule in enumerate(self.schedule):
            hold, smooth, unit, step_unit = (setting @ schedule).exp().mT[..., None, None, None]
            stiffness = torch.addcmul(hold, smooth, fourier.roughness(x)) * (noise / known) ** 2
            pull = fourier.forward(residual(x)) * adjoint
            step = fourier.inverse(pull * (response + stiffness).reciprocal())
            if stage == STAGES:
                break
            bolder = fourier.inverse(pull * (response + stiffness / 8).reciprocal()) - step
            seen = self._look(torch.cat([(x + step) / unit, step / step_unit, bolder / step_unit], 1))
            features = seen + (setting @ self.bias[stage])[..., None, None] + self.memory[stage] * features
            for first, second in zip(self.body[::2], self.body[1::2], strict=True):
                features = features + second(first(features).relu_())
            change = functional.pixel_shuffle(self.tail(features), STRIDE)[..., : x.shape[-2], : x.shape[-1]]
            x = project(torch.addcmul(x + step, change, step_unit))
        return project(x + step)

    def _look(self, maps: Tensor) -> Tensor:
        """The first layer. Its filters sum to zero, so it is blind to an offset."""
        filters = self.head.weight - self.head.weight.mean((-2, -1), keepdim=True)
        rows, columns = (STRIDE + -n % STRIDE for n in maps.shape[-2:])
        maps = functional.pad(maps.float(), (STRIDE, columns, STRIDE, rows), mode="replicate")
        return functional.conv2d(maps.contiguous(memory_format=torch.channels_last), filters, stride=STRIDE)


@functools.cache
def trained(device: torch.device) -> Refiner:
    """The network with the weights that the package ships."""
    with torch.inference_mode(False), torch.random.fork_rng([]):
        network = Refiner().requires_grad_(False)
        with (resources.files(__package__) / "prior.npz").open("rb") as file, np.load(file) as weights:
            network.load_state_dict({name: torch.from_numpy(weights[name]) for name in weights})
        return network.to(device, torch.float32)

"""The mean of a network's outputs over turned and shifted copies of its input (Timofte et al., 2016)."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchstls.solvers.deblur_net.denoiser import Denoiser

_PLANE = (-2, -1)
_POSES = (0, 0, 0), (2, 1, 1), (1, 0, 1), (3, 1, 0)
"""Quarter turns; and the shift down and across, against the network's blocks of 2×2 pixels."""


def ensembled(
    network: Denoiser, maps: Tensor, scale: Tensor, context: Tensor, settings: Tensor, memory: Any
) -> tuple[Any, ...]:
    """As `Denoiser.forward`. Each pose has its own `memory`."""
    room = (0, network.stride // 2) * 2  # For the shifts.
    scale, context = (functional.pad(x, room, "replicate") for x in (scale, context))
    height, width = maps.shape[-2:]
    below, right = 2 * scale.shape[-2] - height, 2 * scale.shape[-1] - width
    outputs, memories = [], []
    for k, (turns, down, across) in enumerate(_POSES):
        shifted = functional.pad(maps, (across, right - across, down, below - down), "replicate")
        inputs = (x.rot90(turns, _PLANE) for x in (shifted, scale, context))
        *turned, features = network(*inputs, settings, None if memory is None else memory[k])
        output = torch.stack(turned).rot90(-turns, _PLANE)
        outputs.append(output[..., down : down + height, across : across + width])
        memories.append(features)
    return *torch.stack(outputs).mean(0), memories

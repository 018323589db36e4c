"""The orthonormal opponent colours, in which a photograph's detail lies almost wholly in the first channel."""

import torch
from torch import Tensor

from torchstls._tensors import constant


@constant
def opponent(like: Tensor, channels: int) -> Tensor:
    """The matrix whose columns are grey, red against blue, and green against both; for one channel, 1."""
    if channels != 3:
        return torch.eye(channels, dtype=like.dtype, device=like.device)
    axes = torch.tensor([[1, 1, -1], [1, 0, 2], [1, -1, -1]], dtype=like.dtype, device=like.device)
    return axes / axes.norm(dim=0)


def mix(matrix: Tensor, x: Tensor, ndim: int = 2) -> Tensor:
    """`matrix` applied to the channels of `x`."""
    return x if matrix.shape[-1] == 1 else (matrix @ x.flatten(-ndim)).unflatten(-1, x.shape[-ndim:])

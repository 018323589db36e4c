"""Choosing windows, and filling holes."""

import pytest
import torch
from torch.testing import assert_close

from torchstls.transforms.inpainting import inpaint
from torchstls.transforms.patches import busiest, window_of


def test_the_busiest_windows_have_edges_in_every_direction():
    x = torch.ones(2, 1, 96, 96)
    x[..., :32, :32] += 9 * torch.rand(32)  # Stripes show no blur along them.
    x[0, :, 32:64, 64:] += 2 * torch.rand(32, 32)
    x[1, :, 64:, :32] += 2 * torch.rand(32, 32)
    x[..., 64:, 64:] += torch.rand(32, 32)
    corners = busiest(x, x > 0, (32, 32), 2)
    assert corners.tolist() == [[[32, 64], [64, 64]], [[64, 0], [64, 64]]]
    assert_close(window_of(x, corners[:, 0], (32, 32)), torch.stack([x[0, :, 32:64, 64:], x[1, :, 64:, :32]]))


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_a_smooth_fill_restores_a_parabola(ndim):
    x = (torch.stack(torch.meshgrid(*[torch.linspace(-1, 2, 14)] * ndim, indexing="ij")) ** 2).sum(0)
    valid = torch.ones_like(x, dtype=torch.bool)
    valid[(slice(5, 8),) * ndim] = False
    assert_close(inpaint(x.where(valid, torch.nan), valid, ndim, smooth=True), x, atol=1e-3, rtol=0)

"""Bases for the correction to a PSF."""

import torch
from torch import Tensor

from torchstls._tensors import eps, working


def equal_value_basis(psf: Tensor, *, rtol: float | None = None) -> Tensor:
    """The structure matrices of Beck, Sabach and Teboulle (2016), as a basis (p, *psf.shape) for `SPA`.

    There is one element for each distinct non-zero value, in rising order. It is the PSF where it has that
    value, and zero elsewhere. Values within a relative `rtol` count as equal; the default covers rounding.

    >>> equal_value_basis(torch.tensor([0.25, 0.5, 0.25]))
    tensor([[0.2500, 0.0000, 0.2500],
            [0.0000, 0.5000, 0.0000]])
    """
    values, order = working(psf, "PSF").detach().flatten().sort()
    jumps = values.diff() > (100 * eps(values) if rtol is None else rtol) * values[1:].abs()
    labels = torch.cat([jumps.new_zeros(1), jumps]).cumsum(0)[order.argsort()].view_as(psf)
    return psf * (labels == labels[psf != 0].unique().view(-1, *[1] * psf.ndim))

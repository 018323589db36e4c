"""The generalised Schur algorithm: algorithm Reduce of Kalsi and O'Leary."""

import torch
from torch import Tensor

from torchstls._tensors import eps, tiny


def schur_cholesky(positive: Tensor, negative: Tensor, source: Tensor) -> Tensor:
    """The upper triangular R with RᵀR = H, from generators of H, in O(rank·n²) operations.

    The generators, each (..., rank, n), give H - ZHZᵀ = positiveᵀ·positive - negativeᵀ·negative. Z is a
    shift: (Zv)[i] = v[source[i]], where source[i] < i, or is n for zero. This is not differentiable.
    """
    n = positive.shape[-1]
    rows = torch.stack([positive, negative], -3)
    factor = positive.new_zeros(*positive.shape[:-2], n * n)
    for j in range(n):
        rows = _givens(rows)
        up, down = rows[..., 0, 0, :], rows[..., 1, 0, :]
        # A hyperbolic rotation, in the stable mixed form: the second row is built from the new first one.
        ratio = (down[..., :1] / up[..., :1]).clamp_max(1 - eps(rows))
        cosine = ((1 - ratio) * (1 + ratio)).sqrt()
        up.addcmul_(ratio, down, value=-1).div_(cosine)
        down.mul_(cosine).addcmul_(ratio, up, value=-1)
        row = factor[..., j * n : (j + 1) * n + 1]  # The next row's first entry serves as the zero for Z.
        row[..., j:n] = up
        up[..., 1:] = row.index_select(-1, source[j + 1 :])
        rows = rows[..., 1:]
    return factor.unflatten(-1, (n, n))


def _givens(rows: Tensor) -> Tensor:
    """Rotate row 0 against rows 1, 2, ... in turn, so that only row 0 has a first entry, which is positive.

    After i rotations row 0 is Σ lead·row / radius over rows 0 to i, so one running sum gives them all.
    """
    lead = rows[..., :1].clone()
    first = lead[..., :1, :]
    first.copy_(first.abs().clamp_min(tiny(rows)).copysign(first))
    radius = lead.square().cumsum(-2).sqrt()
    pivots = (lead * rows).cumsum(-2).div_(radius)
    cosine, sine = radius[..., :-1, :] / radius[..., 1:, :], lead[..., 1:, :] / radius[..., 1:, :]
    rows[..., 1:, :].mul_(cosine).addcmul_(sine, pivots[..., :-1, :], value=-1)
    rows[..., 0, :] = pivots[..., -1, :]
    return rows

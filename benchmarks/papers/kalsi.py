"""Kalsi and O'Leary: regularised structured total least squares, by Gauss-Newton steps."""

import itertools
import math
from collections.abc import Sequence

import scipy.optimize
import torch
from torch import Tensor

import torchstls as ts
from benchmarks.papers.bench import Bench, Figures, error, gaussian, plus


def table_7_1(
    bench: Bench,
    *,
    size: int,
    width: int,
    psf_size: int,
    deviation: float,
    scalings: list[str],
    noises: list[float],
    lam_per_noise: float,
    tol: float,
    draws: int,
    linear_solver: str,
    iterations: int = 500,
    bound: float = 2.0,
    brightness: Sequence[float] = (1,),
) -> Figures:
    """Mean relative errors on a small cross. A scaling, "peak" or "sum", says what of the PSF is 1."""
    profile, figures = gaussian(deviation, psf_size), {}
    for level, scaling, noise in itertools.product(brightness, scalings, noises):
        x, psf = level * plus(size, width), profile / {"peak": profile.max(), "sum": profile.sum()}[scaling]
        b = bench.noisy(ts.FullBlur(psf)(x).expand(draws, 1, -1, -1), noise)
        blur, lam = ts.FullBlur(bench.noisy(psf.expand(draws, 1, -1, -1), noise)), lam_per_noise * noise
        solver = ts.GaussNewton(
            lam**2, linear_solver=linear_solver, iterations=iterations, tol=tol / x.norm()
        )
        systems = list(zip(blur.dense(x.shape)[:, 0], b.flatten(1), strict=True))
        images = {
            "RSTLS": solver(b, blur).image,
            # In a full convolution every tap occurs once for each pixel of the image.
            "RSTLS by ‖E‖_F": solver(b, blur, psf_weight=x.numel()).image,
            "Tikhonov": solver(b, blur, psf_weight=math.inf).image,
            "truncated SVD": torch.stack([torch.linalg.pinv(a, atol=lam) @ y for a, y in systems]),
            "ℓ∞ truncation": torch.stack([bounded(a, y, bound * level) for a, y in systems]),
            "Lanczos TLS": torch.stack([lanczos_tls(a, y, x.norm()) for a, y in systems]),
        }
        case = f"image {level:g}, " * (level != 1) + f"{scaling} 1, noise {noise}"
        figures |= {f"{case}: {name}": error(y.view(draws, *x.shape), x) for name, y in images.items()}
    return figures


def bounded(matrix: Tensor, data: Tensor, bound: float) -> Tensor:
    """The least squares solution with no component above `bound` in size."""
    return torch.from_numpy(
        scipy.optimize.lsq_linear(matrix.numpy(), data.numpy(), (-bound, bound), "bvls").x
    )


def lanczos_tls(matrix: Tensor, data: Tensor, radius: Tensor | float) -> Tensor:
    """Total least squares in growing Krylov spaces, to the last step whose result is within `radius`."""
    x, basis = torch.zeros_like(matrix[0]), matrix.new_zeros(matrix.shape[1], 0)
    direction = matrix.T @ data
    for _ in x:
        for _ in range(2):  # With full reorthogonalisation this is Golub and Kahan's basis.
            direction = direction - basis @ (basis.T @ direction)
        basis = torch.column_stack([basis, direction / direction.norm()])
        null = torch.linalg.svd(torch.column_stack([matrix @ basis, data]), full_matrices=False).Vh[-1]
        if (following := basis @ null[:-1] / -null[-1]).norm() > radius:
            break
        x, direction = following, matrix.T @ (matrix @ basis[:, -1])
    return x

"""Kalsi and O'Leary: regularised structured total least squares, by Gauss-Newton steps."""

import math

import torch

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
) -> Figures:
    """Mean relative errors on a small cross. A scaling, "peak" or "sum", says what of the PSF is 1."""
    x, profile, figures = plus(size, width), gaussian(deviation, psf_size), {}
    for scaling in scalings:
        psf = profile / {"peak": profile.max(), "sum": profile.sum()}[scaling]
        for noise in noises:
            b = bench.noisy(ts.FullBlur(psf)(x).expand(draws, 1, -1, -1), noise)
            blur, lam = ts.FullBlur(bench.noisy(psf.expand(draws, 1, -1, -1), noise)), lam_per_noise * noise
            solver = ts.GaussNewton(lam**2, linear_solver=linear_solver, iterations=500, tol=tol / x.norm())
            truncated = torch.linalg.pinv(blur.dense(x.shape), atol=lam) @ b.flatten(-2)[..., None]
            images = {
                "RSTLS": solver(b, blur).image,
                "Tikhonov": solver(b, blur, psf_weight=math.inf).image,
                "truncated SVD": truncated.view(draws, *x.shape),
            }
            figures |= {f"{scaling} 1, noise {noise}: {name}": error(y, x) for name, y in images.items()}
    return figures

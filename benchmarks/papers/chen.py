"""Chen, Nagy, Xi and Yu: FISTA with the blur replaced by a short sum of Kronecker products."""

import torch
from torch.nn import functional

import torchstls as ts
from benchmarks.papers.bench import Bench, Figures, error


def table_4_1(
    bench: Bench,
    *,
    image: str,
    size: int,
    radius: int,
    noise_level: float,
    lam: float,
    iterations: int,
    terms: list[int],
) -> Figures:
    """Relative errors for a defocus blur, set up like the test problem of IR Tools."""
    x = functional.interpolate(bench.image(image)[None, None], size, mode="bilinear", align_corners=True)
    x = x[0, 0] / x.max()
    offsets = torch.arange(-radius, radius + 1)
    disk = (offsets[:, None] ** 2 + offsets**2 <= radius**2).double()  # Unlike `ts.psf.disk`, no soft rim.
    psf = disk / disk.sum()
    b = bench.relatively_noisy(ts.ZeroBlur(psf)(x), noise_level)
    blurs = {"FISTA": ts.ReflexiveBlur(psf)} | {f"sFISTA, s = {s}": ts.KroneckerBlur(psf, s) for s in terms}
    solver = ts.SFISTA(lam**2, iterations=iterations, tol=0)
    return {name: error(solver(b, blur).image, x) for name, blur in blurs.items()}

"""Zhao, Wang, Zeng, Huang and Ng (2013): total variation with a correction that spans the image."""

import itertools
import math
from contextlib import suppress
from statistics import fmean

from torch import Tensor, nn

import torchstls as ts
from benchmarks.papers.bench import Bench, Figures, double, error, gaussian, psnr

_MOST_ITERATIONS = 1000


class _Still(Exception):
    """Ends a solve from its callback."""


def table_3_1(
    bench: Bench,
    *,
    image: str,
    gaussian_deviation: float,
    moffat_width: float,
    moffat_beta: float,
    psf_sizes: list[int],
    psf_noises: list[float],
    noise_decibels: float,
    beta: float,
    tol: float,
    inner_iterations: int,
    alphas: dict[str, list[list[float]]],
) -> Figures:
    """Mean PSNR over the Gaussian and Moffat rows. In each row a model gets the best of its `alphas`."""
    x = bench.image(image)
    psfs = [gaussian(gaussian_deviation, size) for size in psf_sizes]
    psfs += [ts.psf.moffat(double(moffat_width), moffat_beta, size) for size in psf_sizes]
    # The paper's Tikhonov term is ‖∇x‖², which is twice our Quadratic.
    models = {
        "TV-RSTLS": (ts.TV(), 1),
        "Tikhonov-RSTLS": (ts.Quadratic("gradient"), 2),
        "ROF": (ts.TV(), 1),
        "Chan-Wong": (ts.TV(), 1),
    }

    def solve(b: Tensor, blur: nn.Module, model: str, alpha1: float, alpha2: float = math.inf) -> Tensor:
        regularizer, factor = models[model]
        images = [b]

        def stop_when_still(solution: ts.Solution) -> None:
            """The paper's rule. The solver's own `tol` waits for the PSF and the multipliers as well."""
            images.append(solution.image)
            if error(images.pop(0), solution.image) <= tol:
                raise _Still

        # Chan and Wong have no term on the correction, and are given the PSF's support.
        on_psf = {"psf_weight": 1e-6, "psf_variation": alpha2 / 2 / alpha1}
        solver = ts.ADMM(
            factor / alpha1,
            **on_psf if model == "Chan-Wong" else {"psf_weight": alpha2 / alpha1, "support": "image"},
            regularizer=regularizer,
            bounds=(0, 1),
            penalty=beta / alpha1,
            relaxation=1.0,
            inner_iterations=inner_iterations,
            iterations=_MOST_ITERATIONS,
            tol=0,
            callback=stop_when_still,
        )
        with suppress(_Still):
            solver(b, blur)
        return images[-1]

    rows = []
    for psf, psf_noise in itertools.product(psfs, psf_noises):
        b = bench.relatively_noisy(ts.PeriodicBlur(psf)(x), 10 ** (-noise_decibels / 20))
        blur = ts.PeriodicBlur(bench.noisy(psf, psf_noise))
        best = {m: max(psnr(solve(b, blur, m, *pair), x) for pair in pairs) for m, pairs in alphas.items()}
        rows.append({"blurred": psnr(b, x)} | best)
    return {name: fmean(row[name] for row in rows) for name in rows[0]}

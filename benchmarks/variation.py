"""The contenders at total variation deblurring, each run until it is within 0.1 dB of the converged image.

Ours has its defaults. Each peer gets the step size, from a grid, that needs the fewest iterations.
"""

import functools

import numpy as np
import torch

import torchstls as ts

WEIGHT, MOST = 1e-3, 60


def ours(b, psf, step, iterations, fused=False):
    solver, blur = ts.ADMM(WEIGHT, iterations=iterations, tol=0, fused=fused), ts.PeriodicBlur(psf)
    return lambda: solver(b, blur).image


def primal_dual(step, **options):
    """deepinv's PDCP, set up for total variation."""
    from deepinv import optim

    tv = optim.TVPrior()
    model = optim.PDCP(
        K=tv.nabla,
        K_adjoint=tv.nabla_adjoint,
        data_fidelity=optim.L2(),
        prior=optim.L12Prior(l2_axis=-1),
        g_first=True,
        stepsize=step,
        stepsize_dual=1 / (8 * step),
        custom_init=lambda b, _: {"est": (b, b, b.new_zeros(*b.shape, 2))},
        **options,
    )
    model.fixed_point.iterator.has_cost = model.has_cost = False
    return model


def deepinv_pdcp(b, psf, step, iterations):
    from deepinv import physics

    blur = physics.BlurFFT(b.shape[1:], psf[None, None], device=b.device)
    model = primal_dual(step, lambda_reg=WEIGHT, max_iter=iterations)
    return lambda: model(b, blur)


def sporco_admm(b, psf, step, iterations):
    from sporco.admm.tvl2 import TVL2Deconv

    image, taps = b[0, 0].numpy(force=True), psf.numpy(force=True)
    settings = {
        "MaxMainIter": iterations,
        "rho": step * WEIGHT,
        "AutoRho": {"Enabled": False},
        "FastSolve": True,
    }

    def run():  # Its PSF has its centre at the corner.
        x = TVL2Deconv(taps, image, WEIGHT, TVL2Deconv.Options(settings)).solve()
        return np.roll(x, len(taps) // 2, (0, 1))

    return run


def pylops_bregman(b, psf, step, iterations):
    import pylops
    import scipy.fft

    image = b[0, 0].numpy(force=True)
    spectrum = ts.PeriodicBlur(psf).plan(b, image.shape).spectrum.numpy(force=True)

    def convolve(response, x):
        return scipy.fft.irfft2(scipy.fft.rfft2(x.reshape(image.shape)) * response, image.shape).ravel()

    there, back = (functools.partial(convolve, response) for response in (spectrum, spectrum.conj()))
    blur = pylops.FunctionOperator(there, back, image.size, image.size, dtype="float32")
    slopes = [pylops.FirstDerivative(image.shape, axis, kind="forward", dtype="float32") for axis in (0, 1)]
    options = {"epsRL1s": [WEIGHT**0.5] * 2, "lambdaRL1s": [step * WEIGHT] * 2, "x0": image.ravel()}
    options |= {"niter_outer": iterations, "niter_inner": 1, "iter_lim": 5, "damp": 0}
    solve = pylops.optimization.sparsity.splitbregman
    return lambda: solve(blur, image.ravel(), slopes, **options)[0].reshape(image.shape)


PEERS = {
    "deepinv PDCP": (deepinv_pdcp, (2, 4, 6, 8, 12, 16, 32), True),
    "SPORCO TVL2Deconv": (sporco_admm, (5, 10, 20, 40), False),
    "PyLops splitbregman": (pylops_bregman, (5, 10, 20, 40), False),
}
"""How to build each, its step sizes, and whether it takes a batch."""


def psnr(image, sharp):
    return -10 * (torch.as_tensor(image).to(sharp) - sharp).square().mean().log10().item()


def tune(b, psf, sharp):
    """For each contender, the fewest iterations and the step size for them. No count is above MOST."""
    goal, settings = psnr(ours(b, psf, None, 300)(), sharp) - 0.1, {}
    for name, (build, steps, _) in {"ADMM": (ours, (None,), True), **PEERS}.items():
        for iterations in (*range(1, 8), *range(8, 20, 2), *range(20, MOST + 1, 5)):
            score, step = max((psnr(build(b, psf, step, iterations)(), sharp), step) for step in steps)
            if score >= goal:
                break
        settings[name] = step, iterations
    return settings


def to_convergence(b, psf, settings):
    step, iterations = settings["ADMM"]
    yield f"ADMM, {iterations} iterations", ours(b, psf, step, iterations)
    yield "ADMM, fused", ours(b, psf, step, iterations, fused=True)
    for name, (build, _, batches) in PEERS.items():
        if batches or len(b) == 1:
            yield f"{name}, {settings[name][1]} iterations", build(b, psf, *settings[name])


def iterations(b, psf):
    count = 50 if b.shape[-1] <= 512 else 20

    def transforms():
        for image in b.split(1) if b.is_cpu else [b]:
            for _ in range(count):
                torch.fft.irfft2(torch.fft.rfft2(image), b.shape[-2:])

    yield f"{count} real FFT pairs", transforms
    yield f"ADMM, {count} iterations", ours(b, psf, None, count)
    yield f"ADMM, {count} iterations, fused", ours(b, psf, None, count, fused=True)

"""Learning through TV deblurring: a step's time beside deepinv's, and the memory of each gradient mode."""

import argparse
import math
import multiprocessing
import resource
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import torch
from skimage import data
from torch import Tensor, nn

import torchstls as ts
from benchmarks.timing import best_times
from benchmarks.variation import primal_dual

WEIGHT, NOISE, ITERATIONS = 1e-3, 0.01, 10
PSF = ts.psf.gaussian(1.5, 9)

Network = tuple[nn.Module, Callable[[Tensor], Tensor]]
"""The module that holds the parameters, and the map from data to restored images."""


def batch(size: int) -> tuple[Tensor, Tensor]:
    """Eight tiles of a photograph, blurred and sharp."""
    tiles = torch.from_numpy(data.camera() / 255).float().unfold(0, size, size).unfold(1, size, size)
    sharp = tiles.reshape(-1, 1, size, size)[4:12].contiguous()
    noise = NOISE * torch.randn(sharp.shape, generator=torch.Generator().manual_seed(0))
    return ts.PeriodicBlur(PSF)(sharp) + noise, sharp


def ours(**options: object) -> Network:
    solver = ts.training.learn_positive(ts.ADMM(WEIGHT, **{"iterations": ITERATIONS, "tol": 0, **options}))
    blur = ts.PeriodicBlur(PSF)
    return solver, lambda b: solver(b, blur).image


def peers(size: int) -> Iterator[tuple[str, Callable[[float], Network]]]:
    """deepinv's unfolded TV networks, each as a function of its step size.

    All get its FFT blur and learn only the weight. Those with an inner TV solve get two steps of it, the
    fewest that pass a gradient to the weight.
    """
    from deepinv import optim, physics

    blur = physics.BlurFFT((1, size, size), PSF[None, None])
    common = {"lambda_reg": WEIGHT, "max_iter": ITERATIONS, "unfold": True, "trainable_params": ["lambda"]}

    def network(model: nn.Module) -> Network:
        model.fixed_point.iterator.has_cost = model.has_cost = False  # Training does not need the objective.
        return model, lambda b: model(b, blur)

    def splitting(kind: type, step: float) -> Network:
        return network(
            kind(data_fidelity=optim.L2(), prior=optim.TVPrior(n_it_max=2), stepsize=step, **common)
        )

    for kind in (optim.PGD, optim.FISTA, optim.HQS, optim.ADMM, optim.DRS):
        yield f"deepinv {kind.__name__}", partial(splitting, kind)
    yield "deepinv PDCP", lambda step: network(primal_dual(step, **common))


def learn(network: Network, b: Tensor, sharp: Tensor) -> None:
    """One forward and backward pass."""
    module, restore = network
    module.zero_grad()
    (restore(b) - sharp).square().mean().backward()


def psnr(network: Network, b: Tensor, sharp: Tensor) -> float:
    with torch.no_grad():
        value = -10 * (network[1](b) - sharp).square().mean().log10().item()
    return value if math.isfinite(value) else -math.inf


def speed(size: int, rounds: int, fused: bool) -> None:
    b, sharp = batch(size)
    networks = {"torchstls ADMM": ours()} | ({"torchstls ADMM, fused": ours(fused=True)} if fused else {})
    for name, build in peers(size):
        networks[name] = build(max((1.0, 1.9, 4.0, 8.0, 16.0), key=lambda s: psnr(build(s), b, sharp)))
    scores = {name: psnr(network, b, sharp) for name, network in networks.items()}
    calls = [partial(learn, network, b, sharp) for network in networks.values()]
    times = dict(zip(networks, best_times(calls, rounds, budget=60), strict=True))

    fastest = min(time for name, time in times.items() if name.startswith("deepinv"))
    print(f"Forward and backward, {ITERATIONS} iterations, 8×1×{size}², {torch.get_num_threads()} threads")
    print(f"{'':24}{'ms':>8}{'PSNR, dB':>10}{'speed over the fastest peer':>30}")
    for name, time in times.items():
        print(f"{name:24}{1e3 * time:8.1f}{scores[name]:10.2f}{fastest / time:30.2f}")


def peak_megabytes(size: int, options: dict[str, object]) -> float:
    """How far one pass raises the peak resident memory of a process that has loaded all its code."""
    warnings.simplefilter("ignore", ts.ConvergenceWarning)
    b, sharp = batch(size)
    learn(ours(**options | {"iterations": 2}), b[:1, :, :16, :16], sharp[:1, :, :16, :16])
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    learn(ours(**options), b, sharp)
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def memory(size: int) -> None:
    modes = {"unrolled": {}, "checkpoint": {"checkpoint": True}, "implicit": {"gradient": "implicit"}}
    print(f"Peak memory of a pass in MB, 8×1×{size}², each in a fresh process")
    print(f"{'iterations':24}{20:8}{500:8}{'ratio':>8}")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, options in modes.items():
            few, many = (pool.apply(peak_megabytes, (size, options | {"iterations": n})) for n in (20, 500))
            print(f"{name:24}{few:8.0f}{many:8.0f}{many / few if few else math.nan:8.2f}")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128, choices=(32, 64, 128))
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--fused", action="store_true", help="also time the compiled kernels")
    parser.add_argument("--only", choices=("speed", "memory"))
    options = parser.parse_args(arguments)
    if options.only != "speed":  # First, since a child's peak starts from its parent's.
        memory(options.size)
    if options.only != "memory":
        speed(options.size, options.rounds, options.fused)


if __name__ == "__main__":
    main()

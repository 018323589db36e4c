"""Time and memory beside other libraries, in float32: `python -m benchmarks.speed [--device cuda]`.

Libraries that run only on the CPU stay there. A ratio is a time over that of the table's first row.
"""

import argparse
import functools
import itertools
import subprocess
import sys

import numpy as np
import torch

import torchstls as ts
from benchmarks import direct, variation
from benchmarks.scenes import photograph, shake
from benchmarks.timing import best_times, peak_megabytes

BATCH = 16
PSFS = {"Gaussian": ts.psf.gaussian(2.0), "shake": shake(np.random.default_rng(0), 21)}


def problem(size, device, blur="Gaussian"):
    """A periodically blurred photograph with 1 % noise, its PSF, and the sharp one. A large one repeats."""
    camera = np.tile(photograph("camera"), (-(-size // 512),) * 2)
    at = (len(camera) - size) // 2
    sharp, psf = torch.tensor(camera[at : at + size, at : at + size])[None, None], PSFS[blur]
    b = ts.PeriodicBlur(psf)(sharp) + 0.01 * torch.randn(
        sharp.shape, generator=torch.Generator().manual_seed(0)
    )
    return b.to(device), psf.to(device), sharp.to(device)


def measure(contenders, b):
    """Seconds for each image, and peak megabytes."""
    names, calls = zip(*contenders, strict=True)
    for call in (
        calls if b.numel() <= 2**22 else [c for n, c in zip(names, calls, strict=True) if "fused" in n]
    ):
        call()  # Compiles, and fills caches.
    memory = [peak_megabytes(call, b.device) for call in calls]
    return {n: (t / len(b), m) for n, t, m in zip(names, best_times(calls), memory, strict=True)}


def table(title, contenders, b, psf, batch):
    one = measure(contenders(b, psf), b)
    many = measure(contenders(b.repeat(BATCH, 1, 1, 1), psf), b.expand(BATCH, -1, -1, -1)) if batch else {}
    heads = f"{'ms':>9}{'ratio':>8}{'MB':>7}{f'in {BATCH}: time / one':>20}{'MB':>7}"
    print(f"\n{f'{title}, {b.shape[-1]}²':44}{heads}")
    first = next(iter(one.values()))[0]
    for name, (seconds, megabytes) in one.items():
        batched = f"{many[name][0] / seconds:20.2f}{many[name][1]:7.0f}" if name in many else ""
        print(f"{name:44}{1e3 * seconds:9.2f}{seconds / first:8.2f}{megabytes:7.0f}{batched}", flush=True)


def importing():
    clock = "from time import perf_counter as t; a = t(); import torch; b = t(); import torchstls; "
    clock += "print((t() - b) / (b - a))"
    ratio = min(float(subprocess.check_output([sys.executable, "-c", clock])) for _ in range(3))
    print(f"\nimport torchstls takes {ratio:.3f} of the time of import torch")


@torch.no_grad()
def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--sizes", type=int, nargs="+", default=[256, 492, 512])
    parser.add_argument("--only", choices=("direct", "dct", "tv", "iteration", "import"))
    options = parser.parse_args(arguments)
    print(f"torch {torch.__version__} on {options.device}, {torch.get_num_threads()} threads")
    tuned = functools.cache(lambda size, blur: variation.tune(*problem(size, options.device, blur)))

    def converging(blur):
        return lambda b, psf: variation.to_convergence(b, psf, tuned(min(b.shape[-1], 512), blur))

    tables = [
        ("direct", "Direct", "Gaussian", direct.rstls),
        ("dct", "Transforms", "Gaussian", direct.transforms),
        ("tv", "TV to 0.1 dB, Gaussian", "Gaussian", converging("Gaussian")),
        ("tv", "TV to 0.1 dB, shake", "shake", converging("shake")),
        ("iteration", "Iterations", "Gaussian", variation.iterations),
    ]
    for size, (key, title, blur, contenders) in itertools.product(options.sizes, tables):
        if options.only in (None, key):
            is_long = size > 512 and (key == "iteration" or blur == "shake")
            table(title, contenders, *problem(size, options.device, blur)[:2], batch=not is_long)
    if options.only in (None, "import"):
        importing()


if __name__ == "__main__":
    main()

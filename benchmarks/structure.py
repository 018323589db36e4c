"""What structure buys: Kronecker sums beside the FFT, and the Schur algorithm beside dense Cholesky."""

import argparse
import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn

import torchstls as ts
from benchmarks.timing import best_times
from torchstls.numerics.schur import schur_cholesky
from torchstls.solvers.gauss_newton.displacement import Displacement

TERMS = range(1, 6)


def kronecker(sizes: Sequence[int], rounds: int) -> None:
    def there_and_back(blur: nn.Module, x: Tensor) -> Tensor:
        return blur.adjoint(blur(x))

    print("AᵀAx in float32: KroneckerBlur's time over the FFT operator's, by the number of terms")
    print(
        f"{'image':>6}{'PSF':>5}  {'boundary':10}{'FFT, ms':>8}", *(f"{s:5}" for s in TERMS), " faster up to"
    )
    for size in sizes:
        for radius in (7.0, 14.5):
            psf, x = ts.psf.disk(radius), torch.rand(size, size)
            by_fft = {"zero": ts.ZeroBlur(psf), "reflexive": ts.ReflexiveBlur(psf, symmetric=False)}
            for boundary, blur in by_fft.items():
                blurs = [blur, *(ts.KroneckerBlur(psf, terms, boundary) for terms in TERMS)]
                fft, *sums = best_times([partial(there_and_back, each, x) for each in blurs], rounds)
                crossover = max((s for s, time in zip(TERMS, sums, strict=True) if time < fft), default=0)
                ratios = " ".join(f"{time / fft:5.2f}" for time in sums)
                print(f"{size:6}{len(psf):5}  {boundary:10}{1e3 * fft:8.2f} {ratios}{crossover:14}")


def toeplitz_system(unknowns: int) -> tuple[Tensor, tuple[Tensor, Tensor, Tensor]]:
    """MᵀM for M = [X A; I 0], where A is 2n×n and Toeplitz, and what `schur_cholesky` takes in its place."""
    n = unknowns // 4
    diagonals, x = torch.randn(3 * n - 1, dtype=torch.float64), torch.randn(n, dtype=torch.float64) / n**0.5
    shifts = nn.functional.pad(x.flip(0), (2 * n - 1, 2 * n - 1)).unfold(0, 3 * n - 1, 1).flip(0)
    top = torch.cat([shifts, diagonals.unfold(0, n, 1).flip(1)], 1)
    normal = top.T @ top
    normal.diagonal()[: len(diagonals)] += 1
    displacement = Displacement([(1, len(diagonals)), (1, n)], [0, 0], x.device)
    return normal, (*displacement.generators(lambda v: v @ normal, top[:1], top[-1:]), displacement.source)


def schur(sizes: Sequence[int], batch: int, rounds: int) -> None:
    """Each column has a fixed cost in Python, which hides the n² of one problem. A batch shares that cost."""
    print(f"Seconds to factorise MᵀM for Toeplitz problems, {batch} at a time, in float64")
    print(f"{'n':>6}{'Schur':>9}{'power':>7}{'dense':>9}{'power':>7}{'Schur/dense':>13}{'differ by':>11}")
    before = None
    for size in sizes:
        normal, (*generators, source) = toeplitz_system(size)
        gap = torch.dist(schur_cholesky(*generators, source).T, torch.linalg.cholesky(normal))
        gap /= normal.trace().sqrt()
        normal, *generators = (matrix.expand(batch, -1, -1) for matrix in (normal, *generators))
        calls = [partial(schur_cholesky, *generators, source), partial(torch.linalg.cholesky, normal)]
        n, ours, dense = now = (len(source), *best_times(calls, rounds, budget=60))
        powers = [f"{math.log(now[i] / before[i], n / before[0]):.2f}" if before else "" for i in (1, 2)]
        print(f"{n:6}{ours:9.3f}{powers[0]:>7}{dense:9.3f}{powers[1]:>7}{ours / dense:13.2f}{gap:11.0e}")
        before = now


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.structure", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use small sizes and few rounds")
    quick = parser.parse_args(arguments).quick
    torch.manual_seed(0)
    print(f"torch {torch.__version__} on the CPU, threads: {torch.get_num_threads()}\n")
    kronecker((256,) if quick else (256, 512, 1024), rounds=5 if quick else 20)
    print("\nA power is p in time ∝ nᵖ, since the row before. Dense Cholesky is given MᵀM for free.")
    schur((500, 1000) if quick else (1000, 2000, 4000, 8000), batch=1, rounds=2)
    print()
    schur((100, 200) if quick else (250, 500, 1000, 2000), batch=32, rounds=2)


if __name__ == "__main__":
    main()

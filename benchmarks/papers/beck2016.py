"""Beck, Sabach and Teboulle (2016): SPA, with one unknown for each distinct value of the PSF."""

from collections.abc import Callable
from functools import partial

from torch import Tensor, nn

import torchstls as ts
from benchmarks.papers.bench import Bench, Figures, error, gaussian, plus


def example_14(
    bench: Bench,
    *,
    size: int,
    width: int,
    psf_size: int,
    deviation: float,
    noise: float,
    psf_noise: float,
    weight: float,
    iterations: list[int],
    accelerated_iterations: int,
    rstln_iterations: int,
) -> Figures:
    """Relative errors of SPA and of RSTLN on a small cross, with an ℓ₁ penalty."""
    case = _Case(bench, plus(size, width), gaussian(deviation, psf_size), noise, psf_noise, weight, ts.L1())
    rstln = {f"RSTLN, {rstln_iterations} iterations": case.history(ts.GaussNewton, rstln_iterations)[-1][0]}
    return case.spa_figures(iterations, accelerated_iterations) | rstln


def example_15(
    bench: Bench,
    *,
    image: str,
    psf_size: int,
    deviation: float,
    noise: float,
    psf_noise: float,
    weight: float,
    iterations: list[int],
    accelerated_iterations: int,
) -> Figures:
    """Relative errors of SPA on a photograph, with anisotropic total variation."""
    psf, tv = gaussian(deviation, psf_size), ts.TV(isotropic=False, boundary="reflexive")
    case = _Case(bench, bench.image(image), psf, noise, psf_noise, weight, tv)
    return case.spa_figures(iterations, accelerated_iterations)


class _Case:
    """A periodic blur, known only up to noise on the coefficient of each of its structure matrices."""

    def __init__(
        self,
        bench: Bench,
        x: Tensor,
        psf: Tensor,
        noise: float,
        psf_noise: float,
        weight: float,
        regularizer: nn.Module,
    ) -> None:
        basis = ts.psf.equal_value_basis(psf)
        self.x, self.b = x, bench.noisy(ts.PeriodicBlur(psf)(x), noise)
        self.blur = ts.PeriodicBlur(psf + psf_noise * (bench.noise(len(basis), 1, 1) * basis).sum(0))
        self.model = {
            "weight": weight,
            "psf_weight": (noise / psf_noise) ** 2,
            "regularizer": regularizer,
            "basis": basis,
        }

    def history(self, solver: Callable[..., nn.Module], iterations: int) -> list[tuple[float, float]]:
        """The relative error and the objective after each iteration."""
        steps = []

        def record(solution: ts.Solution) -> None:
            steps.append((error(solution.image, self.x), solution.objective.item()))

        solver(**self.model, iterations=iterations, tol=0, callback=record)(self.b, self.blur)
        return steps

    def spa_figures(self, counts: list[int], most_accelerated: int) -> Figures:
        """The error after each count of iterations, and how many reach that objective with acceleration."""
        plain = self.history(ts.SPA, max(counts))
        figures = {"blurred": error(self.b, self.x)}
        figures |= {f"SPA, {count} iterations": plain[count - 1][0] for count in counts}
        fast = self.history(partial(ts.SPA, accelerated=True), most_accelerated)
        for count in counts:
            reached = (k for k, (_, objective) in enumerate(fast, 1) if objective <= plain[count - 1][1])
            figures[f"accelerated iterations to match {count}"] = next(reached, float("inf"))
        return figures

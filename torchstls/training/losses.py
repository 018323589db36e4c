"""Losses that need no sharp image.

Both judge a method by how well the blurred restoration A·x(b) predicts the data without their noise. Both
need its degrees of freedom, the trace of ∂(A·x)/∂b, which a second solve on randomly moved data estimates.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchstls._tensors import Scalar, check_weight, eps, per_problem, root, space, tiny, with_rank, working
from torchstls.operators.linear import is_built_in, ndim_of
from torchstls.solvers.solution import Solution

Method = Callable[[Tensor, nn.Module], Solution | Tensor]

_PROBE = 0.2
"""How far the data move, as a share of their noise. A far smaller move would cross none of the kinks of a
norm, and the gradient would miss what those add to the degrees of freedom."""


def sure_loss(
    solver: Method, b: Tensor, blur: nn.Module, noise: Scalar, *, generator: torch.Generator | None = None
) -> Tensor:
    """Stein's unbiased estimate of the mean square of A·x - (b without its noise), averaged over the batch.

    Args:
        solver: Anything that maps `(b, blur)` to a `Solution` or an image. It is called twice, so give an
            iterative solver `tol=0`, which makes both calls take the same steps.
        noise: The standard deviation of the white Gaussian noise in `b`, in all or for each problem.
        generator: The source of the random move, on the device of `b`.

    >>> solver, blur = ts.training.learn_positive(ts.Tikhonov(0.1)), ts.PeriodicBlur(ts.psf.gaussian(1.0))
    >>> sure_loss(solver, torch.rand(32, 32), blur, noise=0.05).backward()
    """
    check_weight("noise", noise, zero=False)
    fit = _Fit(solver, b, blur)
    deviation = per_problem("noise", noise, fit.residual, fit.ndim)
    return (fit.misfit + deviation**2 * (2 * fit.freedom(deviation, generator) - 1)).mean()


def gcv_loss(
    solver: Method, b: Tensor, blur: nn.Module, *, generator: torch.Generator | None = None
) -> Tensor:
    """Generalised cross-validation, mean((A·x - b)²) / (1 - degrees of freedom per pixel)², over the batch.

    It needs no noise level. The arguments are those of `sure_loss`.
    """
    fit = _Fit(solver, b, blur)
    unspent = 1 - fit.freedom(root(fit.misfit), generator)
    return (fit.misfit / (unspent**2 + eps(unspent))).mean()


class _Fit:
    """How a method fits the data. `misfit` and `freedom` are means over the pixels of each problem."""

    def __init__(self, solver: Method, b: Tensor, blur: nn.Module) -> None:
        data = working(b)
        self.solver, self.blur, self.ndim = solver, blur, ndim_of(blur, data)
        self.data = (
            data.expand(*blur.leading_axes(data), *data.shape[-self.ndim :]) if is_built_in(blur) else data
        )
        self.residual = self._residual(self.data)
        self.misfit = self._mean(self.residual**2)

    def freedom(self, noise: Tensor, generator: torch.Generator | None) -> Tensor:
        step = _PROBE * noise + eps(noise) ** 0.5 * root(self._mean(self.data**2)) + tiny(noise) ** 0.5
        signs = 2 * self.residual.new_empty(self.residual.shape).bernoulli_(generator=generator) - 1
        moved = self._residual(self.data + (step * signs).reshape(self.data.shape))
        return 1 + self._mean(signs * (moved - self.residual)) / step

    def _residual(self, data: Tensor) -> Tensor:
        result = self.solver(data, self.blur)
        image = result.image if isinstance(result, Solution) else result
        return with_rank(self.blur(working(image)) - data, self.ndim + 2)

    def _mean(self, x: Tensor) -> Tensor:
        return with_rank(x, self.ndim + 2).mean(space(self.ndim + 1), keepdim=True)

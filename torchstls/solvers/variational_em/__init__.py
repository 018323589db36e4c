"""Total least squares with the image integrated out (after Levin, Weiss, Durand and Freeman, 2011).

Solving for the image and the PSF together drifts toward "no blur". Here the image's gradients have a sparse
prior, and the PSF's step is the total least squares one with their posterior variance added to its diagonal.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchstls._tensors import (
    Scalar,
    check_count,
    check_weight,
    no_autocast,
    register,
    remember_placement,
    root,
    space,
    tiny,
)
from torchstls.noise import NoiseModel
from torchstls.operators.convolution import ConvolutionPlan
from torchstls.psf.cleanup.denoising import significant
from torchstls.psf.cleanup.noise import tap_noise, with_correlation
from torchstls.psf.smoothing import smooth
from torchstls.regularizers.norms import TV
from torchstls.solvers.admm import TV_PENALTY, image_steps, tv_weight
from torchstls.solvers.core.call import Call, Terms
from torchstls.solvers.core.levels import Levels, levels
from torchstls.solvers.core.problem import Problem
from torchstls.solvers.solution import Solution
from torchstls.solvers.variational_em.steps import GradientPosterior, TapPrior
from torchstls.transforms.inpainting import inpaint

_SLACK = 0.15
"""Extra noise variance, per unit of the blurred gradients' own. It lets edges sharpen past a wrong PSF."""
_SPARSITY = 1.25
"""Above 1, weak gradients die out."""
_VARIANCE_SHARE = 0.45
"""The share of the posterior variance to count. The whole of it, from a diagonal, leaves the PSF too wide."""
_TEMPER = 0.1
"""The power of the likelihood, since gradients are far from independent."""
_WARM_UP = 2
"""The rounds in which the gradients become sparse before the PSF first moves."""
_IMAGE_STEPS = 30
"""Of total variation, for the image that comes with the PSF."""


class VariationalEM(nn.Module):
    """Correct a PSF tap by tap from the image, and restore with it by total variation. It needs no weights.

    Each tap may move by about its error, so an exact PSF keeps its shape. The result is non-negative and is
    scaled to sum 1. The noise model sets only the noise's level, which by default is estimated.

    Args:
        iterations: The rounds of expectation and maximisation.
        psf_noise: The deviation of the noise on each tap. By default it is measured where the PSF is dark.
        psf_error: How wrong the taps may be besides, as a share of the light about each: 0.3 for a guess.

    >>> true = ts.psf.motion(9.0, 30.0, 15)
    >>> b = ts.ValidBlur(true)(torch.rand(20, 20).kron(torch.ones(4, 4)))
    >>> noisy = true + 0.01 * torch.randn(15, 15)
    >>> bool((VariationalEM()(b, ts.ValidBlur(noisy)).psf - true).norm() < (noisy - true).norm() / 3)
    True
    """

    psf_noise: Scalar | None
    psf_error: Scalar

    def __init__(
        self, iterations: int = 10, *, psf_noise: Scalar | None = None, psf_error: Scalar = 0.0
    ) -> None:
        super().__init__()
        self.iterations = check_count("iterations", iterations)
        register(self, "psf_noise", None if psf_noise is None else check_weight("psf_noise", psf_noise))
        register(self, "psf_error", check_weight("psf_error", psf_error))
        remember_placement(self)

    def forward(
        self, b: Tensor, blur: nn.Module, *, noise: NoiseModel | None = None, mask: Tensor | None = None
    ) -> Solution:
        call = Call(b, blur, Terms(1.0, 1.0, noise, mask))
        with no_autocast(call.data):
            (problem,) = call.problems(TV(), splits=False, diagonal=False)
            if not isinstance(problem.plan, ConvolutionPlan):
                raise ValueError("VariationalEM needs a convolution; for a Matrix use SPA or GaussNewton")
            return call.present(self._solve(problem, noise is not None))

    def _solve(self, problem: Problem, noise_is_known: bool) -> Solution:
        plan, ndim, seen, precision = (
            problem.plan,
            problem.ndim,
            problem.fidelity.valid,
            problem.fidelity.precision,
        )
        lead = (*problem.data.shape[: -ndim - 1], 1 if problem.shares_psf else problem.data.shape[-ndim - 1])
        seen = None if seen is None else (seen > 0).expand_as(problem.data)
        data = inpaint(problem.data, seen, ndim)

        def by_psf(x: Tensor) -> Tensor:
            """(PSFs, the channels that share one, *space)."""
            return x.reshape(math.prod(lead), -1, *x.shape[-ndim:])

        given = plan.taps.expand(*lead, *plan.tap_shape).reshape(-1, *plan.tap_shape)
        start, variance = self._belief(given, lead)
        found = levels(by_psf(data), start[:, None], ndim)
        found = Levels(*(root(level.square().mean(1, keepdim=True)) for level in found))
        if noise_is_known and precision is not None:
            found = found._replace(noise=by_psf(precision.rsqrt().expand(*lead, *[1] * ndim)))
        corrected = correct_taps(
            by_psf(data), None if seen is None else by_psf(seen), start, variance, found, self.iterations
        )

        level = problem.mean((found.noise / found.contrast).view(*lead, *[1] * ndim)).clamp_min(1e-3)
        contrast, weight = problem.mean(found.contrast.view(*lead, *[1] * ndim)), tv_weight(level)
        plan = plan.with_taps(corrected.view(*lead, *plan.tap_shape))
        trusted = replace(
            problem, plan=plan, weight=weight * contrast, psf_weight=None, initial=plan.guess(data)
        )
        x = image_steps(trusted, TV_PENALTY * weight, _IMAGE_STEPS).contiguous()
        objective = trusted.objective(problem.fidelity.value(plan.apply(x)), x)
        count, done = problem.each(self.iterations, torch.long), problem.each(True, torch.bool)
        return problem.solution(x, plan.taps, objective, count, done, trusted.weight)

    def _belief(self, given: Tensor, lead: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """The mean and the variance of each tap of PSFs (N, *size), before the image is seen."""
        ndim = given.ndim - 1

        def each(value: Scalar) -> Tensor:
            return (
                torch.as_tensor(value, device=given.device)
                .to(given)
                .expand(lead[:-1])[..., None]
                .expand(lead)
                .reshape(-1, *[1] * ndim)
            )

        if self.psf_noise is None:
            noise, has_lobes = tap_noise(given)
            noise = with_correlation(given, noise) * ~has_lobes
        else:
            noise = each(self.psf_noise)
        light = torch.where(noise > 0, significant(given, noise.clamp_min(tiny(given) ** 0.5)), given)
        flux = light.sum(space(ndim), keepdim=True).clamp_min(tiny(given))
        return light / flux, tap_variance(light / flux, noise / flux, each(self.psf_error))


def tap_variance(psf: Tensor, noise: Tensor, error: Tensor) -> Tensor:
    """The variance of each tap of denoised PSFs (N, *size), given their `noise` and relative `error`.

    Denoising leaves half the noise's variance where there is light, and a tenth elsewhere. Far from all light
    there is almost none, since stray taps there do the most harm.
    """
    ndim = psf.ndim - 1
    light, peak = smooth(psf, 0.8, ndim), psf.amax(space(ndim), keepdim=True)

    def stands_above(level: Tensor) -> Tensor:
        return light**2 / (light**2 + level**2 + tiny(psf))

    variance = noise**2 * (0.4 * stands_above(noise) + 0.1) + (error * (light + peak / 15)) ** 2
    return variance * (stands_above(peak / 100) + 1e-4)


def correct_taps(
    data: Tensor, seen: Tensor | None, psf: Tensor, variance: Tensor, found: Levels, rounds: int = 10
) -> Tensor:
    """The likeliest PSFs for `data` (N, views, *space), if the taps of `psf` (N, *size) have `variance`."""
    axes, given, variance = space(psf.ndim - 1), psf[:, None], variance[:, None]
    slopes = GradientPosterior(data / found.contrast, seen, given)
    slopes.mean = slopes.values.roll([k // 2 for k in psf.shape[1:]], axes)
    noise = 2 * (found.noise / found.contrast) ** 2 + _SLACK * given.square().sum(axes, keepdim=True)
    prior = TapPrior(given, noise / (_TEMPER * variance + tiny(variance) ** 0.5))
    for count in range(rounds):
        ridge = _VARIANCE_SHARE * slopes.expect(noise, _SPARSITY)
        if count >= min(_WARM_UP, rounds - 1):
            slopes.take(slopes.maximise(ridge, prior=prior))
    return torch.where(variance.amax(axes, keepdim=True) > 0, slopes.plan.taps, given)[:, 0]

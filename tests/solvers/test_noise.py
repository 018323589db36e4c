"""Solvers under each noise model, against CVXPY, SciPy and finite differences."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import optimize
from torch import nn
from torch.testing import assert_close

import torchstls as ts
from tests.gradients.cases import MODES, number, outputs
from tests.gradients.differences import check_each
from tests.reference import blur_matrix, differences, peaked, rand, small_problem
from torchstls.noise import Clipped, Correlated, Gaussian, NoiseModel, Poisson, Robust

SOLVERS = {
    "ADMM": lambda weight, **o: ts.ADMM(weight, **{"iterations": 3000, "tol": 1e-6, **o}),
    "SFISTA": lambda weight, **o: ts.SFISTA(
        weight, **{"restart": True, "iterations": 1000, "tol": 1e-6, **o}
    ),
}
NAMES = ["Gaussian", "Poisson", "Correlated", "Robust", "Clipped"]


class Hyperbolic(NoiseModel):
    def loss(self, y, b):
        return 4 * ((1 + (y - b).square() / 0.04).sqrt() - 1)


class ByValue(nn.Module):
    def value(self, y, b):
        return Hyperbolic().loss(y, b).flatten(1).sum(1)


def model(name, b, seen):
    """A noise model, and its D at a CVXPY prediction of the pixels that are `seen`."""
    data, sigma = b.flatten().numpy()[seen], 0.05 + 0.2 * rand(*b.shape)
    kernel = 0.1 * peaked(*[2] * b.ndim)
    k = blur_matrix("periodic", kernel, b.shape)
    whiten = np.linalg.inv(np.linalg.cholesky((k @ k.T)[seen][:, seen]))

    def hyperbolic(y):
        return 4 * cp.sum(cp.norm(cp.vstack([np.ones(len(data)), (y - data) / 0.2]), axis=0) - 1)

    def clipped(y):
        return (cp.sum_squares((y - data)[data < 0.5]) + cp.sum_squares(cp.pos(0.5 - y[data >= 0.5]))) / 0.02

    return {
        "Gaussian": (
            Gaussian(sigma),
            lambda y: cp.sum_squares((y - data) / sigma.flatten().numpy()[seen]) / 2,
        ),
        "Poisson": (Poisson(0.02, -0.1, 0.04), lambda y: cp.sum(cp.kl_div(50 * data + 9, 50 * y + 9))),
        "Correlated": (Correlated(kernel), lambda y: cp.sum_squares(whiten @ (y - data)) / 2),
        "Robust": (Robust(Gaussian(0.1)), hyperbolic),
        "Clipped": (Clipped(Gaussian(0.1), 0.5), clipped),
        "own": (Hyperbolic(), hyperbolic),
        "by value": (ByValue(), hyperbolic),
    }[name]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("name", "kind", "shape", "masked"),
    [(name, "valid", (7, 6), False) for name in [*NAMES, "own", "by value"]]
    + [(name, "periodic", (12,), True) for name in [*NAMES, "own", "by value"]]
    + [(name, "reflexive", (3, 3, 3), True) for name in NAMES],
)
def test_the_minimiser_is_that_of_cvxpy(solver, name, kind, shape, masked):
    blur, b, matrix, kind = small_problem(kind, shape, (3,) * len(shape), noise=0.05)
    mask = (rand(*b.shape) < 0.2) & masked
    seen, x = ~mask.flatten().numpy(), cp.Variable(math.prod(shape))
    noise, cost = model(name, b, seen)
    roughness = cp.norm1(np.vstack(differences(kind, shape)) @ x)
    problem = cp.Problem(cp.Minimize(cost(matrix[seen] @ x) + 0.5 * roughness), [x >= 0.1, x <= 0.8])
    problem.solve(cp.CLARABEL)

    method = SOLVERS[solver](0.5, regularizer=ts.TV(False), bounds=(0.1, 0.8))
    solution = method(b.masked_fill(mask, torch.nan), blur, noise=noise, mask=mask if masked else None)
    x.value = solution.image.flatten().numpy()
    assert problem.objective.value == pytest.approx(problem.solution.opt_val, rel=2e-4)
    assert solution.objective.item() == pytest.approx(problem.objective.value)
    assert (solution.converged.item(), solution.weight.item()) == (True, pytest.approx(0.5))


@pytest.mark.parametrize("solver", SOLVERS)
def test_photon_counts_that_are_mostly_zero(solver):
    blur, _, matrix, _ = small_problem("periodic", (30,), (5,))
    counts, x = torch.poisson(blur(40.0 * (rand(30) < 0.15).double()).relu()), cp.Variable(30, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(counts.numpy(), matrix @ x)) + 0.1 * cp.sum(x)))
    problem.solve(cp.CLARABEL)
    solution = SOLVERS[solver](0.1, regularizer=ts.L1(), bounds=(0, None))(counts, blur, noise=Poisson())
    assert_close(solution.image.numpy(), x.value, atol=0.02, rtol=0)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "kind", [ts.ADMM, lambda *a, **o: ts.SPA(*a, accelerated=True, **o)], ids=["ADMM", "SPA"]
)
def test_a_corrected_psf_is_the_minimiser_of_scipy(name, kind):
    blur, b, _, _ = small_problem("zero", (14,), (3,), noise=0.05)
    noise, given = model(name, b, np.ones(14, bool))[0], blur.psf + 0.05 * torch.randn(3)

    def objective(values):
        x, e = torch.tensor(values).split([14, 3])
        y = torch.tensor(np.convolve(x, given + e, "same"))
        return (noise.value(y, b, ndim=1) + 500 * e.square().sum() + 2 * x.square().sum()).item()

    expected = optimize.minimize(objective, np.concatenate([b, np.zeros(3)]), tol=1e-6).x
    solver = kind(4.0, 1000.0, regularizer=ts.Quadratic(), iterations=2000, tol=1e-7)
    solution = solver(b, ts.ZeroBlur(given, ndim=1), noise=noise)
    assert_close(torch.cat([solution.image, solution.psf - given]).numpy(), expected, atol=2e-4, rtol=0)
    assert np.abs(expected[14:]).max() > 5e-3


LEARNED = {
    "Gaussian": lambda own: Gaussian(own * torch.linspace(0.3, 1, 4)),
    "Poisson": lambda own: Poisson(own / 10, -own, own / 3),
    "Correlated": lambda own: Correlated(torch.stack([own, own**2, 0.1 * own], 1)),
    "Robust": lambda own: Robust(Gaussian(0.1), own),
    "Clipped": lambda own: Clipped(Gaussian(0.2), 2 * own),
    "own": lambda own: Robust(Hyperbolic(), 3 * own),
}


@pytest.mark.filterwarnings("error::torchstls.ConvergenceWarning")
@pytest.mark.parametrize("name", LEARNED)
@pytest.mark.parametrize("mode", ["checkpoint", "implicit"])
@pytest.mark.parametrize("family", ["ADMM", "SFISTA", "ADMM+psf"])
def test_gradients(name, mode, family):
    mask = torch.eye(5, 4) > 0

    def solve(b, psf, weight, own):
        options = {"regularizer": ts.Quadratic("gradient"), **MODES[mode]}
        solver = SOLVERS[family.removesuffix("+psf")](weight, **options)
        trust = {"psf_weight": 500.0} if family.endswith("+psf") else {}
        return outputs(solver(b, ts.PeriodicBlur(psf), noise=LEARNED[name](own), mask=mask, **trust))

    inputs = {
        "b": rand(1, 1, 5, 4),
        "psf": peaked(3, 3)[None, None],
        "weight": number(3.0),
        "own": number(0.3),
    }
    check_each(solve, inputs, **({"step": 1e-4, "tol": 2e-3} if mode == "implicit" else {}))


@pytest.mark.parametrize(
    "make",
    [
        lambda s: ts.Tikhonov(0.1 * s),
        lambda s: ts.RSTLS(0.1 * s, 2 * s),
        lambda s: ts.CSTLS(2.0, 2 * s),
        lambda s: ts.GaussNewton(0.1 * s, 20 * s),
        lambda s: ts.ADMM(0.01 * s, 20 * s, penalty=0.1 * s, iterations=3),
        lambda s: ts.SFISTA(0.1 * s, iterations=3),
    ],
)
def test_one_sigma_only_scales_the_objective(make):
    blur, b, _, _ = small_problem("periodic")
    plain, scaled = make(1)(b, blur), make(25)(b, blur, noise=Gaussian(0.2))
    assert_close(
        (scaled.image, scaled.objective, scaled.weight),
        (plain.image, 25 * plain.objective, 25 * plain.weight),
    )


@pytest.mark.parametrize("wrap", [lambda model: model, Robust])
def test_an_infinite_sigma_is_a_mask(wrap):
    blur, b, _, _ = small_problem("zero")
    mask, solver = rand(6, 5) < 0.3, ts.ADMM(0.1, iterations=10)
    sigma = torch.where(mask, torch.inf, 0.25)
    hidden = solver(b.masked_fill(mask, torch.nan), blur, noise=wrap(Gaussian(sigma)))
    assert_close(hidden.image, solver(b, blur, noise=wrap(Gaussian(0.25)), mask=mask).image)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", ["Poisson", "Correlated", "Robust", "own"])
def test_no_result_depends_on_a_batch_mate_or_on_the_gradient_mode(solver, name):
    blur, b, _, _ = small_problem("valid")
    noise, method = model(name, b, np.ones(b.numel(), bool))[0], SOLVERS[solver](0.5, iterations=8)
    with torch.inference_mode():
        together = method(torch.stack([b, 30 * b])[:, None], blur, noise=noise)
    assert_close(together.image[0, 0], method(b, blur, noise=noise).image)


@pytest.mark.parametrize("solver", [ts.Tikhonov(0.1), ts.CSTLS(1.0), ts.GaussNewton(0.1)])
@pytest.mark.parametrize("noise", [Robust(Poisson()), Gaussian(torch.ones(6, 5))])
def test_a_solver_that_cannot_take_a_model_names_one_that_can(solver, noise):
    blur, b, _, _ = small_problem("periodic")
    with pytest.raises(ValueError, match="use ADMM"):
        solver(b, blur, noise=noise)

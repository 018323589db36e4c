"""With the PSF trusted, every iterative solver finds what CVXPY finds."""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
from torch import nn
from torch.testing import assert_close

import torchstls as ts
from tests.reference import BLURS, blur_matrix, differences, rand, small_problem

WEIGHT = 0.02
SOLVERS = {
    "ADMM": lambda **options: ts.ADMM(WEIGHT, iterations=3000, tol=1e-6, **options),
    "SFISTA": lambda **options: ts.SFISTA(WEIGHT, restart=True, iterations=1000, tol=1e-7, **options),
    "SPA": lambda **options: ts.SPA(WEIGHT, math.inf, accelerated=True, iterations=1000, tol=1e-7, **options),
    "GaussNewton": lambda **options: ts.GaussNewton(WEIGHT, math.inf, tol=1e-6, **options),
}


class SoftThreshold(nn.Module):
    def prox(self, x, step):
        return x - x.clamp(-step, step)


def model(name, kind, shape):
    """A regularizer and bounds, and the same as a CVXPY cost and constraints."""
    d = differences(kind, shape)
    gradient, x = np.vstack(d), cp.Variable(math.prod(shape))
    tv = cp.sum(cp.norm(cp.vstack([m @ x for m in d]), axis=0))
    wrapped = np.vstack(differences("periodic", shape))
    return x, *{
        "tv": (ts.TV(), None, tv, []),
        "boxed tv": (ts.TV(False), (0.2, 0.7), cp.norm1(gradient @ x), [x >= 0.2, x <= 0.7]),
        "periodic tv": (ts.TV(False, boundary="periodic"), None, cp.norm1(wrapped @ x), []),
        "l1": (ts.L1(), (0.1, None), cp.norm1(x), [x >= 0.1]),
        "quadratic": (ts.Quadratic("gradient"), None, cp.sum_squares(gradient @ x) / 2, []),
        "ball": (ts.NormBall(2, 1.5, "gradient"), None, 0, [cp.norm(gradient @ x) <= 1.5]),
        "own": (SoftThreshold(), None, cp.norm1(x), []),
    }[name]


def check(solver, name, blur, b, matrix, kind, shape, **call):
    x, regularizer, bounds, cost, constraints = model(name, kind, shape)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(matrix @ x - b.flatten().numpy()) / 2 + WEIGHT * cost), constraints
    )
    problem.solve(cp.CLARABEL)
    solution = SOLVERS[solver](regularizer=regularizer, bounds=bounds)(b, blur, **call)
    x.value = solution.image.flatten().numpy()
    assert problem.objective.value == pytest.approx(problem.solution.opt_val, rel=2e-4, abs=1e-7)
    assert all(constraint.violation().max() < 1e-3 for constraint in constraints)
    if name != "own":
        assert solution.objective.item() == pytest.approx(problem.objective.value)


@pytest.mark.parametrize("kind", [*BLURS, "symmetric"])
@pytest.mark.parametrize("name", ["tv", "boxed tv", "periodic tv", "l1", "quadratic", "ball", "own"])
def test_admm(kind, name):
    check("ADMM", name, *small_problem(kind), (6, 5))


@pytest.mark.parametrize("solver", ["SFISTA", "SPA", "GaussNewton"])
@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("periodic", "tv"),
        ("reflexive", "boxed tv"),
        ("zero", "ball"),
        ("valid", "quadratic"),
        ("full", "own"),
        ("symmetric", "l1"),
    ],
)
def test_proximal_gradient_methods(solver, kind, name):
    check(solver, name, *small_problem(kind), (6, 5))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("shape", "size"), [((12,), (4,)), ((3, 4, 3), (3, 2, 3))])
def test_signals_and_stacks(solver, shape, size):
    check(solver, "tv", *small_problem("zero", shape, size), shape)


@pytest.mark.parametrize("solver", SOLVERS)
def test_kronecker_and_toeplitz_operators(solver):
    blur = ts.KroneckerBlur(rand(3, 3) / 4, terms=1)
    check(solver, "quadratic", blur, rand(5, 4), blur.dense((5, 4)).numpy(), "reflexive", (5, 4))
    column, row = rand(9), rand(6)
    check(
        solver, "l1", ts.Toeplitz(column, row), rand(9), scipy.linalg.toeplitz(column, row), "reflexive", (6,)
    )


@pytest.mark.parametrize("solver", ["ADMM", "SFISTA", "SPA"])
@pytest.mark.parametrize("kind", ["periodic", "symmetric", "valid"])
def test_masked_pixels_do_not_count(solver, kind):
    blur, b, matrix, kind = small_problem(kind)
    mask = rand(*b.shape) < 0.3
    check(solver, "tv", blur, b * ~mask, matrix * ~mask.view(-1, 1).numpy(), kind, (6, 5), mask=mask)


@pytest.mark.parametrize("kind", ["periodic", "valid", "zero"])
@pytest.mark.parametrize(("light", "gain"), [(1e4, 1.0), (1e-3, 1.0), (1.0, 1e3), (255.0, 1e-2)])
def test_admm_takes_the_same_steps_at_any_scale(kind, light, gain):
    blur, b, _, _ = small_problem(kind)
    expected = ts.ADMM(WEIGHT, iterations=10, tol=0)(b, blur).image * light / gain
    scaled = ts.ADMM(WEIGHT * light * gain, iterations=10, tol=0)(b * light, BLURS[kind](blur.psf * gain))
    assert_close(scaled.image, expected)


@pytest.mark.parametrize("boundary", ["zero", "reflexive"])
def test_theorem_3_2_sfista_has_the_iterates_of_fista(boundary):
    blur, b, iterates = ts.KroneckerBlur(rand(5, 5) / 12, 2, boundary), rand(7, 6), []
    ts.SFISTA(0.01, iterations=20, tol=0, callback=lambda s: iterates.append(s.image.flatten().numpy()))(
        b, blur
    )
    columns, rows = blur.factors(b.shape)
    a = sum(
        np.kron(blur_matrix(boundary, h, (7,)), blur_matrix(boundary, k, (6,)))
        for h, k in zip(columns, rows, strict=True)
    )
    lipschitz, x, y, t = np.linalg.norm(a, 2) ** 2, np.zeros(42), np.zeros(42), 1
    assert len(iterates) == 20
    for iterate in iterates:
        previous, x = x, (lipschitz * y - a.T @ (a @ y - b.flatten().numpy())) / (lipschitz + 0.01)
        before, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2
        y = x + (before - 1) / t * (x - previous)
        assert_close(iterate, x)

"""With a correction to the PSF, the solvers reach the minimum that SciPy reaches."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import torch
from scipy import optimize
from torch.testing import assert_close

import torchstls as ts
from tests.reference import BLURS, convolve, differences, matrix_of, peaked, rand, small_problem
from torchstls.solvers.core import correction

WEIGHT, PSF_WEIGHT, GRADIENT = 0.05, 3.0, ts.Quadratic("gradient")
SOLVERS = {
    "ADMM": lambda **o: ts.ADMM(WEIGHT, PSF_WEIGHT, regularizer=GRADIENT, iterations=2000, tol=1e-6, **o),
    "SPA": lambda **o: ts.SPA(
        WEIGHT, PSF_WEIGHT, regularizer=GRADIENT, accelerated=True, iterations=2000, tol=1e-6, **o
    ),
    "cg": lambda: ts.GaussNewton(WEIGHT, PSF_WEIGHT, regularizer=GRADIENT, iterations=100, tol=1e-7),
    "schur": lambda: ts.GaussNewton(
        WEIGHT, PSF_WEIGHT, regularizer=GRADIENT, iterations=100, tol=1e-7, linear_solver="schur"
    ),
}


def check(solution, forward, psf, b, d, basis=None):
    """Start SciPy at the solution: it must find the same objective there, and nothing lower."""
    basis = np.eye(psf.numel()) if basis is None else basis.flatten(1).numpy()

    def residuals(z):
        e, x = z[: len(basis)], z[len(basis) :]
        misfit = (
            forward(x.reshape(solution.image.shape), psf.numpy() + (e @ basis).reshape(psf.shape)) - b.numpy()
        )
        return np.concatenate(
            [misfit.ravel(), PSF_WEIGHT**0.5 * e, WEIGHT**0.5 * (x.reshape(-1, d.shape[1]) @ d.T).ravel()]
        )

    e = np.linalg.lstsq(basis.T, (solution.psf - psf).flatten().numpy())[0]
    start = np.concatenate([e, solution.image.flatten().numpy()])
    assert solution.converged
    assert solution.objective.item() == pytest.approx(np.sum(residuals(start) ** 2) / 2)
    assert solution.objective.item() == pytest.approx(optimize.least_squares(residuals, start).cost, rel=1e-5)


@pytest.mark.parametrize(
    ("solver", "kind"),
    [
        (s, k)
        for s in SOLVERS
        for k in [*BLURS, "symmetric"]
        if s != "schur" or k not in ("reflexive", "antireflexive", "symmetric")
    ],
)
def test_every_boundary(solver, kind):
    blur, b, _, kind = small_problem(kind, (5, 4), (3, 3))
    d = np.vstack(differences(kind, (5, 4)))
    check(SOLVERS[solver]()(b, blur), lambda x, k: convolve(kind, x, k), blur.psf, b, d)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("shape", "size"), [((7,), (3,)), ((3, 2, 3), (2, 2, 2))])
@pytest.mark.parametrize("own_psfs", [False, True])
def test_channels_share_a_correction_if_they_share_a_psf(solver, shape, size, own_psfs):
    psf, b = torch.stack([peaked(*size), peaked(*size)]) if own_psfs else peaked(*size), rand(2, *shape)

    def forward(x, k):
        return np.stack([convolve("zero", x[c], k[c] if own_psfs else k) for c in range(2)])

    solution = SOLVERS[solver]()(b, ts.ZeroBlur(psf, ndim=len(shape)))
    check(solution, forward, psf, b, np.vstack(differences("zero", shape)))


@pytest.mark.parametrize("solver", SOLVERS)
def test_toeplitz(solver):
    column, row, b = rand(8), rand(4), rand(8)
    diagonals = torch.cat([row[1:].flip(0), column])
    solution = SOLVERS[solver]()(b, ts.Toeplitz(column, row))
    d = differences("reflexive", (4,))[0]
    check(solution, lambda x, t: scipy.linalg.toeplitz(t[3:], t[3::-1]) @ x, diagonals, b, d)


@pytest.mark.parametrize("count", [None, 3, 40])
def test_spa_with_structure_matrices(count):
    matrix, b, basis = rand(9, 5), rand(9), count and torch.randn(count, 9, 5).double() / 9
    solution = SOLVERS["SPA"](basis=basis)(b, ts.Matrix(matrix))
    check(solution, lambda x, a: a @ x, matrix, b, differences("reflexive", (5,))[0], basis)


@pytest.mark.parametrize("kind", ["periodic", "zero", "valid"])
def test_admm_with_a_correction_that_spans_the_image(kind):
    blur, b, _, _ = small_problem(kind, (7,), (3,))
    psf = torch.nn.functional.pad(blur.psf, (2, 2))

    def forward(x, k):
        return convolve(kind, x, k) if kind != "valid" else convolve("zero", x, k)[1:-1]

    check(SOLVERS["ADMM"](support="image")(b, blur), forward, psf, b, differences(kind, (7,))[0])


def test_many_taps_need_no_dense_matrix(monkeypatch):
    monkeypatch.setattr(correction, "_MOST_DENSE", 0)
    blur, b, _, _ = small_problem("zero", (5, 4))
    d = np.vstack(differences("zero", (5, 4)))
    check(SOLVERS["ADMM"]()(b, blur), lambda x, k: convolve("zero", x, k), blur.psf, b, d)


def test_admm_keeps_the_psf_on_the_simplex():
    blur, b, _, _ = small_problem("periodic", (8, 8))
    psf = blur.psf + 0.1 * torch.randn(3, 3)
    solution = ts.ADMM(0.02, 0.5, simplex=True, iterations=1000, tol=1e-7)(b, ts.PeriodicBlur(psf))
    shifts, k = (
        matrix_of(lambda k: convolve("periodic", solution.image, k), (3, 3)),
        cp.Variable(9, nonneg=True),
    )
    cost = cp.sum_squares(shifts @ k - b.flatten().numpy()) + 0.5 * cp.sum_squares(k - psf.flatten().numpy())
    cp.Problem(cp.Minimize(cost), [cp.sum(k) == 1]).solve(cp.CLARABEL)
    assert_close(solution.psf.flatten().numpy(), k.value, atol=1e-4, rtol=0)
    assert solution.psf.min() == 0


@pytest.mark.parametrize("kind", ["periodic", "reflexive", "valid"])
@pytest.mark.parametrize(
    "solver",
    [
        lambda **o: ts.SPA(0.3, 0.1, iterations=40, **o),
        lambda **o: ts.SPA(0.02, 0.1, accelerated=True, bounds=(0, 0.8), iterations=40, **o),
        lambda **o: ts.GaussNewton(1e-4, 1e-3, iterations=8, **o),
        lambda **o: ts.GaussNewton(0.02, 0.01, regularizer=ts.L1(), iterations=5, **o),
    ],
)
def test_the_objective_never_rises(kind, solver):
    values, psf = [], rand(3, 3) * torch.tensor([1.0, 0.1, 0.0])
    solver(tol=0, callback=lambda s: values.append(s.objective))(rand(4, 1, 7, 7), BLURS[kind](psf))
    values = torch.stack(values)
    assert (values[1:] <= values[:-1] * (1 + 1e-14)).all()
    assert (values[-1] < values[0]).all()


@pytest.mark.parametrize("linear_solver", ["cg", "schur"])
def test_gauss_newton_without_regularisation(linear_solver):
    column, row, x = torch.randn(20).double(), torch.randn(5).double(), rand(5)
    b = ts.Toeplitz(column, row)(x) + 0.05 * torch.randn(20)
    diagonals = torch.cat([row[1:].flip(0), column]).numpy()

    def residuals(z):
        t = diagonals + z[:24]
        return np.concatenate([scipy.linalg.toeplitz(t[4:], t[4::-1]) @ z[24:] - b.numpy(), z[:24]])

    expected = optimize.least_squares(residuals, np.concatenate([np.zeros(24), x]), xtol=1e-14, ftol=1e-14).x[
        24:
    ]
    solution = ts.GaussNewton(0.0, linear_solver=linear_solver, tol=1e-10)(b, ts.Toeplitz(column, row))
    assert_close(solution.image.numpy(), expected, atol=1e-7, rtol=0)


@pytest.mark.parametrize(
    ("solver", "operator", "remedy"),
    [
        (ts.ADMM(0.1, 1.0, support="image"), ts.Matrix(torch.eye(4)), '"psf"'),
        (ts.GaussNewton(0.1, linear_solver="schur"), ts.Matrix(torch.eye(4)), '"cg"'),
        (ts.GaussNewton(0.1, linear_solver="schur"), ts.ReflexiveBlur(torch.ones(3), ndim=1), '"cg"'),
        (
            ts.GaussNewton(0.1, linear_solver="schur", regularizer=ts.L1()),
            ts.ZeroBlur(torch.ones(3), ndim=1),
            '"cg"',
        ),
    ],
)
def test_a_refusal_names_what_fits(solver, operator, remedy):
    with pytest.raises(ValueError, match=remedy):
        solver(torch.ones(4), operator)


@pytest.mark.parametrize(("simplex", "noise"), [(False, None), (True, None), (False, 0.5 + rand(24))])
def test_with_psf_variation_the_psf_is_the_best_for_its_image(simplex, noise):
    given, x = rand(5) / 2.5, rand(6).repeat_interleave(4)
    b, sigma = ts.PeriodicBlur(peaked(5), ndim=1)(x), torch.ones(24) if noise is None else noise
    solver = ts.ADMM(0.02, 2.0, psf_variation=0.05, simplex=simplex, iterations=600, tol=1e-7)
    found = solver(
        b, ts.PeriodicBlur(given, ndim=1), noise=noise if noise is None else ts.noise.Gaussian(noise)
    )
    psf, shifts = cp.Variable(5), matrix_of(lambda taps: convolve("periodic", found.image, taps), (5,))
    cost = cp.sum_squares((shifts @ psf - b.numpy()) / sigma.numpy()) / 2 + cp.sum_squares(
        psf - given.numpy()
    )
    least = cp.Problem(cp.Minimize(cost + 0.05 * cp.tv(psf)), [psf >= 0, cp.sum(psf) == 1] * simplex).solve()
    assert found.psf.flatten().numpy() == pytest.approx(psf.value, abs=1e-3)
    roughness = (found.image - found.image.roll(1)).abs().sum()
    assert found.objective.item() == pytest.approx(least + 0.02 * roughness.item(), rel=1e-3)

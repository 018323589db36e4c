"""What only GaussNewton has: its preconditioner, its singular systems, and a basis as in RSTLN."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchstls as ts
from tests.reference import BLURS, blur_matrix, differences, rand, small_problem


@pytest.mark.parametrize("kind", BLURS)
def test_one_step_of_conjugate_gradients_solves_a_trusted_problem(kind):
    """The condition number is in the thousands, so 50 inner steps need a preconditioner that fits."""
    psf, shape, weight = ts.psf.gaussian(1.5, 9).double(), (24, 24), 1e-3
    blur, a, d = BLURS[kind](psf), blur_matrix(kind, psf, shape), np.vstack(differences(kind, shape))
    b = blur(rand(*shape))
    x = np.linalg.solve(a.T @ a + weight * d.T @ d, a.T @ b.flatten().numpy())
    least = (np.sum((a @ x - b.flatten().numpy()) ** 2) + weight * np.sum((d @ x) ** 2)) / 2
    steps = 8 if kind == "antireflexive" else 1  # No unitary transform fits that.
    solver = ts.GaussNewton(weight, math.inf, regularizer=ts.Quadratic("gradient"), iterations=steps)
    assert solver(b, blur).objective.item() == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("linear_solver", ["cg", "schur"])
def test_more_unknowns_than_data_and_no_regularisation(linear_solver):
    blur = ts.ValidBlur(torch.nn.functional.pad(rand(2, 2) + torch.eye(2), (1, 0, 1, 0)))
    b = blur(rand(6, 5))
    solution = ts.GaussNewton(0.0, linear_solver=linear_solver)(b, blur)
    assert_close(blur(solution.image), b, atol=1e-4, rtol=0)


@pytest.mark.parametrize("regularizer", [ts.Quadratic(), ts.L1()])
def test_with_a_basis_it_finds_what_spa_finds(regularizer):
    blur, b, _, _ = small_problem("symmetric")
    model = {"regularizer": regularizer, "basis": ts.psf.equal_value_basis(blur.psf), "tol": 1e-8}
    expected = ts.SPA(0.02, 0.5, accelerated=True, iterations=2000, **model)(b, blur)
    solution = ts.GaussNewton(0.02, 0.5, iterations=100, **model)(b, blur)
    assert (solution.psf - blur.psf).abs().max() > 1e-3
    assert_close((solution.image, solution.psf), (expected.image, expected.psf), atol=1e-5, rtol=0)


def test_schur_refuses_a_basis():
    with pytest.raises(ValueError, match='"cg"'):
        ts.GaussNewton(0.1, basis=torch.eye(3), linear_solver="schur")

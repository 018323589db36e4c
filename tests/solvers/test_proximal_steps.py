"""The steps of SPA and SFISTA themselves, where other tests look at their minimisers."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchstls as ts
from tests.reference import BLURS, blur_matrix, peaked, rand


def test_spa_has_the_iterates_of_equations_9_and_14():
    psf, b, iterates = ts.psf.gaussian(1.0, 3).double(), rand(6, 5), []
    basis, weight, psf_weight = ts.psf.equal_value_basis(psf), 0.01, 0.5
    solver = ts.SPA(
        weight, psf_weight, regularizer=ts.L1(), basis=basis, iterations=10, tol=0, callback=iterates.append
    )
    solver(b, ts.PeriodicBlur(psf))
    a, *structure = (blur_matrix("periodic", taps, b.shape) for taps in (psf, *basis))
    x = b = b.flatten().numpy()
    y = np.zeros(len(basis))
    assert len(iterates) == 10
    for iterate in iterates:
        corrected = a + np.tensordot(y, structure, 1)
        lipschitz = np.linalg.norm(corrected, 2) ** 2
        x = x - corrected.T @ (corrected @ x - b) / lipschitz
        x = x - x.clip(-weight / lipschitz, weight / lipschitz)
        columns = np.stack([each @ x for each in structure], 1)
        y = -np.linalg.solve(psf_weight * np.eye(len(y)) + columns.T @ columns, columns.T @ (a @ x - b))
        assert_close(iterate.image.flatten().numpy(), x)
        assert_close(iterate.psf.numpy(), psf.numpy() + np.tensordot(y, basis, 1))


def test_spa_backtracks_where_the_spectrum_understates_the_norm():
    psf = torch.zeros(7, 7, dtype=torch.float64)
    psf[0, 0] = 1  # Its spectrum is flat, but the mirror shows a corner four times, so ‖A‖² = 4.
    b, blur = rand(8, 8), ts.ReflexiveBlur(psf)
    a = blur_matrix("reflexive", psf, b.shape)
    expected = np.linalg.solve(a.T @ a + 0.5 * np.eye(64), a.T @ b.flatten().numpy())
    solution = ts.SPA(0.5, math.inf, regularizer=ts.Quadratic(), iterations=500, tol=1e-8)(b, blur)
    assert np.linalg.norm(a, 2) == pytest.approx(2)
    assert_close(solution.image.flatten().numpy(), expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("kind", ["periodic", "zero"])
def test_spa_solves_exactly_for_each_tap_of_a_large_psf(kind):
    blur, b = BLURS[kind](peaked(31, 31)), rand(32, 33)
    solution = ts.SPA(1e-3, 2.0, iterations=1)(b, blur)
    taps = torch.eye(961, dtype=torch.float64).view(961, 31, 31)
    shifts = BLURS[kind](taps)(solution.image).flatten(1)
    residual = blur(solution.image) - b
    expected = -torch.linalg.solve(shifts @ shifts.T + 2 * torch.eye(961), shifts @ residual.flatten())
    assert_close((solution.psf - blur.psf).flatten(), expected)


def test_restart_speeds_up_the_tail_of_sfista():
    blur = ts.KroneckerBlur(ts.psf.disk(2.0).double(), terms=2)
    b = blur(rand(12, 12))
    plain, restarted = (ts.SFISTA(1e-2, restart=r, iterations=2000, tol=1e-9)(b, blur) for r in (False, True))
    assert restarted.converged
    assert restarted.iterations < plain.iterations / 2
    assert_close(restarted.image, plain.image, atol=1e-5, rtol=0)

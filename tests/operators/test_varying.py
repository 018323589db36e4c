"""`VaryingBlur` against one SciPy convolution for each PSF."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchstls as ts
from benchmarks.counting import Calls
from tests.reference import BLURS, convolve, differences, matrix_of, rand

KINDS = {"unknown": "valid", **{kind: kind for kind in ("reflexive", "antireflexive", "periodic", "zero")}}


def interpolated(kind, x, grid):
    blurred = np.array([[convolve(KINDS[kind], x, psf) for psf in row] for row in grid])
    down, across = (
        np.array([np.interp(np.arange(n) + 0.5, (np.arange(k) + 0.5) * n / k, unit) for unit in np.eye(k)])
        for k, n in zip(blurred.shape[:2], blurred.shape[2:], strict=True)
    )
    return np.einsum("ri,cj,rcij->ij", down, across, blurred)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [(3, 2, 3, 4), (1, 4, 5, 1), (4, 4, 2, 2)])
@pytest.mark.parametrize("tol", [None, 0])
def test_it_matches_scipy_and_its_adjoint_is_exact(kind, size, tol):
    grid = rand(*size)
    blur, matrix = (
        ts.VaryingBlur(grid, kind, tol=tol),
        matrix_of(lambda x: interpolated(kind, x, grid), (9, 8)),
    )
    assert_close(blur.dense((9, 8)).numpy(), matrix)
    y = torch.rand_like(blur(rand(9, 8)))
    assert_close(blur.adjoint(y).flatten().numpy(), matrix.T @ y.flatten().numpy())
    assert blur.norm((9, 8)).item() == pytest.approx(np.linalg.norm(matrix, 2), rel=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_equal_psfs_give_the_plain_blur_and_each_has_its_own_gradient(kind):
    psf, x = rand(3, 3), rand(2, 7, 8)
    grid = psf.repeat(2, 2, 1, 1).requires_grad_()
    assert_close(ts.VaryingBlur(grid.detach(), kind)(x), BLURS[KINDS[kind]](psf)(x))
    assert torch.autograd.gradcheck(lambda grid: ts.VaryingBlur(grid, kind)(x), grid, fast_mode=True)


def test_the_cost_follows_the_components_and_no_batch_mate_matters():
    x, calls = torch.rand(40, 40), []
    for n in (3, 12):
        grid = ts.psf.gaussian(torch.linspace(1, 1.5, n * n).view(n, n), 9)
        blur = ts.VaryingBlur(grid)
        assert_close(blur(x).numpy(), interpolated("reflexive", x, grid).astype("f4"), atol=1e-3, rtol=0)
        with Calls() as counted:
            blur(x)
        calls.append(counted.operators)
    assert calls[1] <= calls[0]
    both = ts.VaryingBlur(torch.stack([grid, torch.rand_like(grid)], 2)[:, :, :, None], tol=0.01)(
        x.expand(2, 1, -1, -1)
    )
    assert_close(both[0, 0], ts.VaryingBlur(grid, tol=0.01)(x))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("solver", [ts.ADMM, ts.SFISTA])
def test_solvers_reach_the_minimum_even_if_the_psfs_are_unrelated(kind, solver):
    grid = rand(2, 3, 3, 3) ** 6
    blur, matrix = ts.VaryingBlur(grid, kind), matrix_of(lambda x: interpolated(kind, x, grid), (8, 9))
    b, slopes = blur(rand(8, 9)), np.vstack(differences(KINDS[kind], (8, 9)))
    expected = np.linalg.solve(matrix.T @ matrix + 0.2 * slopes.T @ slopes, matrix.T @ b.flatten().numpy())
    found = solver(0.2, regularizer=ts.Quadratic("gradient"), iterations=1500, tol=1e-7)(b, blur)
    assert found.image.flatten().numpy() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.VaryingBlur(torch.ones(3, 3, 3)), "rows, columns"),
        (lambda: ts.VaryingBlur(torch.ones(2, 2, 3, 3), "mirror"), "boundary must be"),
        (lambda: ts.VaryingBlur(torch.ones(2, 2, 5, 5), "unknown")(torch.ones(4, 9)), "as large as"),
        (lambda: ts.ADMM(1.0, 1.0)(torch.ones(8, 8), ts.VaryingBlur(torch.ones(2, 2, 3, 3))), "one PSF"),
        (lambda: ts.RSTLS(1.0)(torch.ones(8, 8), ts.VaryingBlur(torch.ones(2, 2, 3, 3))), "ADMM"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()

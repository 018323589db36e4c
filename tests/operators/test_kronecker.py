import numpy as np
import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

import torchstls as ts
from tests.reference import blur_matrix, convolve, rand

BOUNDARIES = ["zero", "reflexive"]


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("shape", "size"), [((7, 9), (5, 4)), ((4, 3), (7, 5)), ((70, 33), (3, 6))])
def test_all_terms_give_the_blur_itself(boundary, shape, size):
    psf, x, y = rand(2, *size), rand(2, *shape), rand(2, *shape)
    blur = ts.KroneckerBlur(psf, terms=99, boundary=boundary)
    assert_close(blur(x)[1].numpy(), convolve(boundary, x[1], psf[1]))
    assert_close((blur(x) * y).sum(), (x * blur.adjoint(y)).sum())


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("terms", [1, 2, 3])
def test_theorem_2_1(boundary, terms):
    n, psf = 7, rand(7, 7)
    if boundary == "zero":
        weights = np.diag(np.sqrt(n - abs(np.arange(n) - n // 2)))
    else:
        weights = scipy.linalg.cholesky(scipy.linalg.toeplitz([n, 1, 0, 1, 0, 1, 0]))
    dropped = np.linalg.svdvals(weights @ psf.numpy() @ weights.T)[terms:]
    error = blur_matrix(boundary, psf, (n, n)) - ts.KroneckerBlur(psf, terms, boundary).dense((n, n)).numpy()
    assert np.linalg.norm(error) == pytest.approx(np.linalg.norm(dropped))


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_no_kronecker_sum_is_nearer_for_a_non_square_image(boundary):
    psf, (m, n) = rand(5, 4), (6, 8)
    matrix = blur_matrix(boundary, psf, (m, n))
    rearranged = (
        matrix.reshape(m, n, m, n).transpose(0, 2, 1, 3).reshape(m * m, n * n)
    )  # Van Loan and Pitsianis.
    error = matrix - ts.KroneckerBlur(psf, 2, boundary).dense((m, n)).numpy()
    assert np.linalg.norm(error) == pytest.approx(np.linalg.norm(np.linalg.svdvals(rearranged)[2:]))


def test_a_tolerance_picks_the_fewest_terms():
    psf, shape = ts.psf.disk(4.0).double(), (12, 12)
    matrix = blur_matrix("reflexive", psf, shape)
    errors = [np.linalg.norm(matrix - ts.KroneckerBlur(psf, s).dense(shape).numpy()) for s in range(1, 6)]
    fewest = 1 + np.argmax(np.array(errors) <= 0.1 * np.linalg.norm(matrix))
    assert len(ts.KroneckerBlur(psf, tol=0.1).factors(shape)[0]) == fewest > 1


@pytest.mark.parametrize("terms", [1, 2, 5])
def test_gradient_of_the_truncation(terms):
    x = rand(6, 7)
    assert torch.autograd.gradcheck(lambda psf: ts.KroneckerBlur(psf, terms)(x), rand(4, 3).requires_grad_())

import numpy as np
import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

import torchstls as ts
from tests.reference import BLURS, blur_matrix, convolve, matrix_of, peaked, rand
from torchstls.numerics.schur import schur_cholesky
from torchstls.solvers.gauss_newton.displacement import Displacement


@pytest.mark.parametrize("kind", ["full", "valid", "zero"])
@pytest.mark.parametrize(("shape", "size"), [((9,), (4,)), ((5, 4), (3, 2))])
def test_generators_and_factor_match_dense_matrices(kind, shape, size):
    x, psf = rand(*shape), rand(*size)
    top = np.hstack([matrix_of(lambda k: convolve(kind, x, k), size), blur_matrix(kind, psf, shape)])
    normal = torch.from_numpy(top.T @ top + np.diag([0.7] * psf.numel() + [0.1] * x.numel()))
    shifts = [np.kron(np.eye(block[0], k=-1), np.eye(int(np.prod(block[1:])))) for block in (size, shape)]
    z = torch.block_diag(*map(torch.from_numpy, shifts))
    slab = convolve(kind, x, psf)[0].size
    displacement = Displacement([(1, *size), (1, *shape)], [0, 0], x.device)
    top = torch.from_numpy(top)
    positive, negative = displacement.generators(lambda v: v @ normal, top[:slab], top[-slab:])
    assert_close(positive.T @ positive - negative.T @ negative, normal - z @ normal @ z.T)
    assert len(shape) > 1 or len(positive) + len(negative) == 6
    assert_close(
        schur_cholesky(positive, negative, displacement.source), torch.linalg.cholesky(normal, upper=True)
    )


def test_factor_of_a_batch_of_toeplitz_matrices():
    column = 0.95 ** (rand(3, 1) * torch.arange(60))
    lead = column[:, None]
    factor = schur_cholesky(lead, lead * (torch.arange(60) > 0), torch.tensor([60, *range(59)]))
    assert_close((factor.mT @ factor).numpy(), np.stack([scipy.linalg.toeplitz(c) for c in column]))
    assert_close(factor, factor.triu())


@pytest.mark.parametrize("kind", ["full", "valid", "zero", "periodic"])
@pytest.mark.parametrize(("light", "psf_weight"), [(1.0, 1.0), (6e4, 4e9), (1.0, 1e14), (1e-6, 1e-12)])
def test_a_step_is_the_dense_gauss_newton_step_at_any_scale(kind, light, psf_weight):
    psf, x, weight = peaked(3, 2), light * rand(7, 6), 0.01
    b = convolve(kind, x + 0.1 * light * rand(7, 6), psf)
    taps, blur = matrix_of(lambda k: convolve(kind, x, k), psf.shape), blur_matrix(kind, psf, x.shape)
    top, start = np.hstack([taps, blur]), x.flatten().numpy()
    gradient = top.T @ (blur @ start - b.ravel()) + weight * np.pad(start, (6, 0))
    step = np.linalg.solve(top.T @ top + np.diag([psf_weight] * 6 + [weight] * 42), -gradient)[6:]
    solver = ts.GaussNewton(weight, psf_weight, linear_solver="schur", iterations=1)
    image = solver(torch.from_numpy(b), BLURS[kind](psf), initial=x).image
    assert_close((image - x).flatten().numpy() / light, step / light, atol=1e-9, rtol=0)

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.reference import blur_matrix, convolve, matrix_of, rand
from torchstls.numerics.schur import schur_cholesky
from torchstls.solvers.displacement import Displacement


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

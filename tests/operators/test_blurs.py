import numpy as np
import pytest
import scipy.linalg
import torch
from scipy import ndimage
from torch import nn
from torch.testing import assert_close

import torchstls as ts
from tests.reference import BLURS, blur_matrix, convolve, matrix_of, rand, symmetric

SIZES = [
    ((9,), (3,)),
    ((8,), (4,)),
    ((4,), (9,)),
    ((1,), (1,)),
    ((7, 8), (3, 4)),
    ((6, 5), (6, 5)),
    ((4, 5), (7, 8)),
    ((6, 7), (1, 5)),
    ((4, 5, 3), (3, 2, 3)),
]


@pytest.mark.parametrize("kind", BLURS)
@pytest.mark.parametrize(("shape", "size"), SIZES)
def test_blur_adjoint_norm_and_dense_match_scipy(kind, shape, size):
    psf, x = rand(*size) - 0.2, rand(*shape)
    blur, matrix = BLURS[kind](psf, ndim=len(shape)), blur_matrix(kind, psf, shape)
    assert_close(blur(x).numpy(), convolve(kind, x, psf), rtol=0, atol=1e-12)
    assert_close(blur.dense(shape).numpy(), matrix, rtol=0, atol=1e-12)
    y = torch.rand_like(blur(x))
    assert_close(
        blur.adjoint(y, shape=shape).flatten().numpy(), matrix.T @ y.flatten().numpy(), rtol=0, atol=1e-12
    )
    assert blur.norm(shape).item() == pytest.approx(np.linalg.norm(matrix, 2), rel=1e-6)


@pytest.mark.parametrize("kind", BLURS)
@pytest.mark.parametrize(("shape", "size"), SIZES)
def test_tap_adjoint_and_gram_match_dense_matrices(kind, shape, size):
    x = rand(*shape)
    plan = BLURS[kind](rand(*size), ndim=len(shape)).plan(x, shape)
    shifts, y = matrix_of(lambda taps: convolve(kind, x, taps), size), rand(*plan.out_shape)
    assert_close(plan.tap_adjoint(x, y).flatten().numpy(), shifts.T @ y.flatten().numpy())
    assert_close(plan.tap_gram(x).numpy(), shifts.T @ shifts)


@pytest.mark.parametrize(
    ("shape", "size"), [((8,), (5,)), ((6, 7), (3, 5)), ((3, 4), (9, 7)), ((4, 5, 3), (3, 3, 3))]
)
def test_a_symmetric_psf_takes_the_dct(shape, size):
    blur = ts.ReflexiveBlur(symmetric(rand(*size)), ndim=len(shape))
    assert blur.symmetric
    assert_close(blur.dense(shape).numpy(), blur_matrix("reflexive", blur.psf, shape), rtol=0, atol=1e-13)


def test_symmetric_true_takes_the_symmetric_part():
    psf = rand(4, 3)
    even = symmetric(nn.functional.pad(psf, (0, 0, 0, 1))) * psf.sum()
    assert_close(
        ts.ReflexiveBlur(psf, symmetric=True).dense((6, 6)).numpy(), blur_matrix("reflexive", even, (6, 6))
    )


@pytest.mark.parametrize(
    ("kind", "mode"), [("periodic", "wrap"), ("reflexive", "reflect"), ("zero", "constant")]
)
def test_center(kind, mode):
    psf, x = rand(3, 5), rand(7, 8)
    expected = ndimage.convolve(x.numpy(), psf.numpy(), mode=mode, origin=(-1, 2))
    assert_close(BLURS[kind](psf, center=(0, 4))(x).numpy(), expected)


@pytest.mark.parametrize("kind", BLURS)
@pytest.mark.parametrize("lead", [(), (3,), (2, 1), (2, 3)])
def test_psfs_broadcast(kind, lead, device):
    psf, x = torch.rand(*lead, 3, 2), torch.rand(2, 3, 6, 7)
    y = BLURS[kind](psf).to(device)(x.to(device)).cpu()
    for i, c in np.ndindex(2, 3):
        assert_close(y[i, c].numpy(), convolve(kind, x[i, c], psf.expand(2, 3, 3, 2)[i, c]))


@pytest.mark.parametrize(("m", "n"), [(7, 4), (3, 6), (5, 5), (1, 1)])
def test_toeplitz_and_matrix(m, n):
    column, row = rand(m), rand(n)
    matrix = torch.from_numpy(scipy.linalg.toeplitz(column, row))
    for operator in (ts.Toeplitz(column, row), ts.Matrix(matrix)):
        assert_close(operator.dense((n,)), matrix)
        assert_close(operator.adjoint(torch.eye(m).double()), matrix)
        assert_close(operator.norm((n,)), torch.linalg.matrix_norm(matrix, 2))


@pytest.mark.parametrize("kind", [ts.PeriodicBlur, ts.ZeroBlur, ts.KroneckerBlur])
@pytest.mark.parametrize("learned", [False, True])
def test_the_cache_follows_the_psf(kind, learned, device):
    psf, x = torch.rand(3, 3, device=device), torch.rand(8, 8, device=device)
    blur = kind(nn.Parameter(psf.clone()) if learned else psf.clone())
    with torch.no_grad():
        y = blur(x)
        blur.psf.mul_(2)
        assert_close(blur(x), 2 * y)
        blur.load_state_dict({"psf": 3 * psf})
        assert_close(blur(x), 3 * y)
        blur.cpu().double()(x.cpu().double())
        blur.psf.data /= 3
        assert_close(blur(x.cpu().double()), y.cpu().double(), atol=1e-5, rtol=0)


def test_a_fixed_psf_is_transformed_once():
    blur, x = ts.PeriodicBlur(torch.rand(3, 3)), torch.rand(8, 8)
    assert blur.plan(x, (8, 8)) is blur.plan(x, (8, 8))


def test_loading_an_asymmetric_psf_leaves_the_dct_path():
    blur, psf, x = ts.ReflexiveBlur(torch.ones(3, 3).double()), rand(3, 3), rand(6, 6)
    blur.load_state_dict({"psf": psf})
    assert_close(blur(x).numpy(), convolve("reflexive", x, psf))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ts.PeriodicBlur(torch.ones(3)), ValueError, "at least 2 axes"),
        (lambda: ts.PeriodicBlur(torch.ones(3, 3), ndim=4), ValueError, "ndim"),
        (lambda: ts.PeriodicBlur(torch.ones(3, 3), center=(3, 0)), ValueError, "center"),
        (lambda: ts.PeriodicBlur(torch.ones(3, 3))(torch.ones(5)), ValueError, "fewer axes"),
        (lambda: ts.PeriodicBlur(torch.ones(3, 3))(torch.ones(5, 5, dtype=torch.uint8)), TypeError, "float"),
        (lambda: ts.PeriodicBlur(torch.ones(2, 3, 3))(torch.ones(2, 3, 5, 5)), ValueError, "channel axis"),
        (lambda: ts.ValidBlur(torch.ones(3, 7))(torch.ones(5, 5)), ValueError, "every axis"),
        (lambda: ts.FullBlur(torch.ones(7, 7)).adjoint(torch.ones(5, 5)), ValueError, "as large as"),
        (lambda: ts.Matrix(torch.ones(2, 3))(torch.ones(4)), ValueError, "2×3"),
        (lambda: ts.ZeroBlur(torch.ones(3, 3)).dense((512, 512)), ValueError, "too large"),
    ],
)
def test_errors_name_the_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchstls as ts
from tests.reference import blur_matrix, differences, rand

SHAPE = (5, 6)
STENCIL = torch.tensor([[0.5, -1.0, 0.2], [0.0, 0.7, -0.4]], dtype=torch.float64)
LAPLACIAN = np.array([[0.0, 1, 0], [1, -4, 1], [0, 1, 0]])


def cases(boundary):
    d = differences(boundary, SHAPE)
    gradient, own = np.vstack(d), blur_matrix(boundary, STENCIL, SHAPE)
    return [
        (ts.TV(boundary=boundary), lambda x: cp.sum(cp.norm(cp.vstack([m @ x for m in d]), axis=0))),
        (ts.TV(False, boundary=boundary), lambda x: cp.norm1(gradient @ x)),
        (ts.L1(), cp.norm1),
        (ts.L1(STENCIL, boundary=boundary), lambda x: cp.norm1(own @ x)),
        (ts.Quadratic(), lambda x: cp.sum_squares(x) / 2),
        (ts.Quadratic("gradient", boundary=boundary), lambda x: cp.sum_squares(gradient @ x) / 2),
        (ts.Quadratic(STENCIL, boundary=boundary), lambda x: cp.sum_squares(own @ x) / 2),
        (
            ts.Quadratic("laplacian", boundary=boundary),
            lambda x: cp.sum_squares(blur_matrix(boundary, LAPLACIAN, SHAPE) @ x) / 2,
        ),
    ]


@pytest.mark.parametrize("boundary", ["periodic", "reflexive", "zero"])
@pytest.mark.parametrize("case", range(8))
def test_value_and_prox_match_cvxpy(boundary, case):
    regularizer, formula = cases(boundary)[case]
    x, z = rand(*SHAPE) - 0.3, cp.Variable(30)
    assert regularizer(x).item() == pytest.approx(formula(x.flatten().numpy()).value)
    cp.Problem(cp.Minimize(cp.sum_squares(z - x.flatten().numpy()) / 2 + 0.05 * formula(z))).solve(
        cp.CLARABEL
    )
    assert_close(regularizer.prox(x, 0.05, iterations=300).flatten().numpy(), z.value, atol=1e-4, rtol=0)


@pytest.mark.parametrize("order", [1, 2, math.inf])
@pytest.mark.parametrize("stencil", ["identity", "gradient"])
@pytest.mark.parametrize("share", [0.5, 2.0])
def test_norm_ball_projects_as_cvxpy_does(order, stencil, share):
    x, z = rand(*SHAPE) - 0.3, cp.Variable(30)
    matrix = np.eye(30) if stencil == "identity" else np.vstack(differences("reflexive", SHAPE))
    radius = share * np.linalg.norm(matrix @ x.flatten().numpy(), order)
    cp.Problem(
        cp.Minimize(cp.sum_squares(z - x.flatten().numpy())), [cp.norm(matrix @ z, order) <= radius]
    ).solve()
    projected = ts.NormBall(order, radius, stencil).prox(x, 1.0, iterations=500)
    assert_close(projected.flatten().numpy(), z.value, atol=2e-4, rtol=0)


def test_joint_tv_takes_one_length_over_channels():
    x = rand(3, *SHAPE)
    squares = sum(
        (m @ channel.flatten().numpy()) ** 2 for m in differences("reflexive", SHAPE) for channel in x
    )
    assert ts.TV(joint=True)(x).item() == pytest.approx(np.sqrt(squares).sum())


@pytest.mark.parametrize(("joint", "steps"), [(False, (2, 3, 3)), (True, (1, 1, 1))])
def test_the_prox_of_total_variation_has_two_derivatives(joint, steps):
    def prox(x, step):
        return ts.TV(joint=joint).prox(x, 0.05 + step / 10, iterations=2)

    inputs = [torch.rand(shape, dtype=torch.float64, requires_grad=True) for shape in ((2, 3, 3), steps)]
    assert torch.autograd.gradcheck(prox, inputs, fast_mode=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(prox, inputs, fast_mode=True)

"""A user's linear module as the operator, weights that are maps, and a solver as a layer."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchstls as ts
from tests.gradients.cases import MODES, number
from tests.gradients.differences import check_each
from tests.reference import differences, matrix_of, peaked, rand, small_problem

SOLVERS = {
    "ADMM": lambda weight, **o: ts.ADMM(weight, **{"iterations": 5000, "tol": 1e-7, **o}),
    "SFISTA": lambda weight, **o: ts.SFISTA(
        weight, **{"restart": True, "iterations": 2000, "tol": 1e-8, **o}
    ),
}
BOTH = pytest.mark.parametrize("solver", SOLVERS)


class Vignetted(ts.ValidBlur):
    def forward(self, x):
        return super().forward(x) * torch.linspace(0.4, 1, 4)


class Shifted(nn.Module):
    ndim = 1

    def __init__(self, back=-1):
        super().__init__()
        self.back = back

    def forward(self, x):
        return x + x.roll(1, -1) / 2

    def adjoint(self, y):
        return y + y.roll(self.back, -1) / 2


OWN = {
    "downsampling": lambda: (nn.Sequential(ts.ZeroBlur(peaked(3, 3)), nn.AvgPool2d(2)), (1, 6, 6), 2),
    "subclass": lambda: (Vignetted(peaked(3, 3)), (1, 5, 6), 2),
    "mixing": lambda: (nn.Conv1d(2, 3, 3, bias=False).double(), (2, 9), 1),
    "with adjoint": lambda: (Shifted(), (1, 9), 1),
    "matrix": lambda: (ts.Matrix(rand(7, 9)), (1, 9), 1),
}


@BOTH
@pytest.mark.parametrize("name", OWN)
def test_the_minimiser_is_that_of_cvxpy(solver, name):
    operator, shape, ndim = OWN[name]()
    with torch.no_grad():
        b, matrix = operator(rand(*shape)), matrix_of(lambda x: operator(torch.tensor(x)).numpy(), shape)
        initial = torch.zeros(shape) if name in ("downsampling", "mixing") else None
        solution = SOLVERS[solver](0.02, regularizer=ts.TV(False), bounds=(0.1, None))(
            b, operator, initial=initial
        )
    x, gradient = cp.Variable(np.prod(shape)), np.vstack(differences("reflexive", shape)[-ndim:])
    cost = cp.sum_squares(matrix @ x - b.flatten().numpy()) / 2 + 0.02 * cp.norm1(gradient @ x)
    cp.Problem(cp.Minimize(cost), [x >= 0.1]).solve(cp.CLARABEL)
    assert solution.image.shape == shape
    assert solution.objective.item() == pytest.approx(cost.value, rel=2e-4)
    assert ts.dot_test(operator.double(), shape) < 1e-5


@BOTH
@pytest.mark.parametrize("mode", MODES)
def test_gradients_reach_an_operators_parameters(solver, mode):
    def solve(b, psf, weight):
        camera = nn.Sequential(ts.PeriodicBlur(psf), nn.AvgPool2d((1, 2)))
        method = SOLVERS[solver](weight, regularizer=ts.Quadratic(), **MODES[mode])
        return [method(b, camera, initial=torch.ones(4, 6), noise=ts.noise.Poisson(0.5)).image]

    inputs = {"b": 1 + rand(2, 1, 4, 3), "psf": peaked(3, 3), "weight": number(0.1)}
    check_each(solve, inputs, **({"step": 1e-4, "tol": 1e-3} if mode == "implicit" else {}))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b: ts.dot_test(Shifted(back=1), (9,)), "not its transpose"),
        (lambda b: ts.dot_test(nn.Tanh(), (9,)), "not linear"),
        (lambda b: ts.SFISTA(0.1)(b, nn.Conv2d(1, 1, 1)), "bias=False"),
        (lambda b: ts.SFISTA(0.1)(b, nn.AvgPool2d(2)), "initial="),
        (lambda b: ts.ADMM(0.1, 1.0)(b, Vignetted(torch.ones(1, 1))), "psf_weight=math.inf"),
        (lambda b: ts.Tikhonov(0.1)(b, Vignetted(torch.ones(1, 1))), "ADMM"),
        (lambda b: ts.Tikhonov(torch.ones(4, 4))(b, ts.PeriodicBlur(torch.ones(1, 1))), "ADMM"),
        (lambda b: ts.ADMM(torch.ones(3, 4))(b, ts.PeriodicBlur(torch.ones(1, 1))), "be a map"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.rand(1, 4, 4))


@pytest.mark.parametrize("kind", ["periodic", "symmetric", "valid", "zero"])
@pytest.mark.parametrize(
    ("solver", "regularizer"),
    [(s, r) for s in SOLVERS for r in ("TV", "Quadratic")] + [("GaussNewton", "Quadratic")],
)
def test_a_weight_for_each_pixel(kind, solver, regularizer):
    blur, b, matrix, kind = small_problem(kind)
    weight, x = 0.05 * rand(6, 5), cp.Variable(30)
    slopes = cp.vstack([d @ x for d in differences(kind, (6, 5))])
    density = cp.norm(slopes, axis=0) if regularizer == "TV" else cp.sum(cp.square(slopes), axis=0) / 2
    cost = cp.sum_squares(matrix @ x - b.flatten().numpy()) / 2 + weight.flatten().numpy() @ density
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    make = SOLVERS.get(solver, lambda weight, **o: ts.GaussNewton(weight, np.inf, **o))
    solution = make(
        weight, regularizer=ts.TV() if regularizer == "TV" else ts.Quadratic("gradient"), tol=1e-6
    )(b, blur)
    assert (solution.objective.item(), solution.weight.item()) == pytest.approx(
        (cost.value, weight.mean().item()), rel=2e-4
    )


@pytest.mark.parametrize("make", [ts.Tikhonov, *SOLVERS.values()])
def test_a_weight_for_each_channel(make):
    b, blur, weight = rand(3, 2, 5, 5), ts.PeriodicBlur(peaked(3, 3)), torch.tensor([0.01, 0.1]).double()
    apart = [make(w.item())(b[:, c, None], blur).image for c, w in enumerate(weight)]
    assert_close(make(weight.view(2, 1, 1))(b, blur).image, torch.cat(apart, 1), atol=1e-4, rtol=0)
    with pytest.warns(UserWarning, match="one value for each problem"):
        make(weight.view(2, 1, 1))(b[:2], blur)


@BOTH
def test_a_map_of_the_datas_size_is_differentiable_under_an_unknown_boundary(solver):
    b, blur = rand(2, 1, 4, 4), ts.ValidBlur(peaked(3, 3))
    method = SOLVERS[solver](1.0, regularizer=ts.TV(), **MODES["unrolled"])
    check_each(
        lambda weight: [method(b, blur, weight=weight).image], {"weight": 0.01 + 0.05 * rand(2, 1, 4, 4)}
    )


def test_a_solver_trains_inside_a_sequential():
    solver, blur = (
        ts.training.learn_positive(ts.ADMM(1.0, iterations=2)),
        ts.ZeroBlur(nn.Parameter(peaked(3, 3))),
    )
    noise = ts.noise.Gaussian(nn.Parameter(torch.tensor(0.1)))
    model, b = nn.Sequential(ts.Deconvolution(solver, blur, noise=noise), nn.Identity()).double(), rand(6, 6)
    assert torch.equal(model(b), solver(b, blur, noise=noise).image)
    assert len(torch.autograd.grad(model(b).square().sum(), list(model.parameters()))) == 3


def test_a_first_step_that_leaves_the_image_at_zero_is_not_convergence():
    matrix, x = torch.eye(6, 5, dtype=torch.float64) + rand(6, 5) / 5, rand(5)
    solution = ts.ADMM(1e-6, iterations=2000, tol=1e-8)(matrix @ x, ts.Matrix(matrix))
    torch.testing.assert_close(solution.image, x, atol=1e-4, rtol=0)

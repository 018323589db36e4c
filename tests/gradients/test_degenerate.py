"""Gradients stay finite where a norm, a spectrum or a singular value gap vanishes."""

import pytest
import torch

import torchstls as ts

pytestmark = pytest.mark.filterwarnings("ignore::torchstls.ConvergenceWarning")

BOX = torch.ones(2, 2) / 4  # Its spectrum on an even grid has zeros.
CASES = {
    "constant image": (torch.full((6, 6), 0.5), ts.psf.gaussian(0.7, 3), ts.PeriodicBlur),
    "constant image, open edge": (torch.ones(6, 6), ts.psf.gaussian(0.7, 3), ts.ValidBlur),
    "black image": (torch.zeros(6, 6), ts.psf.gaussian(0.7, 3), ts.ReflexiveBlur),
    "zeros in the spectrum": (None, BOX, ts.PeriodicBlur),
    "separable PSF": (None, torch.ones(3, 3) / 9, ts.KroneckerBlur),
    "symmetric PSF": (None, torch.eye(3) / 3, lambda psf: ts.KroneckerBlur(psf, 2, "zero")),
}
DIAGONAL = ["constant image", "black image", "zeros in the spectrum"]
DIRECT = {
    "Tikhonov": lambda weight, _: ts.Tikhonov(weight, regularizer=ts.Quadratic("gradient")),
    "RSTLS": ts.RSTLS,
    "CSTLS": ts.CSTLS,
}
ITERATIVE = {
    "ADMM": lambda weight, _, **options: ts.ADMM(weight, **options),
    "ADMM+psf": lambda *weights, **options: ts.ADMM(*weights, simplex=True, inner_iterations=1, **options),
    "SPA": lambda *weights, **options: ts.SPA(*weights, regularizer=ts.L1(), **options),
    "SFISTA": lambda weight, _, **options: ts.SFISTA(weight, regularizer=ts.TV(), **options),
    "GaussNewton": lambda *weights, **options: ts.GaussNewton(*weights, inner_iterations=8, **options),
}


def assert_finite_gradients(make, case):
    image, psf, kind = CASES[case]
    leaves = [torch.rand(6, 6) if image is None else image, psf, torch.tensor(0.01), torch.tensor(5.0)]
    b, psf, weight, psf_weight = leaves = [leaf.clone().requires_grad_() for leaf in leaves]
    solution = make(weight, psf_weight)(b, kind(psf))
    loss = sum((x * torch.randn_like(x)).sum() for x in (solution.image, solution.psf, solution.objective))
    gradients = torch.autograd.grad(loss, leaves, materialize_grads=True)
    # A quotient of two floors is finite too, but it would wreck an optimiser's state all the same.
    assert all(gradient.abs().max() < 1e7 for gradient in gradients), [g.abs().max() for g in gradients]


@pytest.mark.parametrize("case", DIAGONAL)
@pytest.mark.parametrize("name", DIRECT)
def test_direct_solvers(name, case):
    assert_finite_gradients(DIRECT[name], case)


@pytest.mark.parametrize(
    ("gradient", "case"), [("unrolled", case) for case in CASES] + [("implicit", case) for case in DIAGONAL]
)
@pytest.mark.parametrize("name", ITERATIVE)
def test_iterative_solvers(name, gradient, case):
    options = {"iterations": 3, "tol": 0, "gradient": gradient}
    assert_finite_gradients(lambda *weights: ITERATIVE[name](*weights, **options), case)

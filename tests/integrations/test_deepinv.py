import pytest
import torch
from torch.testing import assert_close

import torchstls as ts
from tests.gradients.cases import OPERATORS, number, problem
from tests.gradients.differences import check_each
from tests.reference import rand

deepinv = pytest.importorskip("deepinv")

from torchstls.integrations.deepinv import BlurPhysics  # noqa: E402


@pytest.mark.parametrize("kind", OPERATORS)
def test_prox_l2_solves_the_normal_equations(kind):
    inputs = problem(kind, False)
    blur, y = OPERATORS[kind](inputs["psf"][0, 0]), rand(2, *inputs["b"].shape[1:])
    physics, gamma = BlurPhysics(blur), torch.tensor([0.5, 200.0], dtype=torch.float64)
    z = torch.rand_like(physics.A_adjoint(y))
    a = blur.dense(z.shape)
    normal = gamma[:, None, None] * a.T @ a + torch.eye(a.shape[1])
    expected = torch.linalg.solve(normal, gamma[:, None] * y.flatten(1) @ a + z.flatten(1))
    assert_close(physics.prox_l2(z, y, gamma).flatten(1), expected)
    assert_close(physics.prox_l2(None, y, 2.0), physics.prox_l2(torch.zeros_like(z), y, 2.0))
    assert abs(physics.adjointness_test(z)) < 1e-12


@pytest.mark.parametrize("kind", ["symmetric", "valid"])
def test_prox_l2_passes_gradients_to_what_made_the_psf(kind):
    def prox(width, z, y, gamma):
        return [BlurPhysics(OPERATORS[kind](ts.psf.gaussian(width[0], 3))).prox_l2(z, y, gamma)]

    y = problem(kind, False)["b"]
    check_each(prox, {"width": number(0.7), "z": rand(1, 1, 5, 4), "y": y, "gamma": number(3.0)})


@pytest.mark.parametrize("kind", ["periodic", "valid"])
def test_deepinvs_admm_finds_our_minimiser(kind):
    inputs = problem(kind, False)
    blur, y, optim = OPERATORS[kind](inputs["psf"]), inputs["b"], deepinv.optim
    solver = optim.ADMM(
        data_fidelity=optim.L2(), prior=optim.Tikhonov(), lambda_reg=0.3, stepsize=3.0, max_iter=25
    )
    expected = ts.SFISTA(0.3, restart=True, tol=1e-10)(y, blur).image
    assert_close(solver(y, BlurPhysics(blur)), expected, atol=1e-6, rtol=0)


def test_noise_and_the_psf_belong_to_the_physics():
    blur = ts.PeriodicBlur(torch.nn.Parameter(ts.psf.disk(1.0)))
    physics = BlurPhysics(blur, noise_model=deepinv.physics.GaussianNoise(0.1))
    assert physics(torch.ones(1, 1, 100, 100)).std().item() == pytest.approx(0.1, rel=0.03)
    assert [name for name, _ in physics.named_parameters()] == ["blur.psf"]
    with pytest.raises(ValueError, match="new blur"):
        physics(torch.ones(1, 1, 8, 8), filter=torch.ones(1, 1, 3, 3))


def test_a_generator_gives_each_batch_its_psf():
    blur, x = ts.ZeroBlur(ts.psf.gaussian(1.0, 5)), torch.rand(2, 1, 12, 12)
    physics, drawn = BlurPhysics(blur), torch.rand(2, 1, 5, 5, requires_grad=True)
    y = physics(x, filter=drawn * 1)
    assert_close(y, deepinv.physics.Blur(drawn.detach(), padding="constant")(x))
    assert_close(physics.A_adjoint(y), ts.ZeroBlur(drawn).adjoint(y))
    assert torch.autograd.grad(y.sum(), drawn)[0].min() > 0
    assert blur.psf.shape == (5, 5)

import pytest
import torch
from torch.testing import assert_close

import torchstls as ts
from tests.gradients.cases import OPERATORS, number, problem
from tests.gradients.differences import check_each
from tests.reference import peaked, rand
from torchstls.operators.physics import as_operator, psf_and_boundary

deepinv = pytest.importorskip("deepinv")

from torchstls.integrations.deepinv import BlurPhysics, Reconstructor  # noqa: E402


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


NOISY = {"noise_model": deepinv.physics.PoissonNoise(0.1, clip_positive=True)}
PADDINGS = ("valid", "circular", "constant", "reflect", "replicate")
PHYSICS = {name: lambda psf, name=name: deepinv.physics.Blur(psf, name, **NOISY) for name in PADDINGS} | {
    "FFT": lambda psf: deepinv.physics.BlurFFT((1, 8, 6), psf, **NOISY),
    "ours": lambda psf: BlurPhysics(ts.ReflexiveBlur(psf), **NOISY),
    "downsampling": lambda psf: deepinv.physics.Downsampling((1, 8, 6), psf, 2, **NOISY),
}


@pytest.mark.parametrize("name", PHYSICS)
def test_a_solver_inverts_a_physics_without_its_noise(name):
    physics = PHYSICS[name](peaked(3, 4)[None, None].float())
    a = physics.A(torch.eye(48).view(48, 1, 8, 6)).flatten(1).T
    y = physics(torch.rand(2, 1, 8, 6))
    expected = torch.linalg.solve(a.T @ a + 0.3 * torch.eye(48), a.T @ y.flatten(1).T).T.view(2, 1, 8, 6)
    for solver in (ts.SFISTA(0.3, restart=True), ts.ADMM(0.3, regularizer=ts.Quadratic(), tol=1e-5)):
        assert_close(solver(y, physics).image, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "solver",
    [
        ts.RSTLS(0.1),
        ts.SPA(0.1, 9.0, iterations=2),
        ts.RichardsonLucy(2),
        ts.VariationalEM(1),
        ts.DeblurNet(),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_every_solver_takes_a_physics_for_its_blur(solver):
    y, psf = torch.rand(1, 1, 12, 12), ts.psf.gaussian(1.0, 3)[None, None]
    assert_close(solver(y, PHYSICS["circular"](psf)).image, solver(y, ts.PeriodicBlur(psf)).image)
    if not isinstance(solver, ts.RSTLS):
        assert solver(y, PHYSICS["reflect"](psf)).image.isfinite().all()


@pytest.mark.parametrize(
    ("physics", "message"),
    [
        (deepinv.physics.Physics(torch.square), "linear physics"),
        (deepinv.physics.Blur(), "no filter"),
        (deepinv.physics.LinearPhysics(torch.flatten, lambda y: y.view(1, 4, 4)), "as many axes"),
    ],
)
def test_a_physics_that_no_solver_can_take_is_refused(physics, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ts.ADMM(0.1)(torch.rand(1, 1, 4, 4), physics)


@pytest.mark.parametrize(
    ("blur", "boundary"),
    [
        (ts.PeriodicBlur(peaked(3, 4), center=(0, 3)), "periodic"),
        (ts.ZeroBlur(peaked(3, 4)), "zero"),
        (ts.KroneckerBlur(peaked(3, 4), center=(2, 0)), "reflexive"),
        (PHYSICS["replicate"](peaked(3, 4)[None, None]), "unknown"),
    ],
)
def test_a_blur_comes_apart_into_a_centred_psf_and_a_boundary(blur, boundary):
    (psf, found), x = psf_and_boundary(blur), torch.nn.functional.pad(rand(1, 1, 4, 4), [4] * 4)
    assert found == boundary
    assert_close(ts.ZeroBlur(psf)(x), as_operator(blur)(x))


@pytest.mark.parametrize("restores", [False, True])
def test_deepinvs_trainer_and_losses_train_a_solver_and_a_restorer(restores):
    solver = (
        ts.Restorer(prior="tv") if restores else ts.training.learn_positive(ts.ADMM(0.1, iterations=2, tol=0))
    )
    model, scenes = Reconstructor(solver), torch.rand(2, 1, 6, 6).kron(torch.ones(1, 1, 4, 4))
    before = [parameter.clone() for parameter in model.parameters()]
    deepinv.Trainer(
        model=model,
        physics=PHYSICS["valid"](ts.psf.gaussian(1.0, 5)[None, None]),
        optimizer=torch.optim.Adam(model.parameters(), 0.1),
        train_dataloader=torch.utils.data.DataLoader(deepinv.datasets.TensorDataset(x=scenes), 2),
        losses=[deepinv.loss.SupLoss(), deepinv.loss.MCLoss()],
        online_measurements=True,
        epochs=1,
        device="cpu",
        save_path=None,
        verbose=False,
        show_progress_bar=False,
    ).train()
    assert not torch.equal(*before, *model.parameters())

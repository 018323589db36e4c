import math

import numpy as np
import pytest
import torch
from skimage import data

import torchstls as ts
from tests.reference import blur_matrix, rand, small_problem
from torchstls.training import gcv_loss, learn_positive, sure_loss


@pytest.mark.parametrize("kind", ["periodic", "valid"])
def test_both_losses_match_their_dense_formulas(kind):
    blur, b, a, _ = small_problem(kind)
    inverse = np.linalg.solve(a.T @ a + 0.3 * np.eye(a.shape[1]), a.T)
    misfit, freedom = (
        np.mean((a @ inverse @ b.numpy().ravel() - b.numpy().ravel()) ** 2),
        np.trace(a @ inverse) / len(a),
    )

    def method(b, blur):
        return (b.flatten(-2) @ torch.tensor(inverse).T).unflatten(-1, (6, 5))

    many = b.expand(2000, 1, -1, -1)  # Each copy gets its own random move.
    assert sure_loss(method, many, blur, 0.5).item() == pytest.approx(
        misfit + 0.25 * (2 * freedom - 1), abs=1e-3
    )
    assert gcv_loss(method, many, blur).item() == pytest.approx(misfit / (1 - freedom) ** 2, rel=0.03)


def test_sure_estimates_the_error_of_soft_thresholding_and_its_slope():
    clean, noise = torch.randn(2, 1, 300, 300).relu(), torch.tensor([0.3, 0.5])
    b, threshold = (
        clean + noise.view(2, 1, 1, 1) * torch.randn_like(clean),
        torch.tensor(0.4, requires_grad=True),
    )

    def shrink(b, _):
        return b - b.clamp(-threshold, threshold)

    estimate = sure_loss(shrink, b, ts.PeriodicBlur(torch.ones(1, 1)), noise)
    truth = (shrink(b, None) - clean).square().mean()
    assert estimate.item() == pytest.approx(truth.item(), rel=0.03)
    slopes = [torch.autograd.grad(loss, threshold)[0].item() for loss in (estimate, truth)]
    assert slopes[0] == pytest.approx(slopes[1], abs=0.03)


@pytest.mark.parametrize(
    "loss", [lambda *arguments: sure_loss(*arguments, 0.02), gcv_loss], ids=["SURE", "GCV"]
)
def test_a_weight_is_learned_without_the_sharp_image(loss):
    sharp = torch.from_numpy(data.camera()[100:292:2, 180:372:2] / 255).float()
    blur = ts.PeriodicBlur(ts.psf.gaussian(1.0))
    b, solver = (
        blur(sharp) + 0.02 * torch.randn_like(sharp),
        learn_positive(ts.ADMM(0.1, iterations=8, tol=0)),
    )

    def psnr(weight):
        return -10 * math.log10((solver(b, blur, weight=weight).image - sharp).square().mean())

    optimiser = torch.optim.Adam(solver.parameters(), 0.3, betas=(0.5, 0.8))
    for _ in range(25):
        optimiser.zero_grad()
        loss(solver, b, blur).backward()
        optimiser.step()
    best = max(map(psnr, np.geomspace(1e-3, 0.03, 9)))
    assert psnr(0.1) + 3 < best < psnr(solver.weight.item()) + 0.3


def poisson_variance(clean):
    return torch.diag(0.05 * (clean.flatten() - 0.1) + 0.1**2)


def smooth_variance(clean):
    kernel = torch.from_numpy(blur_matrix("periodic", KERNEL, clean.shape))
    return kernel @ kernel.T


KERNEL, SIGMAS = 0.5 * ts.psf.gaussian(0.7, 3).double(), torch.linspace(0.05, 0.4, 30).double().view(6, 5)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    ("model", "covariance"),
    [
        (ts.noise.Gaussian(SIGMAS), lambda clean: torch.diag(SIGMAS.flatten() ** 2)),
        (ts.noise.Poisson(0.05, 0.1, 0.1), poisson_variance),
        (ts.noise.Correlated(KERNEL), smooth_variance),
    ],
)
def test_sure_is_the_risk_of_a_linear_method_under_any_noise(model, covariance, masked):
    clean, blur = 1 + rand(6, 5), ts.PeriodicBlur(torch.ones(1, 1))
    counted = rand(30) > 0.3 * masked
    smoother = (0.5 * torch.eye(30) + rand(30, 30) / 25) * counted
    bias = smoother @ clean.flatten() - clean.flatten()
    risk = (bias**2 + (smoother @ covariance(clean) @ smoother.T).diag())[counted].mean()

    def method(b, blur, mask=None):
        b = b.masked_fill(mask, 0) if masked else b
        return (b.flatten(-2) @ smoother.T).view_as(b)

    b, mask = model.sample(clean.expand(4000, 1, 6, 5)), ~counted.view(6, 5)
    estimate = sure_loss(method, b.masked_fill(mask, math.nan), blur, model, mask=mask if masked else None)
    assert estimate.item() == pytest.approx(risk.item(), abs=1e-3)


def test_sure_leaves_out_clipped_pixels():
    clean, model = torch.tensor([0.3, 5.0]).repeat(200, 100), ts.noise.Clipped(ts.noise.Gaussian(0.1), 1.0)
    estimate = sure_loss(lambda b, blur: b / 2, model.sample(clean), ts.PeriodicBlur(torch.ones(1, 1)), model)
    assert estimate.item() == pytest.approx(0.15**2 + 0.05**2, rel=0.03)


def test_sure_estimates_a_restorers_error_and_trains_it():
    blur, restorer = ts.ValidBlur(ts.psf.disk(1.5)), ts.Restorer(prior="tv")
    clean = blur(torch.from_numpy(data.camera()[100:228:2, 180:308:2] / 255).float())
    b = clean + 0.03 * torch.randn_like(clean)
    estimate = sure_loss(restorer, b, blur, 0.03)
    scene = torch.from_numpy(np.pad(restorer(b, blur.psf).image.detach(), 2, "symmetric"))
    assert estimate.item() == pytest.approx((blur(scene) - clean).square().mean().item(), abs=0.03**2 / 15)
    estimate.backward()
    assert restorer.log_strength.grad != 0


def test_a_generator_repeats_the_estimate():
    b, blur, solver = torch.rand(8, 8), ts.PeriodicBlur(ts.psf.gaussian(1.0, 3)), ts.Tikhonov(0.1)
    first, again, other = (
        gcv_loss(solver, b, blur, generator=torch.Generator().manual_seed(s)) for s in (1, 1, 2)
    )
    assert first == again != other


@pytest.mark.parametrize("level", [0.0, 0.5])
def test_a_flat_image_has_finite_gradients(level):
    solver, blur = (
        learn_positive(ts.ADMM(0.1, iterations=2, tol=0)),
        learn_positive(ts.PeriodicBlur(torch.ones(3, 3) / 9), "psf"),
    )
    b = torch.full((8, 8), level)
    (gcv_loss(solver, b, blur) + sure_loss(solver, b, blur, 0.1)).backward()
    assert all(parameter.grad.isfinite().all() for parameter in (*solver.parameters(), *blur.parameters()))

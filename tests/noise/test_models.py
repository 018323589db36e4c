"""Each noise model against its formula, SciPy's densities, and finite differences."""

import numpy as np
import pytest
import scipy.linalg
import torch
from scipy import optimize, stats
from torch import nn
from torch.testing import assert_close

import torchstls as ts
from tests.reference import blur_matrix, peaked, rand
from torchstls.noise import Clipped, Correlated, Gaussian, NoiseModel, Poisson, Robust


class Hyperbolic(NoiseModel):
    def loss(self, y, b):
        return (1 + (y - b).square()).sqrt() - 1


MODELS = {
    "Gaussian": lambda: Gaussian(0.5 + rand(4, 5)),
    "Poisson": lambda: Poisson(2.0, 1.0, 0.5),
    "Correlated": lambda: Correlated(peaked(3, 3)),
    "Robust": lambda: Robust(Gaussian(0.5)),
    "Robust Poisson": lambda: Robust(Poisson(0.2)),
    "Robust Correlated": lambda: Robust(Correlated(peaked(3, 3))),
    "Clipped": lambda: Clipped(Poisson(0.5), 6.0),
    "Clipped Correlated": lambda: Clipped(Correlated(peaked(3, 3)), 6.0),
    "own": Hyperbolic,
}
EVERY = pytest.mark.parametrize("name", MODELS)


@pytest.fixture
def pair():
    return 3 + 5 * rand(2, 3, 4, 5), 3 + 5 * rand(2, 3, 4, 5)


def test_values_are_negative_log_likelihoods(pair):
    y, b = pair
    counts, other = b.round(), y + rand(4, 5)
    for model, data, log_density in (
        (Gaussian(0.7), b, lambda y: stats.norm.logpdf(b, y, 0.7)),
        (Poisson(), counts, lambda y: stats.poisson.logpmf(counts, y)),
        (Poisson(2.0, 1.0, 4.0), 2 * counts + 1, lambda y: stats.poisson.logpmf(counts + 4, (y - 1) / 2 + 4)),
    ):
        expected = (log_density(other) - log_density(y)).sum((1, 2, 3))
        assert_close((model.value(y, data) - model.value(other, data)).numpy(), expected)


def test_correlated_noise_is_whitened_and_missing_pixels_are_integrated_out():
    kernel, y, b, missing = peaked(3, 2), rand(5, 6), rand(5, 6), rand(5, 6) < 0.3
    model, k = Correlated(kernel), blur_matrix("periodic", kernel, (5, 6))
    r, seen = (y - b).flatten().numpy(), ~missing.flatten().numpy()
    assert model.value(y, b).item() == pytest.approx(np.sum(np.linalg.solve(k, r) ** 2) / 2)
    marginal = r[seen] @ scipy.linalg.solve((k @ k.T)[seen][:, seen], r[seen]) / 2
    assert model.value(y, model.impute(y, b, missing)).item() == pytest.approx(marginal)


@EVERY
def test_the_gradient_is_the_slope_of_the_value(name, pair):
    model, (y, b) = MODELS[name](), pair
    move = 1e-6 * torch.randn_like(y)
    slope = (model.value(y + move, b) - model.value(y - move, b)) / 2
    assert_close((model.gradient(y, b) * move).sum((1, 2, 3)), slope, rtol=1e-6, atol=1e-13)
    assert_close(model.value(b, b), torch.zeros(2).double())
    assert (model.curvature(y, b) > 0).all()


@pytest.mark.parametrize("name", [n for n in MODELS if n != "Clipped Correlated"])  # That has kinks.
def test_the_prox_settles_where_the_gradient_balances(name, pair):
    model, (s, b), step = MODELS[name](), pair, torch.tensor(0.3).double()
    y = s
    for _ in range(200):
        y = model.prox(s, b, step, y)
    assert_close(step * model.gradient(y, b), s - y)


@pytest.mark.parametrize("count", [0.0, 0.4, 50.0])
@pytest.mark.parametrize("s", [-1e4, -3.0, 0.0, 0.2, 1e3])
def test_poisson_is_finite_and_convex_for_any_prediction(count, s):
    model, (b, at, step) = Poisson(), torch.tensor([[count], [s], [2.0]]).double()

    def cost(y):
        return 2 * model.loss(torch.tensor([y]).double(), b).item() + (y - s) ** 2 / 2

    assert model.prox(at, b, step, at).item() == pytest.approx(
        optimize.minimize_scalar(cost).x, rel=1e-5, abs=1e-4
    )
    assert (model.gradient(torch.linspace(-2, 2, 999).double(), b).diff() >= 0).all()


def test_samples_have_the_stated_noise():
    y, generator = torch.full((300, 300), 20.0), torch.Generator().manual_seed(1)
    kernel = ts.psf.gaussian(1.0)
    for model, deviation in (
        (Gaussian(2.0), 2.0),
        (Poisson(2.0, 4.0, 3.0), (2 * 16 + 9) ** 0.5),
        (Correlated(kernel), kernel.norm().item()),
        (Robust(Gaussian(2.0)), 2 * 1.5**0.5),
    ):
        b = model.sample(y, generator=generator)
        assert (b.mean().item(), b.std().item()) == pytest.approx((20, deviation), rel=0.02)
    assert stats.kurtosis(Robust(Gaussian(1.0)).sample(y).numpy(), None) > 0.2
    assert Clipped(Gaussian(1.0), 20.5).sample(y).max() == 20.5


def test_a_sample_takes_the_round_off_of_a_blur():
    y = ts.PeriodicBlur(ts.psf.disk(2.0))(1e4 * torch.eye(32))
    assert y.min() < 0
    assert Poisson().sample(y).min() == 0


def test_numbers_are_learned_and_follow_the_module(pair):
    model = Clipped(
        Robust(ts.training.learn_positive(Poisson(read=nn.Parameter(torch.ones(()))), "gain")), 7.0
    )
    model.double().value(*pair).sum().backward()
    assert [p.grad.abs().item() > 0 and p.dtype for p in model.parameters()] == [torch.float64] * 2
    assert list(Gaussian(np.ones((2, 2))).state_dict()) == ["sigma"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Gaussian(0.0), "sigma must be positive"),
        (lambda: Poisson(-1.0), "gain must be positive"),
        (lambda: Poisson(offset=np.nan), "offset must be finite"),
        (lambda: Correlated(torch.ones(3), floor=2), "floor"),
        (lambda: Robust(0.1), "noise is a model"),
        (lambda: Clipped(Poisson(), np.nan), "clipped"),
        (lambda: Gaussian(torch.ones(3)).value(torch.ones(4, 4), torch.ones(4, 4)), "does not fit"),
        (lambda: NoiseModel().value(torch.ones(4, 4), torch.ones(4, 4)), "must define loss"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()

import functools
import math

import pytest
import torch
from torch.nn.utils import parametrize
from torch.testing import assert_close

import torchstls as ts
from torchstls.training import learn_positive, learn_psf, learn_psf_correction, learn_psf_model


def fit(blur, truth, steps=40):
    """Fit a blur to the image pair that the PSF `truth` makes."""
    x = torch.randn(16, 16, dtype=truth.dtype)
    y = ts.ReflexiveBlur(truth)(x)
    optimiser = torch.optim.LBFGS(
        blur.parameters(),
        max_iter=steps,
        tolerance_change=0,
        tolerance_grad=1e-10,
        line_search_fn="strong_wolfe",
    )

    def closure():
        optimiser.zero_grad()
        loss = (blur(x) - y).square().sum()
        loss.backward()
        return loss

    optimiser.step(closure)
    return blur


def test_weights_start_where_they_were_and_stay_positive():
    given = torch.tensor([0.1, 0.2], dtype=torch.float64)
    solver = learn_positive(ts.RSTLS(given, 3.0), "weight", "psf_weight")
    assert_close((solver.weight, solver.psf_weight), (given, torch.tensor(3.0)))
    (solver.weight.sum() + solver.psf_weight).backward()
    torch.optim.SGD(solver.parameters(), 10.0).step()
    assert_close(solver.weight, given * (-10 * given).exp())
    assert 0 < solver.psf_weight < 1e-10
    assert given.tolist() == [0.1, 0.2]
    solver.psf_weight = torch.tensor(2.0)
    assert solver.psf_weight.item() == pytest.approx(2.0)


def test_each_psf_stays_on_the_simplex():
    psf = torch.rand(2, 1, 3, 4)
    blur = learn_psf(ts.ZeroBlur(psf))
    assert_close(blur.psf, psf / psf.sum((2, 3), keepdim=True))
    (blur.psf * torch.randn_like(psf)).sum().backward()
    torch.optim.SGD(blur.parameters(), 1e3).step()
    assert blur.psf.min() >= 0
    assert_close(blur.psf.sum((2, 3)), torch.ones(2, 1))


def test_a_tap_can_grow_from_zero():
    start, truth = torch.tensor([[0.5, 0.5, 0.0]]), torch.tensor([[0.2, 0.5, 0.3]])
    blur = learn_psf(ts.ZeroBlur(start))
    optimiser = torch.optim.Adam(blur.parameters(), 0.2, betas=(0.8, 0.9))
    for _ in range(100):
        optimiser.zero_grad()
        (blur.psf - truth).square().sum().backward()
        optimiser.step()
    assert_close(blur.psf, truth, atol=0.03, rtol=0)


def test_a_correction_leaves_the_nominal_psf_alone():
    nominal, truth = ts.psf.gaussian(1.0, 3).double(), torch.rand(3, 3).double()
    blur = fit(learn_psf_correction(ts.ReflexiveBlur(nominal, symmetric=False)), truth)
    assert_close(blur.psf, truth, atol=1e-6, rtol=0)
    assert torch.equal(blur.parametrizations.psf.original, nominal)
    parametrize.remove_parametrizations(blur, "psf")
    assert_close(blur.state_dict(), {"psf": truth}, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("model", "start", "truth"),
    [
        (ts.psf.gaussian, {"sigma": 1.3}, {"sigma": 1.0}),
        (ts.psf.gaussian, {"sigma": (1.0, 2.0), "angle": 0.0}, {"sigma": (0.8, 1.7), "angle": 20.0}),
        (ts.psf.motion, {"length": 4.6, "angle": 40.0}, {"length": 5.5, "angle": 30.0}),
        (ts.psf.disk, {"radius": 2.6}, {"radius": 2.1}),
        (functools.partial(ts.psf.moffat, beta=3.0), {"width": 2.0}, {"width": 1.5}),
    ],
)
def test_a_models_arguments_come_back(model, start, truth):
    blur = learn_psf_model(ts.ReflexiveBlur(torch.ones(9, 9).double()), model, **start)
    assert_close(blur.psf.float(), model(size=9, **start))
    fit(blur, model(size=9, **truth).double())
    for name, value in blur.parametrizations.psf[0].arguments().items():
        found = [x.item() for x in value] if isinstance(value, tuple) else value.item()
        assert found == pytest.approx(truth[name], rel=1e-3)
    assert blur.symmetric == ("angle" not in start)


def test_a_model_gives_each_channel_its_own_psf():
    widths = torch.tensor([0.5, 1.0, 2.0])
    blur = learn_psf_model(ts.PeriodicBlur(torch.ones(5), ndim=1), ts.psf.gaussian, sigma=widths)
    assert_close(blur.psf, ts.psf.gaussian(widths, (5,)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: learn_positive(ts.RSTLS(0.0)), "must start positive"),
        (lambda: learn_positive(ts.ADMM(1.0, math.inf), "psf_weight"), "positive and finite"),
        (lambda: learn_positive(ts.CSTLS(1.0)), "CSTLS has no number or tensor named 'weight'"),
        (lambda: learn_positive(learn_positive(ts.RSTLS(1.0))), "already"),
        (lambda: learn_psf(ts.ZeroBlur(torch.zeros(3, 3))), "positive tap"),
        (lambda: learn_psf(ts.Matrix(torch.eye(3))), "named 'psf'"),
        (lambda: learn_psf_model(ts.ZeroBlur(torch.ones(3, 3)), ts.psf.disk), "at least one"),
        (lambda: learn_psf_model(ts.ZeroBlur(torch.ones(3, 3)), ts.psf.disk, radius=-1.0), "radius must"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()

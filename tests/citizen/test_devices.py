"""The branches that a GPU takes, run on the CPU: tensors have values, but to read one is to wait."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchstls as ts
from benchmarks.counting import Calls
from tests.reference import peaked, rand
from torchstls import _tensors
from torchstls.numerics.krylov import conjugate_gradients
from torchstls.transforms.spectral import Fourier


@pytest.fixture
def leave_host(monkeypatch):
    return lambda: monkeypatch.setattr(_tensors, "on_host", lambda x: False)


STEPS = {"iterations": 3, "tol": 0}
CALLS = {
    "RSTLS": lambda b, psf: ts.RSTLS(0.1)(b, ts.PeriodicBlur(psf)),
    "CSTLS, with zeros": lambda b, psf: ts.CSTLS(1.0)(b, ts.ReflexiveBlur(torch.ones_like(psf))),
    "ADMM": lambda b, psf: ts.ADMM(0.1, 20.0, **STEPS)(b, ts.ValidBlur(psf), noise=ts.noise.Poisson()),
    "SFISTA": lambda b, psf: ts.SFISTA(0.1, **STEPS)(
        b, ts.ZeroBlur(psf), noise=ts.noise.Correlated(psf), mask=b > 0.8
    ),
    "own operator": lambda b, psf: ts.ADMM(0.1, **STEPS)(b, torch.nn.Sequential(ts.ZeroBlur(psf))),
    "GaussNewton": lambda b, psf: ts.GaussNewton(0.1, 20.0, **STEPS)(b, ts.ZeroBlur(psf)),
    "RichardsonLucy": lambda b, psf: ts.RichardsonLucy(3, accelerated=True)(b, ts.ValidBlur(psf)),
    "RichardsonLucy for sources": lambda b, psf: ts.RichardsonLucy(
        3, accelerated=True, background="auto", scales=(0, 1), sparsity=1
    )(b, ts.ValidBlur(psf), iterations=torch.tensor([1, 3])),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_device_gives_the_cpus_result_and_is_never_read(name, leave_host):
    b, psf = rand(2, 1, 6, 6), peaked(3, 3)
    expected = CALLS[name](b, psf)
    leave_host()
    with Calls() as calls:
        solution = CALLS[name](b, psf)
    assert calls.reads == 0
    assert_close(vars(solution), vars(expected))


@pytest.mark.parametrize("on_device", [False, True])
def test_a_cache_misses_no_update(on_device, leave_host):
    if on_device:
        leave_host()
    blur, x = ts.KroneckerBlur(rand(3, 3), terms=1), rand(6, 6)
    blur(x)
    blur.psf.data.lerp_(rand(3, 3), 0.5)  # As a moving average of weights does, leaving no trace.
    assert_close(blur(x), ts.KroneckerBlur(blur.psf.clone(), terms=1)(x))
    blur.terms, blur.boundary = 3, "zero"
    assert_close(blur(x), ts.ZeroBlur(blur.psf)(x))


def test_a_graph_captures_nothing_from_a_cache(leave_host, monkeypatch):
    leave_host()
    x, blur, fourier = rand(6, 6), ts.PeriodicBlur(peaked(3, 3)), Fourier((6, 6))
    known = fourier.roughness(x)
    assert blur.plan(x, (6, 6)) is not blur.plan(x, (6, 6))
    monkeypatch.setattr(_tensors, "is_capturing", lambda x: True)
    assert fourier.roughness(x) is not known


def step(psf_weight, kind, tol):
    return lambda b, psf: ts.GaussNewton(0.01, psf_weight, iterations=2, tol=tol)(b, kind(psf))


def backward(b, psf):
    ts.SFISTA(0.1, gradient="implicit", tol=0)(
        b.clone().requires_grad_(), ts.PeriodicBlur(psf)
    ).image.sum().backward()


@pytest.mark.parametrize(
    "work",
    [
        step(w, kind, tol)
        for w in (100.0, math.inf)
        for kind in (ts.PeriodicBlur, ts.ValidBlur)
        for tol in (0, 1e-5)
    ]
    + [backward],
)
def test_a_device_makes_about_as_many_calls_as_the_cpu(work, leave_host):
    b, psf = torch.rand(32, 32), ts.psf.gaussian(1.2, 7)
    with Calls() as on_cpu:
        work(b, psf)
    leave_host()
    with Calls() as on_device:
        work(b, psf)
    assert on_device.operators < 1.5 * on_cpu.operators


def test_conjugate_gradients_stop_at_their_tolerance():
    diagonal, rhs, products = 1 + 99 * rand(1, 200), rand(1, 200), []
    x = conjugate_gradients(lambda x: products.append(1) or diagonal * x, rhs, torch.clone, 200, 1, tol=1e-2)
    assert 1e-3 < (diagonal * x - rhs).norm() / rhs.norm() < 1e-2
    assert len(products) < 30


def test_a_constant_in_use_outlasts_those_that_are_not():
    ones, like = _tensors.constant(lambda like, n: like.new_ones(n)), rand(1)
    kept, dropped = ones(like, 1), ones(like, 2)
    for n in range(3, 40):
        ones(like, n)
        assert ones(like, 1) is kept
    assert ones(like, 2) is not dropped

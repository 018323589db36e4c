"""What holds for every solver: batches, types, devices and results."""

import dataclasses
import functools
import pickle

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import torchstls as ts
from tests.gradients.cases import OPERATORS, problem
from tests.reference import peaked, rand
from torchstls.solvers.core import call, implicit

DIRECT = {"Tikhonov": ts.Tikhonov, "RSTLS": ts.RSTLS, "CSTLS": ts.CSTLS}
ITERATIVE = {
    "ADMM": lambda w, **o: ts.ADMM(w, **o),
    "ADMM with a correction": lambda w, **o: ts.ADMM(w, 5.0, bounds=(0, 1), simplex=True, **o),
    "SPA": lambda w, **o: ts.SPA(w, 5.0, accelerated=True, **o),
    "SFISTA": lambda w, **o: ts.SFISTA(w, regularizer=ts.TV(), restart=True, **o),
    "GaussNewton": lambda w, **o: ts.GaussNewton(w, 5.0, inner_iterations=4, **o),
}
EVERY = pytest.mark.parametrize("name", DIRECT | ITERATIVE)


def make(name, weight=0.05, **options):
    return (
        DIRECT[name](weight)
        if name in DIRECT
        else ITERATIVE[name](weight, **{"iterations": 3, "tol": 0, **options})
    )


@EVERY
@pytest.mark.parametrize("pixels", [2**18, 200])  # The batch in one piece, and in pieces of 2 and 1.
def test_no_result_depends_on_a_batch_mate(name, pixels, monkeypatch):
    monkeypatch.setattr(call, "_CACHED_PIXELS", pixels)
    b, psf = rand(3, 2, 6, 7) * torch.tensor([1, 0.01, 0.5]).view(3, 1, 1, 1), rand(3, 1, 3, 3) / 4
    weights = torch.tensor([0.1, 1e-3, 0.02], dtype=torch.float64)
    together = make(name, weights, iterations=25, tol=2e-2)(b, ts.PeriodicBlur(psf))
    for i in range(3):
        alone = make(name, weights[i].item(), iterations=25, tol=2e-2)(b[i], ts.PeriodicBlur(psf[i]))
        for field in dataclasses.fields(alone):
            assert_close(getattr(together, field.name)[i], getattr(alone, field.name))
    assert name in DIRECT or len(set(together.iterations.tolist())) > 1


@pytest.mark.parametrize(
    ("lead", "psf_lead", "image_lead", "result_lead"),
    [
        ((), (), (), ()),
        ((3,), (), (3,), ()),
        ((), (3,), (3,), (3,)),
        ((2, 3), (), (2, 3), (2, 1)),
        ((4, 2, 3), (3,), (4, 2, 3), (4, 2, 3)),
    ],
)
@pytest.mark.parametrize("name", ["RSTLS", "SPA"])
def test_shapes(name, lead, psf_lead, image_lead, result_lead):
    solution = make(name)(torch.rand(*lead, 5, 5), ts.PeriodicBlur(torch.rand(*psf_lead, 5, 5)))
    assert solution.image.shape == (*image_lead, 5, 5)
    assert solution.psf.shape == (*result_lead, 5, 5)
    assert (
        solution.objective.shape == solution.converged.shape == solution.iterations.shape == image_lead[:-1]
    )


@EVERY
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast_compute_in_float32(name, dtype, device):
    b, blur = torch.rand(6, 7).to(device, dtype), ts.ReflexiveBlur(ts.psf.gaussian(0.6, 3)).to(device)
    expected = make(name)(b.float(), blur)
    assert_close(make(name)(b, blur).image, expected.image.to(dtype))
    with torch.autocast(device.type, dtype):
        solution = make(name)(b.float(), blur)
        assert_close((solution.image, solution.objective), (expected.image, expected.objective))


@pytest.mark.parametrize("kind", OPERATORS)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_operators_in_half_precision_and_autocast(kind, dtype, device):
    inputs = problem(kind, False)
    y, psf = inputs["b"].to(device, dtype), inputs["psf"].to(device, dtype)
    half, full = OPERATORS[kind](psf), OPERATORS[kind](psf.float())
    x = full.adjoint(y.float())
    assert_close(half.adjoint(y), x.to(dtype))
    assert_close(half(x.to(dtype)), full(x.to(dtype).float()).to(dtype))
    expected = full(x), full.norm(x.shape), full.dense(x.shape)
    with torch.autocast(device.type, dtype):
        fresh = OPERATORS[kind](psf.float())
        assert_close((fresh.norm(x.shape), fresh.dense(x.shape)), expected[1:])
        assert_close(fresh(x), expected[0])


@EVERY
def test_a_solve_follows_the_device_the_type_and_an_update_of_the_psf(name, device):
    b, psf, solver = rand(6, 7), peaked(3, 3), make(name, torch.tensor(0.05))
    expected = solver(b, ts.PeriodicBlur(psf.T)).image.float()
    blur = ts.PeriodicBlur(psf.clone())
    solver(b, blur)
    b, blur, solver = b.to(device, torch.float32), blur.to(device, torch.float32), solver.to(device)
    solver(b, blur)
    blur.psf.copy_(psf.T)
    assert_close(solver(b, blur).image.cpu(), expected, atol=1e-4, rtol=0)


FAKED = "cuda" if torch.backends.cuda.is_built() else "meta"  # A build for the CPU alone cannot fake CUDA.


@pytest.fixture
def fake_cuda():
    """Makes tensors that refuse to be read, or to meet a tensor that was made on the CPU."""
    with FakeTensorMode():
        yield lambda *shape: torch.empty(shape, device=FAKED)


def assert_on_cuda(solution, *others):
    results = [*others, *(getattr(solution, field.name) for field in dataclasses.fields(solution))]
    assert {result.device.type for result in results} == {FAKED}


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, "symmetric") for name in DIRECT | ITERATIVE]
    + [("ADMM", kind) for kind in ("periodic", "reflexive", "zero", "full", "toeplitz")]
    + [("SFISTA", "kronecker"), ("SPA", "valid"), ("SFISTA", "matrix"), ("GaussNewton", "matrix")]
    + [("GaussNewton", "zero"), ("schur", "full")],
)
def test_fake_cuda_tensors_stay_on_their_device_and_are_never_read(name, kind, fake_cuda):
    psf, b = {"toeplitz": ((10,), (6,)), "matrix": ((6, 5), (6,))}.get(kind, ((3, 3), (4, 4)))
    blur, b = OPERATORS[kind](fake_cuda(*psf)), fake_cuda(2, 1, *b)
    schur = ts.GaussNewton(0.1, linear_solver="schur", iterations=1, tol=0)
    assert_on_cuda((schur if name == "schur" else make(name, iterations=1))(b, blur), blur(blur.adjoint(b)))


@pytest.mark.parametrize(
    "regularizer",
    [
        lambda new: ts.Quadratic("laplacian"),
        lambda new: ts.L1(new(2, 3, 3)),
        lambda new: ts.TV(joint=True),
        lambda new: ts.NormBall(1, new(2)),
    ],
)
def test_fake_cuda_with_every_option_a_tensor(regularizer, fake_cuda):
    b, blur = fake_cuda(2, 3, 4, 4), ts.ZeroBlur(fake_cuda(2, 1, 3, 3))
    options = {
        "regularizer": regularizer(fake_cuda),
        "bounds": (0, fake_cuda(4, 4)),
        "iterations": 1,
        "tol": 0,
    }
    solver = ts.ADMM(fake_cuda(2), fake_cuda(2), penalty=fake_cuda(2), inner_iterations=1, **options)
    assert_on_cuda(solver(b, blur, initial=b, mask=b > 0))


def test_fake_cuda_with_psf_models_weight_rules_and_losses(fake_cuda):
    b, width = fake_cuda(2, 1, 4, 4), fake_cuda(2, 1)
    psfs = [
        ts.psf.gaussian(width, 3),
        ts.psf.moffat(width, 2.0, 3),
        ts.psf.disk(width, 3),
        ts.psf.motion(width, 9, 3),
    ]
    blur, solver = (
        ts.PeriodicBlur(sum(psfs)),
        ts.SPA(0.1, 1.0, regularizer=ts.L1(), basis=fake_cuda(2, 3, 3), iterations=1, tol=0),
    )
    weights = ts.gcv_weight(b, blur), ts.discrepancy_weight(b, blur, 0.1)
    losses = (
        ts.training.gcv_loss(ts.Tikhonov(0.1), b, blur),
        ts.training.sure_loss(ts.Tikhonov(0.1), b, blur, 0.1),
    )
    assert_on_cuda(solver(b, blur), *weights, *losses)


@pytest.mark.parametrize(
    "options", [{"learn_schedule": True}, {"checkpoint": True}, {"gradient": "implicit"}]
)
def test_gradients_are_never_read(options, monkeypatch):
    """Tensors on the meta device have no values."""
    monkeypatch.setattr(implicit, "gmres", functools.partial(implicit.gmres, depth=3))
    psf, b = torch.empty(3, 3, device="meta", requires_grad=True), torch.empty(4, 4, device="meta")
    solver = ts.training.learn_positive(ts.SFISTA(0.1, iterations=2, tol=0, **options)).to("meta")
    solver(b, ts.PeriodicBlur(psf)).image.sum().backward()
    assert all(leaf.grad.is_meta for leaf in (psf, *solver.parameters()))


@EVERY
def test_fields_read_late_ignore_later_changes(name):
    b, blur, weight = rand(6, 6), ts.PeriodicBlur(peaked(3, 3)), torch.tensor(0.05, dtype=torch.float64)
    expected = pickle.loads(pickle.dumps(make(name)(b, blur)))
    solution = make(name, weight)(b, blur)
    for tensor in (b, weight, solution.image):
        tensor.zero_()
    assert_close((solution.objective, solution.psf), (expected.objective, expected.psf))
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.psf = b


@pytest.mark.parametrize("name", ITERATIVE)
def test_stopping_and_callback(name):
    b, blur, seen = rand(6, 6), ts.PeriodicBlur(peaked(3, 3)), []
    solution = make(name, iterations=4, callback=seen.append)(b, blur)
    assert [step.iterations.item() for step in seen] == [1, 2, 3, 4]
    assert torch.equal(seen[-1].image, solution.image)
    assert not solution.converged
    solution = make(name, iterations=500, tol=1e-3)(b, blur)
    assert solution.converged
    assert solution.iterations < 500


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.RSTLS(-1.0), "weight must be zero or positive"),
        (lambda: ts.RSTLS(1.0, 0.0), "psf_weight must be positive"),
        (lambda: ts.CSTLS(0.0), "bound must be positive"),
        (lambda: ts.ADMM(1.0, bounds=(1, 0)), "lower bound"),
        (lambda: ts.ADMM(1.0, iterations=0), "iterations"),
        (lambda: ts.ADMM(1.0, gradient="exact"), "'unrolled', 'implicit'"),
        (
            lambda: ts.RSTLS(torch.ones(3))(torch.ones(2, 3, 5, 5), ts.PeriodicBlur(torch.ones(1, 1))),
            "each problem",
        ),
        (
            lambda: ts.SPA(1.0, 1.0, basis=torch.ones(2, 2, 2))(
                torch.ones(5, 5), ts.ZeroBlur(torch.ones(3, 3))
            ),
            "basis",
        ),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()

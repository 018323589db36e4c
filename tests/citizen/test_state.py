"""Saving, copying, and switching between inference and training."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.func import functional_call
from torch.testing import assert_close

import torchstls as ts
from tests.citizen.model import Everything, gradients
from tests.gradients.cases import OPERATORS, problem

CHECKPOINTS = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def b():
    return torch.rand(2, 1, 6, 6)


def test_a_state_dict_restores_a_fresh_module(b):
    trained, fresh, file = Everything(), Everything(1.3), io.BytesIO()
    gradients(trained, b)
    torch.optim.Adam(trained.parameters(), 0.01).step()
    torch.save(trained.state_dict(), file)
    with torch.no_grad():
        assert not torch.allclose(fresh(b), trained(b))  # This also fills the caches.
        fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        assert torch.equal(fresh(b), trained(b))


def test_the_checkpoint_of_the_first_release_opens_and_means_the_same():
    """The file holds `Everything().state_dict()`. Never write it again: users have files like it."""
    model, expected = Everything(1.3), Everything()
    model.load_state_dict(torch.load(CHECKPOINTS / "checkpoint-0.1.pt", weights_only=True))
    for blur in (model.free, model.corrected, model.raw):
        assert_close(blur.psf, ts.psf.gaussian(0.6, 3))
    assert_close(model.modelled.psf, ts.psf.gaussian((1.0, 0.5), 3, angle=20.0))
    weights = model.rstls.weight, model.rstls.psf_weight, model.cstls.bound, model.sfista.regularizer.radius
    assert torch.stack(weights).tolist() == pytest.approx([0.1, 1.0, 2.0, 1.0])
    assert_close(model.state_dict(), expected.state_dict())


def test_a_deep_copy_is_equal_and_independent(b):
    model = Everything()
    with torch.no_grad():
        expected = model(b)
    gradients(model, b)
    twin = copy.deepcopy(model)
    torch.optim.SGD(model.parameters(), 0.1).step()
    with torch.no_grad():
        assert_close(twin(b), expected)
        assert not torch.allclose(model(b), expected)


@pytest.mark.parametrize("kind", OPERATORS)
def test_an_operator_pickles_without_its_cache(kind):
    inputs = problem(kind, False)
    blur = OPERATORS[kind](inputs["psf"].clone())
    size, expected = len(pickle.dumps(blur)), blur.adjoint(inputs["b"])
    assert len(pickle.dumps(blur)) < size + 100
    assert torch.equal(pickle.loads(pickle.dumps(blur)).adjoint(inputs["b"]), expected)


@pytest.mark.parametrize(
    "kind", [ts.RSTLS, ts.CSTLS, ts.ADMM, ts.SPA, ts.GaussNewton, ts.Tikhonov, ts.SFISTA]
)
def test_a_solver_pickles(kind, b):
    weights = [nn.Parameter(torch.tensor(0.1))] + [5.0] * (kind not in (ts.Tikhonov, ts.SFISTA))
    options = {} if issubclass(kind, ts.RSTLS | ts.CSTLS) else {"iterations": 2, "learn_schedule": True}
    solver, blur = kind(*weights, **options), ts.ReflexiveBlur(ts.psf.gaussian(0.6, 3))
    expected = solver(b, blur).image
    assert torch.equal(pickle.loads(pickle.dumps(solver))(b, blur).image, expected)


@pytest.mark.parametrize("learned_psf", [False, True])
def test_training_after_inference_mode(learned_psf):
    b = torch.rand(2, 1, 6, 13 + learned_psf)[
        ..., :6, :
    ]  # Sizes that no cache has met outside inference mode.
    model, untouched = Everything(), Everything()
    for network in (model, untouched):
        for blur in (network.free, network.corrected, network.modelled, network.raw):
            blur.requires_grad_(learned_psf)
    with torch.inference_mode():
        inferred = model(b)
    assert_close(gradients(model, b), gradients(untouched, b))
    assert_close(model(b), inferred)


def test_a_functional_call_uses_the_given_tensors(b):
    model, other = Everything(), Everything(1.3)
    with torch.no_grad():
        model(b)
        assert_close(functional_call(model, other.state_dict(), b), other(b))

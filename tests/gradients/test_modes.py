"""What each gradient mode promises beyond the right value."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchstls as ts
from torchstls import _fusion

FAMILIES = {
    "ADMM": ts.ADMM,
    "SPA": lambda weight, **options: ts.SPA(weight, 50.0, regularizer=ts.L1(), **options),
    "SFISTA": lambda weight, **options: ts.SFISTA(weight, **options),
    "GaussNewton": lambda weight, **options: ts.GaussNewton(weight, 50.0, inner_iterations=2, **options),
}
EVERY_FAMILY = pytest.mark.parametrize("family", FAMILIES)


@pytest.fixture
def blur():
    return ts.PeriodicBlur(nn.Parameter(ts.psf.gaussian(0.6, 3)))


def saved_bytes(solver, blur):
    """The size of all that a solve hands to autograd."""
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.nbytes) or x, lambda x: x):
        solver(torch.rand(8, 8), blur)
    return sum(sizes)


@EVERY_FAMILY
@pytest.mark.filterwarnings("ignore::torchstls.ConvergenceWarning")
def test_an_implicit_gradient_saves_the_same_for_any_number_of_steps(family, blur):
    few, many = (
        saved_bytes(FAMILIES[family](0.01, iterations=count, tol=0, gradient="implicit"), blur)
        for count in (2, 12)
    )
    assert few == many > 0


@EVERY_FAMILY
def test_checkpoints_save_the_work_of_no_step_but_the_first(family, blur):
    def saved(steps, checkpoint):
        return saved_bytes(FAMILIES[family](0.01, iterations=steps, tol=0, checkpoint=checkpoint), blur)

    assert saved(8, checkpoint=True) == saved(1, checkpoint=False) < saved(2, checkpoint=False)


@EVERY_FAMILY
@pytest.mark.parametrize("tol", [0, 1e-6])
def test_an_unconverged_implicit_solve_warns(family, tol, blur):
    with pytest.warns(ts.ConvergenceWarning, match="raise iterations"):
        FAMILIES[family](0.01, iterations=1, tol=tol, gradient="implicit")(torch.rand(8, 8), blur)


@EVERY_FAMILY
@pytest.mark.filterwarnings("error::torchstls.ConvergenceWarning")
def test_implicit_gradients_in_float32_at_the_default_settings(family, blur):
    b, gradients = torch.rand(2, 1, 8, 8), []
    for dtype, options in ((torch.float32, {}), (torch.float64, {"iterations": 2000, "tol": 1e-7})):
        image = FAMILIES[family](0.02, gradient="implicit", **options)(b.to(dtype), blur).image
        gradients += torch.autograd.grad(image.square().sum(), blur.psf)
    assert (gradients[0] - gradients[1]).norm() < 0.01 * gradients[1].norm()


@EVERY_FAMILY
def test_a_new_schedule_changes_nothing(family, blur):
    b = torch.rand(8, 8)
    plain, scheduled = (
        FAMILIES[family](0.01, iterations=3, tol=0, learn_schedule=learn)(b, blur) for learn in (False, True)
    )
    assert_close(scheduled.image, plain.image)


@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
@pytest.mark.filterwarnings("ignore::torchstls.ConvergenceWarning")
def test_a_gradient_does_not_depend_on_when_batch_mates_stop(gradient, blur):
    b = torch.rand(3, 1, 8, 8, dtype=torch.float64)
    weights = torch.tensor([1e-3, 1e-2, 0.3], dtype=torch.float64, requires_grad=True)
    solver = ts.ADMM(1.0, tol=1e-3, gradient=gradient)
    together = solver(b, blur, weight=weights)
    alone = sum(solver(b[i], blur, weight=weights[i]).image.square().sum() for i in range(3))
    assert len(set(together.iterations.tolist())) == 3
    assert_close(*(torch.autograd.grad(loss, weights) for loss in (together.image.square().sum(), alone)))


@pytest.mark.parametrize("regularizer", [ts.TV(), ts.TV(boundary="zero")])
@pytest.mark.filterwarnings("ignore::torchstls.ConvergenceWarning")
def test_an_implicit_gradient_goes_through_no_compiled_kernel(regularizer, blur, monkeypatch):
    """Their backward passes free what they saved, so the adjoint solve could not repeat them."""
    tracked = []

    def compiled(kernel):
        return lambda *arguments: tracked.append(torch.is_grad_enabled()) or kernel(*arguments)

    monkeypatch.setattr(_fusion, "_compiled", compiled)
    solver = ts.ADMM(0.01, regularizer=regularizer, iterations=2, gradient="implicit", fused=True)
    assert solver(torch.rand(8, 8), blur).image.requires_grad
    assert set(tracked) == {False}

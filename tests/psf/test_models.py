import numpy as np
import pytest
import torch
from astropy.convolution import Gaussian2DKernel, Moffat2DKernel
from torch.testing import assert_close

import torchstls as ts


def value(x):
    return torch.tensor(x, dtype=torch.float64, requires_grad=True)


def test_profiles_match_astropy():
    turned = Gaussian2DKernel(3.0, 1.5, theta=np.radians(-30), x_size=21, y_size=15).array
    assert_close(ts.psf.gaussian((1.5, 3.0), (15, 21), angle=30.0), torch.tensor(turned).float())
    assert_close(ts.psf.moffat(3.0, 5.0, 23), torch.tensor(Moffat2DKernel(3, 5, x_size=23).array).float())


def test_disk_has_the_area_of_a_circle():
    assert 1 / ts.psf.disk(15.0).max() == pytest.approx(np.pi * 15**2, rel=2e-3)


def test_motion_is_a_line_that_rises_to_the_right():
    assert_close(ts.psf.motion(5.0, size=(1, 7)), torch.tensor([[0, 1, 1, 1, 1, 1, 0]]) / 5)
    assert_close(ts.psf.motion(5.0, 90.0), ts.psf.motion(5.0).T)
    diagonal = ts.psf.motion(9.0, 45.0, 9)
    assert diagonal[2, 6] > 0 == diagonal[2, 2]


@pytest.mark.parametrize(
    ("model", "arguments"),
    [
        (lambda s, t, a: ts.psf.gaussian((s, t), 7, angle=a), (1.2, 2.0, 20.0)),
        (lambda w, b: ts.psf.moffat(w, b, 7), (1.5, 2.5)),
        (lambda r: ts.psf.disk(r, 7), (2.2,)),
        (lambda n, a: ts.psf.motion(n, a, 9), (5.3, 25.0)),
    ],
)
def test_models_are_differentiable_and_batched(model, arguments):
    assert torch.autograd.gradcheck(model, [value(a) for a in arguments])
    batch = model(*(torch.tensor([[a], [1.1 * a]]) for a in arguments))
    assert_close(batch[0, 0], model(*arguments))
    assert_close(batch.sum((-2, -1)), torch.ones(2, 1))


@pytest.mark.parametrize(
    ("model", "at"),
    [
        (lambda angle: ts.psf.motion(9.0, angle, 11), 0.0),
        (lambda length: ts.psf.motion(length, 0.0, 11), 7.0),
        (lambda radius: ts.psf.disk(radius, 11), 2.5),
    ],
)
def test_at_a_kink_the_slope_is_the_mean_of_both_sides(model, at):
    mix = torch.rand(11, 11, dtype=torch.float64)
    (slope,) = torch.autograd.grad((model(x := value(at)) * mix).sum(), x)
    assert_close(slope, ((model(x + 1e-6) - model(x - 1e-6)) * mix).sum() / 2e-6)


def test_other_dimensions_and_even_sizes():
    assert ts.psf.gaussian(1.0, ndim=1).shape == (9,)
    assert ts.psf.disk(2.0, ndim=3).shape == (5, 5, 5)
    assert ts.psf.gaussian(1.0, 6).argmax() == 3 * 6 + 3


@pytest.mark.parametrize("bad", [0.0, -1.0, float("nan"), float("inf"), 1e9])
@pytest.mark.parametrize("model", [ts.psf.gaussian, ts.psf.moffat, ts.psf.disk, ts.psf.motion])
def test_absurd_parameters_are_refused(model, bad):
    with pytest.raises(ValueError, match=r"positive|limit"):
        model(bad)


def test_equal_value_basis_is_that_of_spa_example_14():
    basis = ts.psf.equal_value_basis(ts.psf.gaussian(4.0, 5))
    printed = torch.tensor([0.0352, 0.0387, 0.0399, 0.0425, 0.0438, 0.0452])
    assert_close(basis.amax((1, 2)), printed, atol=6e-5, rtol=0)
    assert (basis > 0).sum((1, 2)).tolist() == [4, 8, 4, 4, 4, 1]

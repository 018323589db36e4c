"""Richardson-Lucy against scikit-image, dense matrices and CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import skimage
import torch
from torch.testing import assert_close

import torchstls as ts
from tests.gradients.differences import check_each
from tests.reference import BLURS, peaked, rand, small_problem


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_it_agrees_with_scikit_image(ndim):
    """That library takes the data past the frame as black, which is a `FullBlur` of padded data."""
    psf, b = peaked(*[3] * ndim), 0.1 + rand(*[9] * ndim)
    padded = torch.nn.functional.pad(b, [1, 1] * ndim)
    expected = skimage.restoration.richardson_lucy(b.numpy(), psf.numpy(), 20, clip=False)
    assert_close(ts.RichardsonLucy(20)(padded, ts.FullBlur(psf, ndim=ndim)).image.numpy(), expected)
    padded = torch.nn.functional.pad(b, [2, 2] * ndim)
    expected = skimage.restoration.richardson_lucy(padded.numpy(), psf.numpy(), 20, clip=False)
    for kind in (ts.ZeroBlur, ts.PeriodicBlur):  # On a dark field every boundary is the same.
        assert_close(ts.RichardsonLucy(20)(padded, kind(psf, ndim=ndim)).image.numpy(), expected)


@pytest.mark.parametrize("kind", [kind for kind in BLURS if kind != "antireflexive"])
def test_it_takes_the_classical_steps_with_a_background_and_a_mask(kind):
    blur, b, matrix, _ = small_problem(kind, (7, 6), noise=0)
    background, mask = 0.3 * rand(*b.shape), rand(*b.shape) < 0.1
    seen = ~mask.flatten().numpy()
    a, data, sky = matrix[seen], (b + background).flatten().numpy()[seen], background.flatten().numpy()[seen]
    x, cover = np.ones(42), a.sum(0)
    for _ in range(10):
        x = np.where(cover > 0, x * (a.T @ (data / (a @ x + sky))) / np.maximum(cover, 1e-30), x)
    solver = ts.RichardsonLucy(10, background=background)
    found = solver((b + background).masked_fill(mask, torch.nan), blur, mask=mask, initial=torch.ones(7, 6))
    assert_close(found.image.flatten().numpy(), x)


def test_momentum_reaches_the_likeliest_image_sooner():
    blur = ts.ZeroBlur(ts.psf.gaussian(1.5, ndim=1).double(), ndim=1)
    counts, x = torch.poisson(5 + blur(300.0 * (rand(40) < 0.2).double())), cp.Variable(40, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(counts.numpy(), blur.dense((40,)).numpy() @ x + 5))))
    problem.solve(cp.CLARABEL)

    def gap(*steps, **options):
        return ts.RichardsonLucy(*steps, background=5, **options)(counts, blur).objective - problem.value

    assert 0 < gap(40, accelerated=True) < gap(250)
    assert gap(1000, accelerated=True) < 1e-3 * problem.value


def test_a_camera_is_a_change_of_units():
    blur, b, _, _ = small_problem("valid", noise=0)
    expected = ts.RichardsonLucy(background=4.0)(50 * b + 4, blur).image
    found = ts.RichardsonLucy()(100 + 2 * 50 * b, blur, noise=ts.noise.Poisson(2.0, 100.0, 4.0))
    assert_close(found.image, 100 + 2 * expected)


def test_a_clipped_lamp_goes_far_above_full_scale():
    blur, scene = ts.PeriodicBlur(ts.psf.gaussian(2.0, ndim=1), ndim=1), 0.1 + 30 * torch.eye(41)[20]
    noise = ts.noise.Clipped(ts.noise.Poisson(), 1.0)
    found = ts.RichardsonLucy(300, accelerated=True)(blur(scene).clamp_max(1), blur, noise=noise).image
    assert (found - 0.1).sum() == pytest.approx(30, rel=0.2)


@pytest.mark.parametrize("accelerated", [False, True])
def test_gradients(accelerated):
    def solve(b, psf, background):
        solver = ts.RichardsonLucy(4, accelerated=accelerated, background=background, checkpoint=accelerated)
        return [solver(b, ts.ValidBlur(psf)).image]

    check_each(solve, {"b": 1 + rand(2, 1, 5, 4), "psf": peaked(3, 3), "background": rand(1)})


@pytest.mark.parametrize("level", [0.0, -1.0])
def test_no_light_gives_black(level):
    found = ts.RichardsonLucy(accelerated=True)(torch.full((6, 6), level), ts.ValidBlur(ts.psf.disk(1.0)))
    assert (found.image == 0).all()


def test_a_blur_with_negative_entries_is_refused():
    with pytest.raises(ValueError, match="no negative entries"):
        ts.RichardsonLucy()(rand(8, 8), ts.AntireflexiveBlur(rand(3, 3)))

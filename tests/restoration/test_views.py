"""Several views of one scene give one image."""

import numpy as np
import pytest
import scipy.signal
import torch
from skimage import data as photographs
from torch.testing import assert_close

import torchstls as ts
from torchstls.restoration.coadd import Stacked

pytestmark = pytest.mark.filterwarnings("error")

LINES = torch.stack([ts.psf.motion(11.0, angle, 13) for angle in (0.0, 60.0, 120.0)])
CAMERA = torch.from_numpy(photographs.camera()[100:, 190:]) / 255
ASTRONAUT = torch.from_numpy(photographs.astronaut()[70:, 170:]).movedim(-1, 0) / 255
QUICK = {"prior": "tv", "psf_noise": 0, "encoding": "linear"}


def observed(scene, psfs=LINES, noise=0.01):
    """The views by SciPy, and the part of the scene that they show."""
    kernels = (psf.numpy()[(None,) * (scene.ndim - psf.ndim)] for psf in psfs)
    views = np.stack([scipy.signal.convolve(scene.numpy(), kernel, "valid") for kernel in kernels])
    levels = np.reshape(noise, (-1, *[1] * scene.ndim))
    views += levels * np.random.default_rng(0).normal(size=views.shape)
    return torch.from_numpy(views), scene[(..., *(slice(k // 2, -(k // 2)) for k in psfs.shape[1:]))]


def psnr(image, truth):
    return float(-10 * (image - truth).square().mean().log10())


VIEWS, SHARP = observed(CAMERA[:76, :76])


@pytest.fixture(scope="module")
def found():
    return ts.Restorer(views=True, **QUICK).calibrate(VIEWS, LINES)


def restore(views, psf, **options):
    return ts.restore(views, psf, views=True, **QUICK | options)


@pytest.mark.parametrize("boundary", ["unknown", "reflexive"])
def test_the_stacked_operator_has_its_adjoint(boundary):
    assert ts.dot_test(Stacked(LINES[:, None, None].double(), boundary, 2), (2, 3, 20, 24)) < 1e-12


@pytest.mark.parametrize("scene", [CAMERA, ASTRONAUT], ids=["grey", "colour"])
def test_three_lines_beat_the_mean_of_three_restorations_by_2_db(scene):
    views, sharp = observed(scene[..., :108, :108])
    result = ts.restore(views, LINES, views=True)
    apart = torch.stack([ts.restore(*each).image for each in zip(views, LINES, strict=True)])
    assert (result.image.shape, result.psf.shape, result.mask.shape) == (
        sharp.shape,
        LINES.shape,
        views.shape,
    )
    assert psnr(result.image, sharp) > psnr(apart.mean(0), sharp) + 2


@pytest.mark.parametrize("shape", [(3000,), (20, 22, 24)])
def test_signals_and_stacks(shape):
    ndim = len(shape)
    blocks = torch.rand([n // 4 + 1 for n in shape], generator=torch.Generator().manual_seed(0))
    scene = blocks.kron(torch.ones((4,) * ndim))[tuple(map(slice, shape))]
    psfs = torch.zeros(2, *[7] * ndim)
    psfs[0].view(7, -1)[:, 7 ** (ndim - 1) // 2] = 1 / 7
    psfs[1].view(-1, 7)[7 ** (ndim - 1) // 2, 1:6] = 1 / 5
    views, sharp = observed(scene, psfs, 0.02)
    apart = ts.restore(views[:, None], psfs[:, None], ndim=ndim, **QUICK).image
    assert psnr(restore(views, psfs, ndim=ndim).image, sharp) > psnr(apart.mean(0), sharp) + 1


def test_a_noisy_view_counts_for_less():
    views, sharp = observed(CAMERA[:76, :76], noise=[0.005, 0.005, 0.1])
    result = restore(views, LINES)
    assert_close(result.noise, torch.tensor([0.005, 0.005, 0.1]), rtol=0.25, atol=0)
    assert psnr(result.image, sharp) > psnr(restore(views[:2], LINES[:2]).image, sharp) - 0.1
    assert psnr(result.image, sharp) > psnr(restore(views, LINES, noise=0.058).image, sharp) + 2


def test_each_psf_is_cleaned():
    measured = 900 * LINES + 5 + torch.randn(LINES.shape, generator=torch.Generator().manual_seed(0))
    result = restore(VIEWS, measured, psf_noise=None)
    for used, taps, truth in zip(result.psf, measured, LINES, strict=True):
        assert (used - truth).norm() <= (ts.psf.clean(taps).psf - truth).norm() < 0.12 * truth.norm()
    assert psnr(result.image, SHARP) > psnr(restore(VIEWS, LINES).image, SHARP) - 0.5


def test_views_are_shifted_into_register(found):
    wide, sharp = observed(CAMERA[:96, :96])
    views = torch.stack([wide[0, 8:72, 8:72], wide[1, 5:69, 12:76], wide[2, 9:73, 8:72]])
    result, in_register = restore(views, found), restore(wide[:, 8:72, 8:72], found)
    assert result.shift.tolist() == [[0, 0], [3, -4], [-1, 0]]
    assert not in_register.shift.any()
    assert psnr(result.image, sharp[8:72, 8:72]) > psnr(in_register.image, sharp[8:72, 8:72]) - 0.7


def test_a_view_of_something_else_is_warned_of(found):
    with pytest.warns(UserWarning, match="disagree, and view 2"):
        restore(torch.stack([VIEWS[0], VIEWS[1], VIEWS[2].T]), found)


def test_views_with_no_noise_draw_no_warning():
    restore(observed(CAMERA[:108, :108], noise=0.0)[0], LINES)


def test_what_one_view_lacks_comes_from_the_others(found):
    mask = torch.zeros_like(VIEWS, dtype=torch.bool)
    mask[0, 20:36, 20:36] = mask[:, 50, 50] = True
    result = restore(VIEWS.masked_fill(mask, torch.nan), found, mask=mask)
    assert result.mask[mask].all()
    assert not result.shift.any()
    assert psnr(result.image, SHARP) > psnr(restore(VIEWS, found).image, SHARP) - 0.7
    masked = np.ma.masked_array(VIEWS.masked_fill(mask, 1e6), mask)
    assert_close(restore(masked, found).image, result.image)
    drowned = restore(VIEWS + 0.3 * mask, found, noise=torch.where(mask, 10.0, 0.01))
    assert psnr(drowned.image, SHARP) > psnr(result.image, SHARP) - 0.5


def test_clipped_light_is_not_taken_at_its_value():
    clipped = VIEWS.clamp_max(torch.tensor([0.5, 2, 2]).view(3, 1, 1))
    assert psnr(restore(clipped, LINES).image, SHARP) > psnr(restore(VIEWS[1:], LINES[1:]).image, SHARP)


def test_a_calibration_and_a_batch_of_scenes(found):
    alone = restore(VIEWS, LINES)
    assert_close(restore(VIEWS, found).image, alone.image)
    both = restore(torch.stack([VIEWS, 100 * VIEWS], 1)[:, :, None], LINES).image
    assert both.shape == (2, 1, 64, 64)
    assert min(psnr(both[0], alone.image), psnr(both[1] / 100, alone.image)) > 50


def test_the_weight_is_that_of_the_whole_and_bounds_hold(found):
    result = restore(VIEWS, found)
    assert psnr(restore(VIEWS, found, weight=result.weight).image, result.image) > 80
    smooth = restore(VIEWS, found, weight=30 * result.weight, bounds=(0.2, 0.6)).image
    assert (smooth.min(), smooth.max()) == (0.2, 0.6)
    assert smooth.diff().abs().sum() < 0.8 * result.image.clamp(0.2, 0.6).diff().abs().sum()


def test_gradients_are_finite_differences(found):
    random = torch.Generator().manual_seed(0)
    inputs = VIEWS[:, :24, :24].double(), torch.tensor([0.01, 0.02, 0.015]).double()
    directions = [0.01 * torch.randn(x.shape, generator=random, dtype=x.dtype) for x in inputs]

    def loss(views, noise):
        restorer = ts.Restorer(views=True, noise=noise, effort="fast", defects=False, **QUICK)
        return (restorer(views, found).image - SHARP[:24, :24]).square().sum()

    tracked = [x.clone().requires_grad_() for x in inputs]
    for k, gradient in enumerate(torch.autograd.grad(loss(*tracked), tracked)):
        ends = [[x + step * directions[j] * (j == k) for j, x in enumerate(inputs)] for step in (1e-5, -1e-5)]
        slope = (loss(*ends[0]) - loss(*ends[1])) / 2e-5
        assert_close((gradient * directions[k]).sum(), slope, rtol=0.02, atol=0)


def test_gradients_reach_each_psf_and_the_network():
    psfs, restorer = LINES.clone().requires_grad_(), ts.Restorer(views=True, effort="fast")
    (restorer(VIEWS, psfs).image - SHARP).square().sum().backward()
    weights = torch.cat([x.grad.flatten() for x in restorer.network.parameters()])
    for gradient in (*psfs.grad, restorer.log_strength.grad, weights):
        assert gradient.isfinite().all()
        assert gradient.any()


@pytest.mark.parametrize(
    ("views", "psf", "options", "cause"),
    [
        (VIEWS[0], LINES, {}, "an axis of views"),
        (VIEWS, LINES[:2], {}, "each of 3 views"),
        (VIEWS, LINES[0], {}, r"psf\[None\] for all"),
        (VIEWS, LINES, {"psf_frames": True}, "leave out psf_grid and psf_frames"),
    ],
)
def test_what_does_not_fit_is_refused(views, psf, options, cause):
    with pytest.raises(ValueError, match=cause):
        restore(views, psf, **options)

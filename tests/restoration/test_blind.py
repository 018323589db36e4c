"""`restore` with no PSF."""

import pytest
import torch
from scipy import ndimage, signal

import torchstls as ts
from benchmarks.draws import shakes
from tests.restoration.scenes import hook, observe, photograph, psnr
from torchstls.calibration.blind import photographs
from torchstls.calibration.blind.trails import common_trail
from torchstls.psf.geometry import thinned
from torchstls.psf.support import resized


def likeness(found, true):
    """Their correlation at the best shift."""
    return signal.correlate(found, true).max() / (found.norm() * true.norm())


@pytest.mark.parametrize("psf", [hook(), ts.psf.disk(2.5)], ids=["shake", "defocus"])
def test_the_psf_is_found_despite_clipping_and_hot_pixels(psf):
    blurred = observe(1.2 * photograph("astronaut", 140), psf)[0].clamp_max(1)
    blurred[:, 20::30, 25::30] = 1
    assert likeness(ts.correct_psf(blurred), psf) > 0.85


def test_motion_is_undone_and_the_picture_stays_in_place():
    blurred, sharp = observe(photograph(size=140), ts.psf.motion(9.0, 30.0))
    result = ts.restore(blurred, psf_size=15)
    assert psnr(result.image, sharp) > psnr(blurred, sharp) + 4
    assert max(result.psf.shape) <= 15


@pytest.mark.parametrize("image", [photograph(size=100), torch.full((40, 40), 3.0)], ids=["sharp", "blank"])
def test_an_image_with_no_blur_is_left_as_it_is(image):
    with pytest.warns(UserWarning, match="no PSF was found"):
        result = ts.restore(image, effort="fast")
    assert torch.equal(result.image, image)
    assert result.psf.max() == 1


def test_a_line_is_found_as_a_line():
    psf = ts.psf.motion(11.0, 70.0)
    assert likeness(ts.correct_psf(observe(photograph(size=140), psf)[0]), psf) > 0.98


@pytest.mark.filterwarnings("ignore:no PSF was found", "ignore:the result would ring")
@pytest.mark.parametrize("kind", ["subject", "time stamp", "interlaced", "bar code"])
def test_what_is_sharp_comes_to_no_harm(kind):
    image, sharp = observe(photograph(size=140), ts.psf.motion(9.0, 0.0))
    part = (slice(40, 90),) * 2
    if kind == "subject":
        image[part] = sharp[part]
    elif kind == "time stamp":
        part = slice(100, 112), slice(60, 120)
        image[part] = sharp[part] = (torch.rand(6, 30) < 0.4).float().kron(torch.ones(2, 2))
    elif kind == "interlaced":
        sharp[::2] = sharp[::2].roll(4, 1)
        image = sharp + 0.005 * torch.randn_like(sharp)
    else:
        sharp = (0.1 + 0.8 * (torch.rand(1, 32) < 0.5)).kron(torch.ones(128, 4))
        image = sharp + 0.005 * torch.randn_like(sharp)
    assert psnr(ts.restore(image, effort="fast").image[part], sharp[part]) > 30


def test_a_batch_finds_what_its_images_do_alone():
    psfs = hook(), ts.psf.motion(9.0, 30.0), ts.psf.disk(2.5)
    images = torch.stack([observe(photograph(size=130), psf)[0][:96, :96] for psf in psfs])[:, None]
    restorer = ts.Restorer(effort="fast")
    together = restorer.calibrate(images).psf
    for image, psf in zip(images, together, strict=True):
        assert likeness(restorer.calibrate(image).psf, psf[0]) > 0.99


def test_the_trails_of_point_lights_give_the_psf():
    scene = 0.2 * photograph(size=200)
    lit = scene.clone()
    lit[25::50, 30::45] += 20
    trails = common_trail(ts.ValidBlur(hook())(torch.stack([lit, scene * 0 + 0.1])), 41)
    assert trails.sum((1, 2)).tolist() == pytest.approx([1, 0])
    assert likeness(trails[0], hook()) > 0.95


@pytest.mark.parametrize("lens", [0.0, 1.2])
def test_a_shake_is_thinned_to_its_path(lens):
    path = resized(ts.psf.motion(15.0, 30.0), (31, 31))
    seen = torch.tensor(ndimage.gaussian_filter(path.numpy(), lens))
    thin = thinned(seen[None])[0]
    assert likeness(thin, path) > max(min(likeness(seen, path) + 0.1, 0.98), 0.85)


def test_a_softly_blurred_bar_code_is_not_smeared_along_its_bars():
    sharp = torch.full((160, 160), 0.8)
    sharp[25:135, 26:134] = (0.15 + 0.65 * (torch.rand(1, 27) < 0.5)).kron(torch.ones(110, 4))
    blurred, sharp = observe(sharp, ts.psf.gaussian(0.8), 0.005)
    assert psnr(ts.restore(blurred, effort="fast").image, sharp) > psnr(blurred, sharp)


def test_a_generous_bound_on_the_size_does_no_harm():
    blurred, sharp = observe(photograph(size=88), ts.psf.motion(7.0, 30.0))
    assert psnr(ts.restore(blurred, psf_size=79, effort="fast").image, sharp) > psnr(blurred, sharp) + 2


@pytest.mark.parametrize("size", [None, 21])
def test_a_star_field_takes_the_psf_of_its_stars(size):
    psf, sky = ts.psf.moffat(2.5, 3.0, 21), torch.zeros(120, 120)
    sky[20::26, 20::26] = 2e4 * (1 + torch.rand(4, 4))
    result = ts.restore(torch.poisson(60 + ts.ZeroBlur(psf)(sky)), psf_size=size)
    assert likeness(result.psf, psf) > 0.995
    assert (result.image[sky > 0] > 0.3 * sky[sky > 0]).all()


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (torch.rand(20, 200), {}, "too small"),
        (torch.rand(200), {"ndim": 1}, "only come from points"),
        (torch.full((50, 50), torch.nan), {}, "NaN"),
        (torch.rand(50, 50), {"psf_noise": 0}, "none is given"),
        (torch.rand(50, 50), {"psf": hook(), "psf_size": 9}, "leave out one"),
    ],
)
def test_errors_name_the_cause(image, options, message):
    with pytest.raises(ValueError, match=message):
        ts.restore(image, **options)


def test_a_long_shake_at_night_is_found():
    case = shakes.draw(928, side=224)
    assert case.factors["scene"] == "night"
    assert likeness(ts.correct_psf(case.data), torch.tensor(case.true_psf)) > 0.75


def test_a_true_long_psf_wins_though_only_one_search_found_it(monkeypatch):
    psfs = shakes._psfs
    monkeypatch.setattr(shakes, "_psfs", lambda rng, _: psfs(rng, 64))
    case = shakes.draw(10, side=320)
    true = torch.tensor(case.true_psf)
    found = torch.stack([resized(psf, (81, 81)) for psf in (true, torch.ones(1, 1))])
    monkeypatch.setattr(photographs, "_searched", lambda *_: found)
    monkeypatch.setattr(photographs, "_refined", lambda views, psf, is_free, *_: (psf, is_free))
    assert likeness(ts.correct_psf(case.data), true) > 0.99

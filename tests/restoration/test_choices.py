"""What `restore` chooses: the encoding, the noise in any number of axes, and to leave alone what it must."""

from typing import get_args

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw
from scipy import ndimage
from torch.testing import assert_close

import torchstls as ts
from benchmarks import fields
from benchmarks.draws import draw
from tests.restoration.scenes import hook, observe, photograph, psnr
from torchstls.calibration.choose.penalties import PENALTIES
from torchstls.calibration.priors import PRIORS
from torchstls.calibration.settings import Prior
from torchstls.noise.rescaled import Rescaled

DISK = ts.psf.disk(3.0)


def encoded(scene, psf, noise=0.003):
    """The blurred sRGB values of an sRGB scene, and the part of it that they show."""
    light, _ = observe(ts.io.srgb_to_linear(scene), psf, 0)
    return ts.io.linear_to_srgb(light) + noise * torch.randn_like(light), observe(scene, psf)[1]


@pytest.mark.parametrize(("name", "white"), [("camera", 1), ("astronaut", 255)])
def test_srgb_is_found_and_undone_in_linear_light(name, white):
    blurred, sharp = encoded(photograph(name, 100), DISK)
    found, linear = (ts.restore(white * blurred, DISK, encoding=e) for e in ("auto", "linear"))
    assert (found.encoding, linear.encoding) == (("srgb",), ("linear",))
    assert psnr(found.image / white, sharp) > psnr(linear.image / white, sharp) + 3


def test_linear_light_and_measurements_stay_linear():
    assert ts.restore(observe(photograph(size=80), DISK)[0], DISK).encoding == ("linear",)
    blurred, _ = encoded(photograph(size=80), DISK)
    assert ts.restore(blurred, DISK, noise=ts.noise.Gaussian(0.003)).encoding == ("linear",)
    assert ts.restore(blurred.flatten(), DISK.sum(0), ndim=1, prior="tv").encoding == ("linear",)
    with pytest.raises(ValueError, match="encoding must be one of"):
        ts.restore(blurred, DISK, encoding="gamma")


def test_gradients_are_finite_at_black():
    image = (encoded(photograph(size=46), DISK)[0] - 0.3).relu().requires_grad_()
    ts.Restorer(encoding="srgb", effort="fast")(image, DISK).image.sum().backward()
    assert (image == 0).any()
    assert image.grad.isfinite().all()


@pytest.mark.parametrize("shape", [(3000,), (96, 96), (24, 40, 40)], ids=["signal", "picture", "stack"])
def test_correlated_noise_is_found_in_any_number_of_axes(shape):
    rng, ndim = np.random.default_rng(0), len(shape)
    scene = 1.0 * (ndimage.gaussian_filter(rng.normal(size=shape), 30 if ndim == 1 else 5) > 0)
    noise = ndimage.gaussian_filter(0.03 * rng.normal(size=shape), 0.7)
    psf = ts.psf.gaussian(1.5, 9, ndim=ndim)
    found = ts.Restorer(ndim=ndim, prior="tv", psf_noise=0).calibrate(
        ndimage.gaussian_filter(scene, 1.5) + noise, psf
    )
    assert type(found.noise_model) is ts.noise.Correlated
    assert found.noise_model.kernel.norm() == pytest.approx(noise.std(), rel=0.25)


def test_resampled_noise_makes_no_stars():
    rng, psf = np.random.default_rng(0), ts.psf.moffat(3.0, 3.0, 15).double().numpy()
    scene = np.zeros((110, 110))
    scene[25::30, 25::30] = 3e4
    field = fields.observe(rng, scene, psf, 300)
    image = ndimage.shift(field.data, 0.5, order=1, mode="nearest")
    sky = ~ndimage.binary_dilation(field.sharp > 400, iterations=10)
    found, white = (
        ts.restore(image, psf, psf_noise=0, noise=n).image.numpy()[sky] for n in (None, image[sky].std())
    )
    assert (found > 350).sum() < (white > 350).sum() / 2


@pytest.mark.parametrize("prior", ["tv", "learned"])
def test_a_users_model_reaches_the_solver(prior):
    class Counting(ts.noise.Gaussian):
        calls = []  # noqa: RUF012, since the solver gets a copy.

        def deviation_at(self, y):
            self.calls.append("deviation_at")
            return super().deviation_at(y)

        def prox(self, s, b, step, near):
            self.calls.append("prox")
            return super().prox(s, b, step, near)

    blurred, _ = observe(photograph(size=40), DISK, 0.01)
    found = ts.Restorer().calibrate(blurred, DISK)
    own, plain = (ts.restore(blurred, found, noise=n, prior=prior).image for n in (Counting(0.01), 0.01))
    assert {"tv": "prox", "learned": "deviation_at"}[prior] in Counting.calls
    assert_close(own, plain)


def test_a_rescaled_model_is_the_model_of_the_rescaled_data():
    y, b = 1 + torch.rand(2, 1, 5, 5).double()
    offset, unit, one = torch.tensor([3.0, 20.0, 1.0]).double()
    rescaled = Rescaled(ts.noise.Poisson(2.0, 1.0), offset, unit, one)
    same = ts.noise.Poisson(2.0 / 20, (1.0 - 3) / 20)
    for name, arguments in {
        "loss": (y, b),
        "gradient": (y, b),
        "prox": (y, b, one / 9, y),
        "deviation_at": (y,),
    }.items():
        assert_close(getattr(rescaled, name)(*arguments), getattr(same, name)(*arguments))


def test_a_soft_scene_does_not_widen_an_exact_psf():
    soft = torch.tensor(ndimage.gaussian_filter(photograph(size=110), 2.0))
    psf = ts.psf.gaussian(1.2)
    assert_close(ts.correct_psf(observe(soft, psf, 0.003)[0], psf), psf)


def test_narrow_stars_are_no_defects_under_a_psf_that_is_too_wide():
    sky = torch.zeros(64, 64)
    sky[8::16, 8::16] = 5e4
    image = torch.poisson(200 + ts.ZeroBlur(ts.psf.moffat(1.4))(sky).relu())
    assert not ts.restore(image, ts.psf.moffat(2.6), psf_noise=0, prior="tv", effort="fast").mask.any()


@pytest.mark.parametrize("level", [-3.0, 0.5, 1.0])
def test_a_border_at_any_level_stays_and_does_not_ring(level):
    blurred, sharp = observe(photograph(size=80), DISK, 0.005)
    inside = torch.ones_like(blurred).tril(50) > 0
    result = ts.restore(blurred.where(inside, level), DISK)
    assert (result.image[:10, -10:] == level).all()
    assert psnr(result.image[inside], sharp[inside]) > psnr(blurred[inside], sharp[inside]) + 3


def test_a_band_that_fewer_frames_cover_does_not_ring():
    psf = ts.psf.gaussian(1.5)
    blurred, sharp = observe(1 + photograph(size=90), psf, 0.005)
    banded = torch.cat([0.7 * blurred[:, :6], blurred[:, 6:]], 1)
    assert psnr(ts.restore(banded, psf).image[:, 6:], sharp[:, 6:]) > psnr(blurred[:, 6:], sharp[:, 6:]) + 1


def test_paper_without_noise_is_neither_clipped_nor_a_border():
    page = Image.new("L", (90, 90), 230)
    for left in range(20, 70, 7):
        ImageDraw.Draw(page).rectangle((left, 20, left + 2, 70), 20)
    blurred = observe(torch.tensor(np.array(page)).float(), ts.psf.motion(7.0), 0)[0].round()
    result = ts.restore(blurred, ts.psf.motion(7.0), effort="fast")
    assert not isinstance(result.noise_model, ts.noise.Clipped)
    assert not result.mask.any()


def test_equal_channels_do_as_well_as_one():
    blurred, sharp = observe(photograph(size=80), DISK, 0.012)
    grey, colour = (psnr(ts.restore(x, DISK).image, sharp) for x in (blurred, blurred.expand(3, -1, -1)))
    assert colour > grey - 0.5


def test_a_result_that_would_ring_falls_back_with_a_warning():
    blurred, _ = observe(photograph(size=100), hook(), 0.002)
    found = ts.Restorer().calibrate(blurred, hook())
    sharp = photograph(size=88)  # The calibration is for a blur that this frame does not have.
    with pytest.warns(UserWarning, match="would ring"):
        image = ts.restore(sharp, found, weight=found.weight / 1000).image
    assert psnr(image, sharp) > 20


def test_a_noisy_psf_of_a_stack_has_its_taps_corrected():
    psf = ts.psf.gaussian(1.0, 7, ndim=3)
    blurred, _ = observe(torch.rand(5, 6, 6).kron(torch.ones(5, 5, 5)), psf, 0.01)
    noisy = psf + 0.05 * psf.max() * torch.randn_like(psf)
    assert (ts.correct_psf(blurred, noisy, ndim=3) - psf).norm() < (noisy - psf).norm() / 2


def test_the_manual_has_the_table_of_penalties(request):
    docs = request.config.rootpath / "docs"
    page = "".join((docs / name).read_text() for name in ("method.md", "blind.md")).replace("−", "-")
    assert [name for name, value in PENALTIES.items() if f"| {name} | {value:g} |" not in page] == []


def test_an_exact_line_shape_is_not_widened_to_fit_broad_lines():
    for case in fields.suite("spectra"):
        assert ts.correct_psf(case.data, case.psf, ndim=1).max() > 0.99 * case.psf.max() / case.psf.sum()


def test_each_prior_can_be_asked_for_and_has_a_penalty():
    assert {name.split()[-1] for name in PRIORS} == set(get_args(Prior)) - {"auto"}
    assert set(PRIORS) < set(PENALTIES)


def test_cells_do_not_widen_an_exact_psf():
    case = draw(80067)
    assert (case.factors["scene"], case.factors["psf"]) == ("cells", "exact")
    assert ts.correct_psf(case.data, case.psf).max() > 0.95 * case.psf.max()

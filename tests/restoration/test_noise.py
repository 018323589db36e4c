"""What `restore` finds in the data: photon noise, defects, missing pixels, clipping, JPEG and a wrong PSF."""

import io

import numpy as np
import pytest
import torch
from astropy.nddata import CCDData, VarianceUncertainty
from PIL import Image
from scipy import ndimage

import torchstls as ts
from benchmarks.draws import draw
from tests.restoration.scenes import hook, observe, photograph, psnr
from torchstls.calibration.measure.jpeg import jpeg_step

PSF = ts.psf.gaussian(1.3, 9)


def test_a_cameras_gain_is_found_and_white_noise_has_none():
    y, _ = observe(300 * photograph() ** 2, PSF, 0)
    camera = ts.noise.Poisson(2.5, 100.0, 2.0)
    found = ts.restore(camera.sample(100 + 2.5 * y).round(), PSF).noise_model
    levels = torch.tensor([200.0, 600.0])
    assert found.gain.item() == pytest.approx(2.5, rel=0.1)
    torch.testing.assert_close(
        found.curvature(levels, levels), camera.curvature(levels, levels), rtol=0.15, atol=0
    )
    assert type(ts.restore(y + 3 * torch.randn_like(y), PSF).noise_model) is ts.noise.Gaussian


@pytest.mark.parametrize("psf", [PSF, hook()], ids=["bell", "shake"])
def test_defects_are_filled_in(psf):
    y, sharp = observe(200 + 2000 * photograph(size=96), psf, 0)
    clean, faulty = torch.poisson(y), torch.rand_like(y) < 2e-3
    faulty[torch.arange(20, 27), torch.arange(30, 37) // 2] = True
    image = clean + faulty * 5000
    image[:, 50] *= 0.3
    faulty[:, 50] = True
    result = ts.restore(image, psf)
    assert (result.mask != faulty).sum() <= 0.05 * faulty.sum()
    assert psnr(result.image, sharp) > psnr(ts.restore(clean, psf).image, sharp) - 0.5


def test_stated_missing_pixels_take_no_part():
    blurred, _ = observe(photograph(size=48), PSF, 0.01)
    bad = np.eye(40, dtype=bool)
    spoilt, expected = np.where(bad, -9999, blurred.numpy()), ts.restore(blurred, PSF, mask=bad)
    assert torch.equal(ts.restore(np.ma.array(spoilt, mask=bad), PSF).image, expected.image)
    frame = CCDData(spoilt, unit="adu", mask=bad, uncertainty=VarianceUncertainty(np.full(bad.shape, 4e-4)))
    result, stated = ts.restore(frame, PSF), ts.restore(blurred, PSF, noise=np.where(bad, np.inf, 0.02))
    assert result.noise == pytest.approx(0.02)
    torch.testing.assert_close(result.image, stated.image)


def test_the_zeros_of_a_mosaic_are_missing_and_those_of_a_dark_scene_are_not():
    blurred, sharp = observe(1 + photograph(size=72), PSF, 0.005)
    real = torch.ones(64, 64).tril(30) > 0
    result = ts.restore(blurred * real, PSF)
    assert psnr(result.image[real], sharp[real]) > psnr(blurred[real], sharp[real]) + 1
    assert (result.image[:20, 56:] == 0).all()
    dark = torch.poisson(3 * (blurred - 1.3).relu())
    assert (dark == 0).float().mean() > 0.3
    assert not ts.restore(dark, PSF).mask.any()


@pytest.mark.parametrize("psf", [torch.ones(1, 1), ts.psf.gaussian(0.3, 3)])
def test_a_drawing_has_no_defects_under_a_psf_that_allows_its_lines(psf):
    drawing = torch.full((40, 40), 200.0)
    drawing[5], drawing[:, 9], drawing[20:30, 20:30], drawing[15, 15] = 10, 90, 0, 255
    assert not ts.restore(drawing, psf).mask.any()


@pytest.mark.parametrize(
    "model",
    [
        ts.noise.Poisson(1e-3, 0.0, 0.005),
        ts.noise.Correlated(0.03 * ts.psf.gaussian(0.7)),
        ts.noise.Robust(ts.noise.Gaussian(torch.linspace(0.005, 0.03, 56))),
        ts.noise.Clipped(ts.noise.Gaussian(0.01), 0.8),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_given_model_is_used(model):
    y, sharp = observe(photograph(size=68), hook(), 0)
    image = model.sample(y)
    result = ts.restore(image, hook(), noise=model)
    assert result.noise_model is model
    assert psnr(result.image, sharp) > psnr(image, sharp) + 5


def test_smoothed_noise_is_found():
    y, sharp = observe(photograph(), hook(), 0)
    image = y + torch.tensor(ndimage.gaussian_filter(0.03 * torch.randn_like(y).numpy(), 0.8))
    result = ts.restore(image, hook())
    assert type(result.noise_model) is ts.noise.Correlated
    assert psnr(result.image, sharp) > psnr(ts.restore(image, hook(), noise=(image - y).std()).image, sharp)


@pytest.mark.parametrize(("quality", "cropped"), [(50, 0), (75, 3), (90, 0), (None, 0)])
def test_a_jpegs_step_is_found_from_its_pixels(quality, cropped):
    pixels, file = (255 * observe(photograph("chelsea"), PSF, 0.005)[0]).round().byte(), io.BytesIO()
    Image.fromarray(pixels.movedim(0, -1).numpy()).save(file, "JPEG" if quality else "PNG", quality=quality)
    picture = Image.open(file)
    expected = np.mean([picture.quantization[0][k] for k in (1, 8, 9)]) if quality else 0
    x = torch.tensor(np.asarray(picture)).movedim(-1, 0)[None, None, :, cropped:, cropped:] / 255
    assert jpeg_step(x, torch.tensor([1 / 255])).item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("true", "given", "cause"),
    [
        (ts.psf.gaussian(0.7), ts.psf.gaussian(9.0), "far too wide"),
        (
            ts.psf.gaussian(1.0),
            torch.fft.fftshift(torch.fft.fft2(ts.psf.gaussian(1.0, 63)).abs()),
            "transfer",
        ),
        (ts.psf.gaussian((0.5, 5.0), 31), ts.psf.gaussian((5.0, 0.5), 31), "another order"),
    ],
)
def test_a_psf_that_cannot_explain_the_image_does_no_harm(true, given, cause):
    blurred, _ = observe(photograph(size=110), true, 0.003)
    with pytest.warns(UserWarning, match=cause):
        result = ts.restore(blurred, given)
    assert torch.equal(result.image[~result.mask], blurred[~result.mask])
    assert result.prior == ("none",)


def test_interleaved_channels_are_named():
    planes = ndimage.gaussian_filter(np.random.default_rng(0).random((6, 2, 32, 32)), (1, 0, 1, 1))
    with pytest.warns(UserWarning, match="interleaved"):
        ts.restore(planes.reshape(12, 32, 32), ts.psf.gaussian((1.0, 1.0, 1.0)), ndim=3)


def test_a_texture_that_is_taken_for_noise_draws_a_warning():
    case = draw(1769)
    assert (case.factors["scene"], case.factors["blur"]) == ("texture", "mild")
    with pytest.warns(UserWarning, match="fine texture"):
        ts.restore(case.data, case.psf, effort="fast")
    assert case.gain(ts.restore(case.data, case.true_psf, noise=0.01, effort="fast").image) > 0


@pytest.mark.parametrize("seed", [62191, 62213, 70115])
def test_sources_do_not_fit_correlated_noise(seed):
    case = draw(seed)
    assert case.factors["noise"] == "smoothed"
    assert case.gain(ts.restore(case.data, case.psf, ndim=case.psf.ndim).image) > 2

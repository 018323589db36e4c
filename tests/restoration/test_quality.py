"""`restore` gives a sharper picture, mends wrong PSFs, and leaves right ones alone."""

import numpy as np
import pytest
import skimage
import torch

import torchstls as ts
from benchmarks.measured import bars
from tests.restoration.scenes import hook, observe, photograph, psnr


@pytest.mark.parametrize("boundary", ["unknown", "periodic", "reflexive", "zero"])
@pytest.mark.parametrize("psf", [hook(), hook(14), ts.psf.disk(3.0)], ids=["odd", "even", "symmetric"])
def test_it_beats_tuned_total_variation(boundary, psf, device):
    blurred, sharp = observe(photograph(), psf, boundary=boundary)
    kind = {
        "unknown": ts.ValidBlur,
        "periodic": ts.PeriodicBlur,
        "reflexive": ts.ReflexiveBlur,
        "zero": ts.ZeroBlur,
    }
    best = -np.inf
    for weight in (1e-4, 2e-4, 4e-4, 8e-4):
        x = ts.ADMM(weight, iterations=40)(blurred, kind[boundary](psf)).image
        at = (len(psf) - 1 - len(psf) // 2) * (boundary == "unknown")
        best = max(best, psnr(x[at : at + len(sharp), at : at + len(sharp)], sharp))
    assert psnr(ts.restore(blurred.to(device), psf, boundary=boundary).image, sharp) > best + 0.5
    assert psnr(ts.restore(blurred, psf, boundary=boundary, prior="tv").image, sharp) > best - 0.4


@pytest.mark.parametrize("noise", [0.001, 0.01, 0.05])
@pytest.mark.parametrize("name", ["camera", "coins"])
@pytest.mark.parametrize(
    "psf", [hook(), ts.psf.gaussian(1.6), ts.psf.disk(3.5), ts.psf.motion(9.0, 20.0)], ids=list("hgdm")
)
def test_an_exact_psf_comes_to_no_harm_and_the_noise_is_found(psf, name, noise):
    blurred, sharp = observe(photograph(name), psf, noise)
    result = ts.restore(blurred, psf)
    assert psnr(result.image, sharp) > psnr(ts.restore(blurred, psf, psf_noise=0).image, sharp) - 0.2
    assert result.noise == pytest.approx(noise, rel=0.1 if noise > 0.001 else 0.4)
    assert result.psf_noise == 0


@pytest.mark.parametrize(
    ("true", "given"),
    [
        (ts.psf.gaussian(2.0, 21), ts.psf.gaussian(2.7, 21)),
        (ts.psf.disk(4.0), ts.psf.disk(3.0)),
        (ts.psf.motion(13.0, 30.0), ts.psf.motion(10.0, 30.0)),
        (ts.psf.motion(13.0, 30.0), ts.psf.motion(15.0, 41.0)),
        (ts.psf.disk(4.0), ts.psf.gaussian(2.0)),
        (hook(17), torch.tensor(skimage.filters.gaussian(hook(17).numpy(), 0.7))),
        (torch.ones(1, 11) / 11, torch.ones(1, 9)),
    ],
    ids=["width", "radius", "length", "angle", "kind", "smeared", "row"],
)
def test_a_wrong_guess_does_nearly_as_well_as_the_truth(true, given):
    blurred, sharp = observe(photograph(size=192), true)
    ours, trusted = (psnr(ts.restore(blurred, given, psf_noise=e).image, sharp) for e in (None, 0))
    assert ours > max(trusted + 1, psnr(ts.restore(blurred, true).image, sharp) - 1)
    assert torch.equal(ts.correct_psf(blurred, given), ts.restore(blurred, given).psf)


def test_a_shake_that_is_smeared_almost_to_a_bell_is_sharpened():
    given = torch.tensor(skimage.filters.gaussian(hook(15).numpy(), 0.8))
    blurred, sharp = observe(photograph("astronaut", 192), hook(15))
    assert psnr(ts.restore(blurred, given).image, sharp) > psnr(blurred, sharp) + 8


@pytest.mark.parametrize("true", [hook(21), ts.psf.moffat(3.0, 5.0, 21)], ids=["shake", "Moffat"])
@pytest.mark.parametrize("background", [0, 300])
def test_a_psf_as_measured(true, background):
    blurred, sharp = observe(photograph(size=192), true, 0.01)
    raw = (background + 5000 * (true + 0.003 * torch.randn(21, 21))).round().short()
    result = ts.restore(blurred, raw)
    assert psnr(result.image, sharp) > psnr(ts.restore(blurred, true).image, sharp) - 0.7
    assert result.psf_noise == pytest.approx(0.003, rel=0.25)
    assert (result.psf - true).norm() < 0.003 * 21 / 2
    assert result.psf.min() >= 0
    assert result.psf.sum() == pytest.approx(1)


def test_an_off_centre_psf_moves_the_picture_only_with_a_warning():
    true = ts.psf.gaussian(1.5, 13)
    blurred, sharp = observe(photograph(), true)
    raw = 20 + torch.randn(101, 101)
    raw[60:73, 30:43] += 3000 * true
    result = ts.restore(blurred, raw, recenter=True)
    assert result.shift.tolist() == [-16, 14]
    assert psnr(result.image, sharp) > psnr(blurred, sharp) + 2.5
    with pytest.warns(UserWarning, match=r"lies \(16, -14\) pixels from its centre"):
        result = ts.restore(blurred, raw)
    assert result.shift.tolist() == [0, 0]
    assert psnr(result.image[:-16, 14:], sharp[16:, :-14]) > psnr(blurred, sharp) + 2.5


def test_colour_gains_from_its_channels_being_alike():
    blurred, sharp = observe(photograph("chelsea"), hook(), 0.02)
    apart = ts.restore(blurred[:, None], hook()).image[:, 0]
    assert psnr(ts.restore(blurred, hook()).image, sharp) > psnr(apart, sharp) + 0.7


def test_photon_noise_is_judged_where_the_light_is():
    blurred, sharp = observe(torch.nn.functional.pad(photograph("coins", 80), [40] * 4) + 0.005, hook(), 0)
    counts = torch.poisson(400 * blurred) / 400
    result = ts.restore(counts, hook())
    assert result.noise == pytest.approx((0.38 / 400) ** 0.5, rel=0.3)
    assert psnr(result.image, sharp) > psnr(counts, sharp) + 4


@pytest.mark.parametrize(("name", "radius", "noise"), [("camera", 3.1, 0.001), ("coins", 5.0, 0.005)])
def test_a_disk_is_found_from_a_bell_of_its_width(name, radius, noise):
    true = ts.psf.disk(radius, 21)
    found = ts.correct_psf(observe(photograph(name, 192), true, noise)[0], ts.psf.gaussian(radius / 2, 21))
    assert (found - true).norm() < 0.1 * true.norm()


def test_a_psf_that_is_far_too_wide_is_narrowed():
    blurred, sharp = observe(photograph(size=192), ts.psf.gaussian(1.0))
    assert psnr(ts.restore(blurred, ts.psf.gaussian(2.2)).image, sharp) > psnr(blurred, sharp) + 2


def test_masked_pixels_are_filled_in():
    blurred, sharp = observe(photograph(), hook())
    mask = torch.rand_like(blurred) < 0.1
    mask[40:44, 30:90] = True
    result = ts.restore(blurred.masked_fill(mask, torch.nan), hook(), mask=mask)
    filled = skimage.restoration.inpaint_biharmonic(blurred.numpy(), mask.numpy())
    assert psnr(result.image, sharp) > psnr(ts.restore(filled, hook()).image, sharp) + 1
    assert torch.equal(result.image, ts.restore(blurred.masked_fill(mask, 1e6), hook(), mask=mask).image)


def test_blank_and_saturated_parts_do_not_spoil_the_rest():
    blurred, sharp = observe(photograph(size=192), ts.psf.gaussian(1.5), 0.01)
    spoilt = blurred.clamp_max(0.78)
    spoilt[:70, :70] = 0
    result, rest = ts.restore(spoilt, ts.psf.gaussian(1.5)), (slice(100, None), slice(100, None))
    assert result.image.isfinite().all()
    assert result.noise == pytest.approx(0.01, rel=0.25)
    assert psnr(result.image[rest], sharp[rest]) > psnr(blurred[rest], sharp[rest]) + 1


@pytest.mark.parametrize(
    ("scene", "psf"),
    [
        (
            torch.rand(30, generator=torch.Generator().manual_seed(0)).repeat_interleave(20),
            ts.psf.gaussian(3.0, ndim=1),
        ),
        (
            torch.tensor(skimage.data.binary_blobs(36, 0.2, 3, rng=0)).float(),
            ts.psf.gaussian((2.0, 1.0, 1.0), (11, 7, 7)),
        ),
    ],
    ids=["signal", "stack"],
)
@pytest.mark.parametrize("psf_noise", [0, 0.01])
def test_one_and_three_dimensions(scene, psf, psf_noise):
    blurred, sharp = observe(scene, psf, 0.01)
    result = ts.restore(blurred, psf + psf_noise * psf.max() * torch.randn_like(psf), ndim=psf.ndim)
    assert psnr(result.image, sharp) > psnr(blurred, sharp) + 4
    assert result.noise == pytest.approx(0.01, rel=0.2)


def test_a_psf_deeper_than_the_stack():
    psf = ts.psf.gaussian((2.0, 1.2, 1.2), (13, 9, 9))
    blurred, sharp = observe(
        torch.tensor(skimage.data.binary_blobs(48, 0.2, 3, rng=0)[:19]).float(), psf, 0.01
    )
    assert len(blurred) < len(psf)
    assert psnr(ts.restore(blurred, psf, ndim=3).image, sharp) > psnr(blurred, sharp) + 3


def test_a_measured_stack_beats_richardson_lucy_once_both_are_in_register(data):
    correlations = bars(data / "measured/bars3d")
    assert correlations["restore"][1] > correlations["Richardson-Lucy"][1]


def test_measured_psfs_of_real_shake_are_left_alone(data):
    for path in sorted(data.glob("levin/*.npz")):
        case = np.load(path)
        found = ts.correct_psf(case["blurred"], case["measured"])
        np.testing.assert_allclose(found.numpy(), case["measured"], atol=1e-6)

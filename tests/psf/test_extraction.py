import numpy as np
import pytest
import torch
from scipy import special

import torchstls as ts


def spot(shape, at, sigma):
    """A Gaussian of sum 1, integrated over the pixels."""
    light = np.ones(())
    for n, c, s in zip(shape, at, np.broadcast_to(sigma, len(shape)), strict=True):
        light = light[..., None] * np.diff(special.ndtr((np.arange(n + 1) - 0.5 - c) / s))
    return light


def star(shape, at, sigma):
    return 0.8 * spot(shape, at, sigma) + 0.2 * spot(shape, at, 2 * np.asarray(sigma))


def field(shape, count, sigma, seed=0):
    rng = np.random.default_rng(seed)
    fluxes = 10 ** (len(shape) + rng.uniform(2, 3.3, count))
    light = sum(flux * star(shape, rng.uniform(0, shape), sigma) for flux in fluxes)
    return rng.poisson(light + 100 + np.linspace(0, 60, shape[-1])).astype("f4")


def error(found, sigma):
    true = star(found.shape, [n // 2 for n in found.shape], sigma)
    return np.linalg.norm(found.numpy() - true / true.sum()) / np.linalg.norm(true)


@pytest.mark.parametrize(
    ("shape", "count", "sigma", "size"),
    [
        ((256, 256), 60, 1.5, 21),
        ((256, 256), 80, 0.6, 11),
        ((300, 300), 15, (3.0, 2.0), (36, 27)),
        ((3000,), 25, 2.0, 31),
        ((40, 96, 96), 14, (2.0, 1.1, 1.1), (21, 15, 15)),
    ],
)
def test_the_psf_is_found_and_centred(shape, count, sigma, size):
    found = ts.psf.extract(field(shape, count, sigma), size, ndim=len(shape))
    assert error(found, sigma) < 0.03
    assert found.min() >= 0
    assert found.sum() == pytest.approx(1)


def test_bad_sources_and_pixels_are_left_out():
    rng, shape = np.random.default_rng(1), (300, 300)
    image = field(shape, 30, 1.3)
    for _ in range(12):
        pair = rng.uniform(0, shape)
        image += 3e5 * (star(shape, pair, 1.3) + star(shape, pair + rng.normal(0, 3, 2), 1.3))
        image += 6e5 * spot(shape, rng.uniform(0, shape), rng.uniform(2, 4, 2))
        image += 3e6 * star(shape, rng.uniform(0, shape), 1.3)
    image = image.clip(max=4e4)
    image[rng.random(shape) < 2e-3] = 3e4
    image[rng.random(shape) < 1e-3] = np.nan
    assert error(ts.psf.extract(image, 19), 1.3) < 0.03


def test_one_bead_without_noise_is_enough():
    assert error(ts.psf.extract(7 + star((40, 40), (18.3, 21.5), 1.5), 21), 1.5) < 0.01


def test_each_leading_image_has_its_own_psf_and_masks_count():
    images = np.stack([field((128, 128), 12, sigma) for sigma in (1.0, 1.6)])
    found = ts.psf.extract(1e-20 * torch.tensor(images), 19)
    assert max(error(found[0], 1.0), error(found[1], 1.6)) < 0.03
    mixed, right = np.hstack(images), np.arange(256) < 128
    assert error(ts.psf.extract(mixed, 19, mask=right), 1.6) < 0.03
    assert error(ts.psf.extract(np.ma.array(mixed, mask=np.tile(right, (128, 1))), 19), 1.6) < 0.03


@pytest.mark.parametrize(
    ("image", "size", "message"),
    [
        (np.random.default_rng(0).normal(size=(64, 64)), 15, "nothing stands out"),
        (np.ones((64, 64)), 15, "nothing stands out"),
        (np.full((64, 64), np.nan), 15, "nothing stands out"),
        (spot((64, 64), (30, 30), 0.01), 15, "1 one pixel wide"),
        (spot((64, 64), (30, 30), 2.0).clip(max=0.01), 15, "saturated"),
        (spot((64, 64), (30, 30), 1.0) + spot((64, 64), (30, 37), 1.0), 21, "2 crowded; try a smaller size"),
        (spot((64, 64), (30, 30), 4.0), 9, "try a larger size"),
        (np.ones((64, 64)), (9, 9, 9), "size must be"),
        (np.ones((64, 64, 3)), 9, "larger than the image"),
    ],
)
def test_an_image_with_no_usable_source_is_refused_with_the_reason(image, size, message):
    with pytest.raises(ValueError, match=message):
        ts.psf.extract(image, size)


def test_a_psf_from_one_of_many_peaks_comes_with_a_warning():
    image = sum(spot((90, 200), (20, x), 1.0) for x in range(20, 180, 6)) + spot((90, 200), (60, 100), 1.0)
    with pytest.warns(UserWarning, match="rests on only 1 .* 27 crowded"):
        ts.psf.extract(image, 21)


def test_a_crowded_field_gives_its_published_psf(data):
    case = np.load(data / "measured/star_cluster.npz")
    found, true = ts.psf.extract(case["blurred"], 41), torch.tensor(case["psf"][10:-10, 10:-10])
    assert (found - true / true.sum()).norm() < 0.25 * true.norm()


def test_a_frames_own_mask_counts():
    from astropy.nddata import CCDData

    with pytest.raises(ValueError, match="no star"):
        ts.psf.extract(CCDData(field((96, 96), 10, 1.5), unit="adu", mask=np.ones((96, 96), bool)), 15)

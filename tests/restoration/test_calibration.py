"""A `Calibration` travels with its batch, and what the user states takes effect beside it."""

import io
import pickle

import pytest
import torch
from torch.testing import assert_close
from torch.utils import _pytree as pytree
from torch.utils.data import default_collate

import torchstls as ts
from tests.restoration.scenes import hook, observe, photograph

PSFS = torch.stack([ts.psf.disk(2.0, 9), hook(9), ts.psf.gaussian(1.2, 9)])[:, None]


@pytest.fixture(scope="module")
def batch():
    """Images, their calibration, and their results."""
    torch.manual_seed(0)
    images = torch.stack([observe(photograph(size=40).rot90(k), PSFS[k, 0], 0.01)[0] for k in range(3)])[
        :, None
    ]
    found = ts.Restorer().calibrate(images, PSFS)
    return images, found, restored(images, found)


def restored(images, found, **options):
    return ts.restore(images, found, effort="fast", **options).image


@pytest.mark.parametrize("index", [1, slice(1, None), [2, 0], torch.tensor([True, False, True])], ids=str)
def test_it_indexes_as_its_batch_does(batch, index):
    images, found, expected = batch
    assert_close(restored(images[index], found[index]), expected[index])
    assert found[index].psf.shape == PSFS[index].shape


def test_it_joins_and_collates(batch):
    images, found, expected = batch
    assert_close(restored(images, ts.Calibration.cat([found[:2], found[2]])), expected)
    assert_close(restored(*default_collate([(images[k], found[k]) for k in range(3)])), expected)
    bare = [(images[k, 0], ts.Restorer().calibrate(images[k, 0], PSFS[k, 0])) for k in range(2)]
    assert_close(restored(*default_collate(bare)), expected[:2, 0])


def test_what_cannot_be_indexed_or_joined_is_named(batch):
    images, found, _ = batch
    with pytest.raises(IndexError, match="for one image"):
        found[0][0]
    with pytest.raises(ValueError, match="same axes, channels and grid"):
        ts.Calibration.cat(
            [found, ts.Restorer(prior="tv").calibrate(images[0].expand(2, -1, -1), PSFS[0, 0])]
        )


def test_it_is_saved_mapped_and_moved(batch):
    images, found, expected = batch
    file = io.BytesIO()
    torch.save({"found": found}, file)
    loaded = torch.load(io.BytesIO(file.getvalue()))["found"]
    for copy in (loaded, pickle.loads(pickle.dumps(found)), pytree.tree_map(torch.clone, found)):
        assert torch.equal(restored(images, copy), expected)
    assert (found.to(torch.float64).psf.dtype, found.to("meta").psf.is_meta) == (torch.float64, True)


@pytest.mark.parametrize("name", ["calibration-2.npz", "calibration-0.2.pkl"])
def test_stored_calibrations_open(request, name):
    """The files are those of the picture below. Never write them again: users have files like them."""
    path = request.config.rootpath / "tests/fixtures" / name
    found = ts.Calibration.load(path) if path.suffix == ".npz" else pickle.loads(path.read_bytes())
    blurred, sharp = observe(photograph(size=46), ts.psf.gaussian(1.2, 7), 0.01)
    assert (found.prior, found.encoding) == (("learned",), ("linear",))
    assert found.noise == pytest.approx(0.01, rel=0.2)
    assert (restored(blurred, found) - sharp).norm() < 0.8 * (blurred - sharp).norm()


def test_one_from_inference_mode_serves_in_training(batch):
    images, restorer = batch[0], ts.Restorer(effort="fast")
    with torch.inference_mode():
        found = restorer.calibrate(images, PSFS)
    restorer(images, found).image.square().sum().backward()
    assert restorer.log_strength.grad != 0


@pytest.mark.parametrize("scale", [255, 1 / 255])
def test_data_on_another_scale_draw_a_warning(batch, scale):
    with pytest.warns(UserWarning, match="another scale"):
        restored(scale * batch[0], batch[1])


def test_a_nan_is_filled_in_with_a_warning(batch):
    images, found, expected = batch
    spoilt = images.clone()
    spoilt[1, 0, 9, 9] = torch.nan
    with pytest.warns(UserWarning, match="NaN"):
        result = ts.restore(spoilt, found, effort="fast")
    assert result.mask.nonzero().tolist() == [[1, 0, 9, 9]]
    assert_close(result.image, expected, atol=0.05, rtol=0)


@pytest.mark.parametrize("prior", ["learned", "tv"])
@pytest.mark.parametrize("name", ["weight", "noise"])
def test_a_stated_number_takes_effect_with_its_exact_gradient(batch, prior, name):
    images, found = batch[0].double(), batch[1]

    def loss(value):
        restorer = ts.Restorer(prior=prior, effort="fast", **{name: value}).double()
        return restorer(images, found).image.diff().square().sum()

    value = torch.tensor({"weight": 1e-3, "noise": 0.02}[name], dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(value), value)
    with torch.no_grad():
        assert_close(gradient, (loss(value + 1e-8) - loss(value - 1e-8)) / 2e-8, rtol=1e-2, atol=0)
    assert gradient < 0


def test_a_stated_prior_or_encoding_is_not_ignored(batch):
    images, found, _ = batch
    result = ts.restore(images, found, prior="tv", encoding="srgb", effort="fast")
    assert (result.prior, result.encoding) == (("tv",) * 3, ("srgb",) * 3)
    with pytest.raises(ValueError, match="calibrate with that prior"):
        restored(images, found, prior="points")


def test_a_signals_calibration_asks_for_the_denoiser_that_it_was_made_with():
    psf = ts.psf.gaussian(1.0, ndim=1)
    signal = ts.ValidBlur(psf, ndim=1)(torch.rand(20).repeat_interleave(10))
    found = ts.Restorer(ndim=1, prior=torch.nn.Identity()).calibrate(signal, psf)
    with pytest.raises(ValueError, match="pass it as prior= again"):
        ts.restore(signal, found, ndim=1)

import os
import signal
import sys

import numpy as np
import pytest
import scipy.ndimage
import torch
from skimage import data as photographs

import torchstls as ts
from torchstls.calibration import inputs
from torchstls.calibration.measure import patches

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
zarr = pytest.importorskip("zarr")
distributed = pytest.importorskip("dask.distributed")

from torchstls.integrations import dask as lazy  # noqa: E402

PSF = ts.psf.gaussian(1.0, 7).numpy()
SHARP = photographs.camera()[60:260, 150:380] / np.float32(255)
QUICK = {"prior": "tv", "psf_noise": 0}


def blurred(sharp=SHARP, psf=PSF, mode="reflect"):
    noise = np.random.default_rng(0).normal(0, 0.005, sharp.shape).astype(np.float32)
    return (
        scipy.ndimage.convolve(sharp, psf.reshape((1,) * (sharp.ndim - psf.ndim) + psf.shape), mode=mode)
        + noise
    )


def psnr(image, reference):
    return -10 * np.log10(np.mean((np.asarray(image) - np.asarray(reference)) ** 2) + 1e-30)


def assert_alike(found, expected):
    assert found._choices == expected._choices
    torch.testing.assert_close(found._estimates, expected._estimates, rtol=1e-3, atol=1e-6, equal_nan=True)


@pytest.fixture
def large(monkeypatch):
    """Small images go the way of large ones: in many blocks, with many patches to choose from."""
    monkeypatch.setattr(lazy, "_WHOLE", 0)
    monkeypatch.setattr(inputs, "_AT_ONCE", 2000)
    monkeypatch.setitem(patches._SIDE, 2, 32)
    monkeypatch.setitem(inputs.BLOCK, 2, (64, 96))


@pytest.mark.parametrize(
    ("boundary", "mode", "options"),
    [
        ("unknown", "reflect", {"psf_noise": 0, "effort": "fast"}),
        ("periodic", "wrap", QUICK),
        ("reflexive", "reflect", QUICK),
        ("zero", "constant", QUICK),
    ],
)
def test_tiles_leave_no_seam(boundary, mode, options):
    image = da.from_array(blurred(SHARP[:40], mode=mode), (64, 50))
    found = ts.Restorer(boundary=boundary, **options).calibrate(image.compute(), PSF)
    result = lazy.restore(image, found, boundary=boundary, tile=100, **options)
    assert (result.chunks, result.dtype) == (image.chunks, np.float32)
    assert psnr(result, ts.restore(image.compute(), found, boundary=boundary, **options).image) > 50


def test_images_are_independent_and_channels_are_not():
    batch = blurred(SHARP[:96, :160].reshape(2, 3, 16, 160)) * np.reshape([1.0, 0.1], (2, 1, 1, 1))
    result = lazy.restore(da.from_array(batch.astype(">f8"), (2, 1, 16, 50)), PSF, tile=80, **QUICK)
    assert result.dtype == result.compute().dtype == np.float64
    for restored, image, peak in zip(result.compute(), batch, (1, 0.1), strict=True):
        assert psnr(restored / peak, ts.restore(image, PSF, **QUICK).image / peak) > 50


@pytest.mark.parametrize("shape", [(2000,), (8, 20, 230)])
def test_signals_and_volumes(shape):
    psf = ts.psf.gaussian(0.8, 5, ndim=len(shape)).numpy()
    image = blurred(SHARP.ravel()[: np.prod(shape)].reshape(shape), psf)
    result = lazy.restore(image, psf, ndim=len(shape), tile=shape[-1] // 2, **QUICK)
    assert psnr(result, ts.restore(image, psf, ndim=len(shape), **QUICK).image) > 50


def test_a_large_image_is_calibrated_from_the_patches_of_restore(large):
    mosaic = np.zeros((2, 80, 400), np.float32)
    mosaic[:, 30:70, 250:300] = blurred(SHARP[:80, :50].reshape(2, 40, 50))
    mosaic[:, 40:43, 260:263] = 1.25
    found = lazy.calibrate(da.from_array(mosaic, (1, 50, 130)), PSF, **QUICK)
    assert_alike(found, ts.Restorer(**QUICK).calibrate(mosaic, PSF))
    assert (found._choices[0].is_clipped, found._choices[0].has_border) == (True, True)
    assert 0.003 < found._estimates.noise_sigma.min() < 0.008


class Mine(ts.noise.NoiseModel):
    def loss(self, y, b):
        return (y - b).square() / (2e-4 * (b + 0.1))


SERIES = blurred(SHARP[:32, :20].reshape(2, 1, 16, 20))
LEVELS = torch.tensor([0.005, 0.02])
RAMP = torch.linspace(0.004, 0.02, 20).expand(16, 20)


@pytest.mark.parametrize(
    "options",
    [
        {"noise": LEVELS, "weight": LEVELS, "psf_sampling": 1.5, "saturation": 0.8},
        {"noise": RAMP.numpy()},
        {
            "noise": ts.noise.Clipped(
                ts.noise.Poisson(LEVELS.view(2, 1, 1, 1) / 50), LEVELS.view(2, 1, 1, 1) + 0.8
            )
        },
        {"noise": ts.noise.Poisson(RAMP / 50)},
        {"noise": Mine()},
    ],
    ids=["numbers", "map", "model", "model with a map", "own model"],
)
def test_stated_noise_counts_as_in_restore(options):
    expected = ts.Restorer(**QUICK, **options).calibrate(SERIES, PSF)
    if isinstance(options["noise"], np.ndarray):
        options = {"noise": da.from_array(options["noise"], 7)}
    assert_alike(lazy.calibrate(da.from_array(SERIES, 9), PSF, **QUICK, **options), expected)


WIDE = blurred(SHARP[:32, :150].reshape(2, 1, 16, 150))
SLOPE = torch.linspace(0.004, 0.04, 150)


@pytest.mark.parametrize(
    "stated",
    [
        {"noise": 4 * LEVELS},
        {"weight": LEVELS},
        {"noise": SLOPE.expand(16, 150)},
        {"noise": ts.noise.Gaussian(SLOPE.where(SLOPE < 0.039, torch.inf))},
        {"noise": ts.noise.Poisson(SLOPE / 10), "boundary": "periodic"},
        {"noise": ts.noise.Correlated(0.05 * ts.psf.gaussian(0.6, 3))},
        {"noise": Mine()},
    ],
    ids=[
        "numbers",
        "weight",
        "map",
        "map with holes",
        "model with a map",
        "correlated",
        "own model",
    ],
)
def test_what_is_stated_beside_a_calibration_reaches_each_tile(stated):
    options = {"effort": "fast", "boundary": stated.get("boundary", "unknown"), **QUICK}
    found = ts.Restorer(**options).calibrate(WIDE[0], PSF)
    expected = ts.restore(WIDE, found, **options | stated).image
    assert psnr(lazy.restore(WIDE, found, tile=64, **options | stated), expected) > 55
    assert psnr(ts.restore(WIDE, found, **options).image, expected) < 50


def test_an_encoding_beside_a_calibration_takes_effect():
    image = blurred(SHARP[60:92, 90:130])
    found = ts.Restorer(encoding="linear", **QUICK).calibrate(image, PSF)
    linear, srgb = (ts.restore(image, found, encoding=name, **QUICK).image for name in ("linear", "srgb"))
    assert psnr(lazy.restore(image, found, encoding="srgb", **QUICK), srgb) > 80 > psnr(linear, srgb)


def test_a_psf_for_each_image_and_channel():
    images, psfs = SERIES.repeat(2, 1), ts.psf.gaussian(torch.tensor([[0.8, 1.0], [0.9, 0.7]]), 7)
    options = {"noise": RAMP, **QUICK}
    assert (
        psnr(lazy.restore(images, psfs, tile=16, **options), ts.restore(images, psfs, **options).image) > 60
    )


@pytest.mark.parametrize("prior", ["tv", "emission"])
def test_a_long_stack_is_many_tasks(prior):
    stack = blurred(SHARP[:80, :20].reshape(5, 16, 20)) * np.arange(1, 6, dtype="f4")[:, None, None]
    options = QUICK | {"prior": prior, "bounds": (0, torch.arange(1.0, 6).view(5, 1, 1) / 2)}
    found = lazy.calibrate(stack, PSF, **options)
    result = lazy.restore(stack, found, tile=26, **options)
    assert sum("_restore_tile" in str(key[0]) for key in result.__dask_graph__()) == 3
    assert psnr(result, ts.restore(stack, found, **options).image) > 60


def test_nothing_is_read_if_the_overlap_is_given():
    def unreadable(block):
        raise OSError("read")

    image = da.zeros((200, 200), chunks=50).map_blocks(unreadable, meta=np.empty((0, 0)))
    result = lazy.restore(image, PSF, overlap=40)
    with pytest.raises(OSError, match="read"):
        result.compute()


def test_lazy_masks_and_masked_arrays():
    image = SERIES[0, 0].copy()
    image[8:10, 11:13] = np.nan
    holes, masked = da.from_array(image, 9), np.ma.masked_invalid(image)
    found = lazy.calibrate(holes, PSF, mask=da.isnan(holes), **QUICK)
    expected = ts.restore(masked, PSF, **QUICK).image
    for each in (masked, da.ma.masked_invalid(holes)):
        assert psnr(lazy.restore(each, found, **QUICK), expected) > 60
    for psf in (PSF, found):
        with pytest.warns(UserWarning, match="NaN or infinite pixels"):
            assert psnr(lazy.restore(holes, psf, **QUICK).compute(), expected) > 60


def test_wrong_shapes_raise_at_once():
    with pytest.raises(ValueError, match="views in memory"):
        lazy.restore(np.ones((2, 9, 9)), np.ones((2, 3, 3)), views=True)
    with pytest.raises(ValueError, match="do not broadcast"):
        lazy.restore(np.ones((2, 1, 9, 9)), np.ones((3, 1, 3, 3)), overlap=8)
    with pytest.raises(ValueError, match="one for each problem"):
        lazy.restore(np.ones((2, 1, 9, 9)), PSF, noise=torch.ones(3), overlap=8)


@pytest.mark.skipif(sys.platform == "win32", reason="uses SIGKILL")
def test_zarr_to_zarr_on_a_cluster_that_loses_a_worker(tmp_path, monkeypatch):
    def die_once(block, block_id):
        if block_id == (0, 2) and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    monkeypatch.setattr(lazy, "_WHOLE", 0)
    counts = (blurred(SHARP[:60]).clip(0, 1) * 65535).astype(np.uint16)
    source = zarr.create_array(tmp_path / "in.zarr", shape=counts.shape, dtype=counts.dtype, chunks=(50, 50))
    source[:] = counts
    psf = np.pad(PSF, ((0, 0), (8, 0)))
    result = lazy.restore(source, psf, tile=100, overlap=64, **QUICK)
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": tmp_path,
        "memory_limit": 0,
    }
    with (
        dask.config.set(
            {"distributed.comm.timeouts.connect": "5s"}
        ),  # How long others wait for the dead one.
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **settings,
        ) as cluster,
        distributed.Client(cluster),
        pytest.warns(UserWarning, match="from its centre"),
    ):
        result.map_blocks(die_once, meta=result._meta).to_zarr(tmp_path / "out.zarr")
    assert (tmp_path / "died").exists()
    restored = zarr.open_array(tmp_path / "out.zarr")[:]
    with pytest.warns(UserWarning, match="from its centre"):
        expected = ts.restore(counts, psf, **QUICK).image
    assert psnr(restored / 65535, expected / 65535) > 50


def test_a_masked_pixel_has_no_effect_under_a_stated_boundary():
    image = np.random.default_rng(0).normal(5, 1, (24, 200)).astype("f4")
    mask = np.zeros(image.shape, bool)
    mask[10, 99] = True
    options = {"boundary": "reflexive", "mask": mask, "tile": 100, **QUICK}
    first, second = (
        lazy.restore(np.where(mask, value, image), ts.psf.gaussian(1.0), **options).compute()
        for value in (np.nan, 1e6)
    )
    assert np.isfinite(first).all()
    np.testing.assert_array_equal(first, second)

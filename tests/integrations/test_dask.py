import os
import signal
import sys

import numpy as np
import pytest
import scipy.ndimage
from skimage import data as photographs

import torchstls as ts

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


@pytest.mark.parametrize(
    ("boundary", "mode", "options"),
    [
        ("unknown", "reflect", {}),
        ("periodic", "wrap", QUICK),
        ("reflexive", "reflect", QUICK),
        ("zero", "constant", QUICK),
    ],
)
def test_tiles_leave_no_seam(boundary, mode, options):
    image = da.from_array(blurred(mode=mode), (64, 50))
    result = lazy.restore(image, PSF, boundary=boundary, tile=100, **options)
    assert (result.chunks, result.dtype) == (image.chunks, np.float32)
    assert psnr(result, ts.restore(image.compute(), PSF, boundary=boundary, **options).image) > 50


def test_images_are_independent_and_channels_are_not():
    batch = blurred(SHARP[:192, :192].reshape(2, 3, 32, 192)) * np.reshape([1.0, 0.1], (2, 1, 1, 1))
    result = lazy.restore(da.from_array(batch.astype(">f8"), (2, 1, 16, 50)), PSF, tile=96, **QUICK)
    assert result.dtype == result.compute().dtype == np.float64
    for restored, image, peak in zip(result.compute(), batch, (1, 0.1), strict=True):
        assert psnr(restored / peak, ts.restore(image, PSF, **QUICK).image / peak) > 50


@pytest.mark.parametrize("shape", [(2000,), (8, 20, 230)])
def test_signals_and_volumes(shape):
    psf = ts.psf.gaussian(0.8, 5, ndim=len(shape)).numpy()
    image = blurred(SHARP.ravel()[: np.prod(shape)].reshape(shape), psf)
    result = lazy.restore(image, psf, ndim=len(shape), tile=shape[-1] // 2, **QUICK)
    assert psnr(result, ts.restore(image, psf, ndim=len(shape), **QUICK).image) > 50


def test_a_large_image_is_estimated_where_it_has_detail(monkeypatch):
    def calibrate(window, psf, **options):
        windows.append(window)
        return original(window, psf, **options)

    windows, original = [], lazy.calibrate
    monkeypatch.setattr(lazy, "calibrate", calibrate)
    monkeypatch.setattr(lazy, "_SIDE", {2: 64})
    image = da.zeros((60_000, 60_000), chunks=2000, dtype=np.float32)
    image[9968:10032, 49968:50032] = blurred()[:64, :64]
    assert lazy.restore(image, PSF, tile=5000, **QUICK).shape == image.shape
    np.testing.assert_array_equal(windows, [blurred()[:64, :64]])


def test_nothing_is_read_if_the_overlap_is_given():
    def unreadable(block):
        raise OSError("read")

    image = da.zeros((200, 200), chunks=50).map_blocks(unreadable, meta=np.empty((0, 0)))
    result = lazy.restore(image, PSF, overlap=40)
    with pytest.raises(OSError, match="read"):
        result.compute()


def test_a_lazy_mask():
    image = blurred()
    image[98:102, 113:117] = np.nan
    image = da.from_array(image, 64)
    with pytest.raises(ValueError, match="mask"):
        lazy.restore(image, PSF)
    assert psnr(lazy.restore(image, PSF, mask=da.isnan(image), tile=100, **QUICK), SHARP) > psnr(
        blurred(), SHARP
    )


def test_a_psf_for_each_image_is_refused():
    with pytest.raises(ValueError, match="one more for channels"):
        lazy.restore(np.ones((2, 1, 9, 9)), np.ones((2, 1, 3, 3)))


@pytest.mark.skipif(sys.platform == "win32", reason="uses SIGKILL")
def test_zarr_to_zarr_on_a_cluster_that_loses_a_worker(tmp_path):
    def die_once(block, block_id):
        if block_id == (2, 2) and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    counts = (blurred().clip(0, 1) * 65535).astype(np.uint16)
    source = zarr.create_array(tmp_path / "in.zarr", shape=counts.shape, dtype=counts.dtype, chunks=(50, 50))
    source[:] = counts
    result = lazy.restore(source, PSF, tile=100, **QUICK)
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
    ):
        result.map_blocks(die_once, meta=result._meta).to_zarr(tmp_path / "out.zarr")
    assert (tmp_path / "died").exists()
    restored = zarr.open_array(tmp_path / "out.zarr")[:]
    np.testing.assert_allclose(restored, result.compute(), atol=1)
    assert psnr(restored / 65535, ts.restore(counts, PSF, **QUICK).image / 65535) > 50


def test_a_masked_pixel_has_no_effect_under_a_stated_boundary():
    image = np.random.default_rng(0).normal(5, 1, (24, 200)).astype("f4")
    mask = np.zeros(image.shape, bool)
    mask[10, 99] = True
    options = {"boundary": "reflexive", "mask": mask, "prior": "tv", "tile": 100}
    first, second = (
        lazy.restore(np.where(mask, value, image), ts.psf.gaussian(1.0), **options).compute()
        for value in (np.nan, 1e6)
    )
    assert np.isfinite(first).all()
    np.testing.assert_array_equal(first, second)

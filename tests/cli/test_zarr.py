"""OME-Zarr, through Dask."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import tifffile

import torchstls as ts
from torchstls.io.atomic import atomic_folder

zarr = pytest.importorskip("zarr")
distributed = pytest.importorskip("distributed")

QUICK = "--psf gaussian:1 --prior tv --psf-noise 0"
SCENE = 60 + np.kron([60 * np.eye(3), 90 * np.eye(3)], np.ones((7, 9)))
COUNTS = np.random.default_rng(0).normal(scipy.ndimage.gaussian_filter(SCENE, (0, 1, 1)), 2).astype("u1")


def save(name, version="0.4", counts=COUNTS):
    """Two channels, with a second level whose shape is rounded up."""
    axes = [{"name": "c", "type": "channel"}] + [
        {"name": a, "type": "space", "unit": "nanometer"} for a in "yx"
    ]
    levels = [
        {"path": f"s{n}", "coordinateTransformations": [{"type": "scale", "scale": [1, 250 << n, 250 << n]}]}
        for n in (0, 1)
    ]
    notes = {
        "multiscales": [{"axes": axes, "datasets": levels, "version": version}],
        "omero": {"channels": [{"label": "DAPI", "window": {"start": 0, "end": 200}}]},
    }
    new = version == "0.5"
    group = zarr.open_group(name, mode="w", zarr_format=2 + new)
    group.attrs.update({"ome": notes | {"version": version}} if new else notes)
    for n in (0, 1):
        data = counts[:, :: 1 << n, :: 1 << n]
        group.create_array(f"s{n}", data=data, chunks=(1, 8, 8), shards=(1, 16, 16) if new else None)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_the_result_is_that_of_restore_with_its_pyramid_and_metadata(run, version):
    save("a.ome.zarr", version)
    done = run(f"restore a.ome.zarr {QUICK} -o b.ome.zarr/ --dtype uint16")
    assert (done.status, done.err) == (0, "")
    expected = ts.restore(COUNTS, ts.psf.gaussian(1.0), prior="tv", psf_noise=0).image
    after, group = ts.io.read_image("b.ome.zarr"), zarr.open_group("b.ome.zarr", mode="r")
    np.testing.assert_allclose(after.pixels / 257, expected, atol=1)
    assert after.spacing == {"X": (0.25, "um"), "Y": (0.25, "um")}
    assert (group["0"].chunks, group["1"].shape) == ((1, 8, 8), (2, 11, 14))
    binned = after.pixels[:, :20, :26].reshape(2, 10, 2, 13, 2).mean((2, 4))
    np.testing.assert_allclose(group["1"][:, :10, :13], binned, atol=0.5)
    (channel,) = group.attrs.get("ome", group.attrs)["omero"]["channels"]
    assert channel == {"label": "DAPI", "window": {"start": 0, "end": 200 * 257}}


def test_a_cluster_does_the_work(run):
    save("a.zarr", counts=np.where(np.eye(21, 27, 20), np.nan, COUNTS))
    assert "--mask nan" in run(f"restore a.zarr {QUICK} -o here.zarr").err
    assert os.listdir() == ["a.zarr"]
    run(f"restore a.zarr {QUICK} --mask nan -o here.zarr")
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        done = run(f"restore a.zarr {QUICK} --mask nan -o there.zarr --scheduler {cluster.scheduler_address}")
        assert (done.status, cluster.workers[0].state.executed_count > 0) == (0, True)
    np.testing.assert_allclose(*(ts.io.read_image(name).pixels for name in ("there.zarr", "here.zarr")))


def test_a_nan_is_named_under_a_calibration_too(run):
    save("a.zarr", counts=COUNTS.astype("f4"))
    save("b.zarr", counts=np.where(np.eye(21, 27, 26), np.nan, COUNTS).astype("f4"))
    run(f"restore a.zarr {QUICK} --save-calibration c.npz -o whole.zarr")
    line = "restore b.zarr --calibration c.npz -o filled.zarr"
    done = run(line)
    assert (done.status, "--mask nan" in done.err, Path("filled.zarr").exists()) == (1, True, False)
    assert run(f"{line} --mask nan").err == ""
    np.testing.assert_allclose(*(ts.io.read_image(x).pixels for x in ("filled.zarr", "whole.zarr")), atol=5)


def test_a_second_run_leaves_the_draft_of_the_first(run):
    save("a.zarr")
    with atomic_folder(Path("b.zarr")) as draft:
        save(draft)
        done = run("blur a.zarr --psf disk:1 -o b.zarr --overwrite")
    assert (done.status, "b.zarr: another run is writing it" in done.err) == (1, True)
    np.testing.assert_array_equal(ts.io.read_image("b.zarr").pixels, COUNTS)
    assert sorted(os.listdir()) == ["a.zarr", "b.zarr"]


def test_to_and_from_tiff(run):
    stack = np.random.default_rng(0).integers(0, 999, (5, 2, 8, 9), np.uint16)
    notes = {"axes": "ZCYX", "unit": "um", "spacing": 0.5}
    tifffile.imwrite("a.tif", stack, imagej=True, resolution=(10, 10), metadata=notes)
    np.save("one.npy", np.ones((1, 1)))
    assert run("blur a.tif --psf one.npy -o out --format ome.zarr").status == 0
    np.testing.assert_array_equal(zarr.open_array("out/a.ome.zarr/0", mode="r"), stack.swapaxes(0, 1))
    assert run("blur out --psf one.npy -o back --format tif").status == 0
    before, after = (ts.io.read_image(name) for name in ("a.tif", "back/a.ome.tif"))
    np.testing.assert_array_equal(after.pixels, before.pixels)
    assert (after.axes, after.spacing) == ("CZYX", before.spacing)


def test_only_an_earlier_output_is_replaced(run):
    zarr.open_group("plate.zarr", mode="w", zarr_format=2)
    save("plate.zarr/0")
    save("plate.zarr/1", counts=COUNTS.astype("u2"))
    Path("mine.zarr").mkdir()
    Path("mine.zarr/notes.txt").write_text("mine")
    line = "blur plate.zarr/1 --psf disk:1 -o"
    assert "holds the input" in run(f"{line} plate.zarr --overwrite").err
    assert "is never replaced" in run(f"{line} mine.zarr --overwrite").err
    assert "choose with --part" in run("blur plate.zarr --psf disk:1 -o b.zarr").err
    assert "give --overwrite" in run(f"{line} b.zarr").err
    assert run("blur plate.zarr --part 1 --psf disk:1 -o b.zarr --overwrite").status == 0
    assert ts.io.read_image("b.zarr").pixels.dtype == np.uint16
    assert sorted(os.listdir()) == ["b.zarr", "mine.zarr", "plate.zarr"]


@pytest.mark.parametrize("line", ["b.zarr --figure f.png", "b.tif --scheduler tcp://127.0.0.1:1"])
def test_options_that_cannot_be_met_are_refused(run, line):
    save("a.zarr")
    done = run(f"restore a.zarr {QUICK} -o {line}")
    assert (done.status, line.split()[1] in done.err, os.listdir()) == (1, True, ["a.zarr"])


def test_a_saved_calibration_gives_the_same_result_in_memory(run):
    save("a.zarr")
    assert "prior tv" in run(f"restore a.zarr {QUICK} --save-calibration c.npz -o b.zarr").out
    assert run("restore a.zarr --calibration c.npz -o b.tif").err == ""
    np.testing.assert_allclose(*(ts.io.read_image(name).pixels for name in ("b.zarr", "b.tif")), atol=1)


def test_an_interrupted_replacement_keeps_the_old_image(run, monkeypatch):
    ts.io.write_image("a.zarr", np.eye(8))
    rename, calls = Path.rename, iter([True, False, True])

    def fail_once(source, target):
        if not next(calls):
            raise KeyboardInterrupt
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", fail_once)
    with pytest.raises(KeyboardInterrupt):
        ts.io.write_image("a.zarr", np.ones((8, 8)), overwrite=True)
    np.testing.assert_array_equal(ts.io.read_image("a.zarr").pixels[0], np.eye(8))


def test_one_image_does_not_replace_its_plate(run):
    zarr.open_group("plate.zarr", zarr_format=2)
    for well in "01":
        ts.io.write_image("a.zarr", np.eye(8))
        os.rename("a.zarr", f"plate.zarr/{well}")
    with pytest.raises(ValueError, match="more than one image"):
        ts.io.write_image("plate.zarr", np.eye(8), overwrite=True)
    assert ts.io.read_image("plate.zarr", part="1").pixels.shape == (1, 8, 8)


def test_missing_pixels_stay_missing_or_are_named(run):
    tifffile.imwrite("a.tif", -9 * np.eye(8, dtype="i2"), extratags=[(42113, "s", 0, "-9", True)])
    like = ts.io.read_image("a.tif")
    ts.io.write_image("a.zarr", like.pixels, like=like, dtype="float32")
    np.testing.assert_array_equal(np.isnan(ts.io.read_image("a.zarr").pixels), like.missing)
    with pytest.warns(UserWarning, match="8 missing pixels will pass for data"):
        ts.io.write_image("b.zarr", like.pixels, like=like)


def test_version_six_keeps_its_levels_and_their_places(run):
    group, levels = zarr.open_group("a.zarr", mode="w", zarr_format=3), []
    for n in (0, 1):
        group.create_array(f"s{n}", data=COUNTS[:, :: 1 << n, :: 1 << n], dimension_names=list("cyx"))
        steps = [
            {"type": "scale", "scale": [1, 2 << n, 3 << n]},
            {"type": "translation", "translation": [0] * 3},
        ]
        ends = {"input": {"path": f"s{n}"}, "output": {"name": "stage"}}
        placing = {"type": "sequence", "transformations": steps, **ends}
        levels.append({"path": f"s{n}", "coordinateTransformations": [placing]})
    axes = [{"name": "c", "type": "channel", "unit": None}]
    axes += [{"name": a, "type": "space", "unit": "micrometer"} for a in "yx"]
    systems = [{"name": "other", "axes": []}, {"name": "stage", "axes": axes}]
    group.attrs["ome"] = {
        "version": "0.6",
        "multiscales": [{"coordinateSystems": systems, "datasets": levels}],
    }
    assert run("blur a.zarr --psf gaussian:1 -o b.zarr").err == ""
    assert ts.io.read_image("b.zarr").spacing == {"X": (3, "um"), "Y": (2, "um")}
    after = zarr.open_group("b.zarr", mode="r")
    for level, shape in zip(
        after.attrs["ome"]["multiscales"][0]["datasets"], [(21, 27), (11, 14)], strict=True
    ):
        assert after[level["coordinateTransformations"][0]["input"]["path"]].shape[1:] == shape


def test_rgb_keeps_its_colour_model(run):
    ts.io.write_image("a.zarr", COUNTS[[0, 1, 0]])
    like = ts.io.read_image("a.zarr")
    ts.io.write_image("b.png", like.pixels, like=like)
    np.testing.assert_array_equal(ts.io.read_image("b.png").pixels, COUNTS[[0, 1, 0]])


@pytest.mark.parametrize(("side", "chunk", "cause"), [(10**7, 512, "over the limit"), (10**4, 1, "chunks")])
def test_a_huge_store_is_refused_before_dask_plans_for_it(run, side, chunk, cause):
    save("a.zarr")
    group = zarr.open_group("a.zarr")
    group.create_array("s0", shape=(2, side, side), chunks=(1, chunk, chunk), dtype="u1", overwrite=True)
    done = run(f"restore a.zarr {QUICK} -o b.zarr")
    assert (done.status, cause in done.err) == (1, True)

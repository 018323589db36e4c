"""Bad files are refused, and good ones are not lost."""

import errno
import os
import subprocess
import sys

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchstls as ts
from torchstls.io.config import check_keys, read_toml

NOISE = np.random.default_rng(0).integers(0, 255, (6, 40, 40), np.uint8)


def save_fits(path, kind):
    fits = pytest.importorskip("astropy.io.fits")
    getattr(fits, kind)(NOISE.astype("i2")).writeto(path)


SAVERS = {
    "a.png": lambda path: Image.fromarray(NOISE[0]).save(path),
    "a.jpg": lambda path: Image.fromarray(NOISE[0]).save(path),
    "a.npy": lambda path: np.save(path, NOISE),
    "plane.tif": lambda path: tifffile.imwrite(path, NOISE[0]),
    "shaped.tif": lambda path: tifffile.imwrite(path, NOISE),
    "pages.tif": lambda path: tifffile.imwrite(path, NOISE, metadata=None, compression="lzw"),
    "imagej.tif": lambda path: tifffile.imwrite(path, NOISE, imagej=True),
    "one-block.tif": lambda path: tifffile.imwrite(path, NOISE, imagej=True, truncate=True),
    "a.ome.tif": lambda path: tifffile.imwrite(path, NOISE, compression="zlib"),
    "a.fits": lambda path: save_fits(path, "PrimaryHDU"),
    "a.fits.gz": lambda path: save_fits(path, "PrimaryHDU"),
    "a.fz": lambda path: save_fits(path, "CompImageHDU"),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SAVERS)
def test_truncated_and_oversized_files(tmp_path, name):
    path = tmp_path / name
    SAVERS[name](path)
    with pytest.raises(ValueError, match="over the limit of 1,000"):
        ts.io.read_image(path, max_pixels=1000)
    whole = path.read_bytes()
    for share in (0.01, 0.1, 0.3, 0.5, 0.7, 0.85):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(ValueError, match=f"{name}: [^\n]+$"):
            ts.io.read_image(path)


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    np.save(tmp_path / "a.npy", np.array([Trap()]))
    np.savez(tmp_path / "a.npz", np.array([Trap()]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(ValueError, match="pickled"):
            ts.io.read_psf(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((9,), "CX"),
        ((8, 9), "CYX"),
        ((8, 9, 3), "CYX"),
        ((2, 8, 9), "CYX"),
        ((7, 8, 9), "QCYX"),
        ((5, 3, 8, 9), "QCYX"),
    ],
)
@pytest.mark.parametrize("suffix", ["npy", "tif"])
def test_arrays_keep_their_values(tmp_path, shape, axes, suffix):
    array = np.asfortranarray(np.random.default_rng(0).random(shape).astype(">f4"))
    np.save(tmp_path / "a.npy", array)
    picture = ts.io.read_image(tmp_path / "a.npy")
    assert picture.axes == axes
    ts.io.write_image(tmp_path / f"b.{suffix}", torch.from_numpy(picture.pixels), like=picture)
    np.testing.assert_array_equal(
        ts.io.read_image(tmp_path / f"b.{suffix}").pixels.squeeze(), picture.pixels.squeeze()
    )
    if suffix == "npy":
        np.testing.assert_array_equal(np.load(tmp_path / "b.npy"), array)


@pytest.mark.parametrize(
    ("values", "name", "dtype", "expected"),
    [
        (np.uint8([[0, 255]]), "a.tif", "uint16", np.uint16([0, 65535])),
        (np.uint8([[0, 255]]), "a.tif", "float32", np.float32([0, 255])),
        (np.uint16([[0, 65535]]), "a.png", "uint8", np.uint8([0, 255])),
        (np.float32([[0.2, 1]]), "a.png", None, np.uint16([13107, 65535])),
        (np.float32([[51, 255]]), "a.png", None, np.uint16([13107, 65535])),
        (np.float32([[51.4, 900.6]]), "a.tif", "uint16", np.uint16([51, 901])),
        (np.float64([[-1e30, 1e30]]), "a.npy", "int32", np.int32([-(2**31), 2**31 - 1])),
    ],
)
def test_changes_of_type(tmp_path, values, name, dtype, expected):
    ts.io.write_image(tmp_path / name, values, dtype=dtype)
    np.testing.assert_array_equal(ts.io.read_image(tmp_path / name).pixels.ravel(), expected, strict=True)


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "counts"),
    [
        *((name, (3, 8, 8), "u1", False) for name in ("a.jpg", "a.png", "a.webp", "a.bmp", "a.tif")),
        ("a.png", (8, 8), "u1", False),
        ("a.tif", (3, 8, 8), "u2", False),
        ("a.png", (8, 8), "u2", True),
        ("a.tif", (8, 8), "u2", True),
        ("a.tif", (5, 1, 8, 8), "u1", True),
        ("a.tif", (3, 8, 8), "f4", True),
        ("a.npy", (3, 8, 8), "u1", True),
    ],
)
def test_counts_are_told_from_display_values(tmp_path, name, shape, dtype, counts):
    ts.io.write_image(tmp_path / name, np.ones(shape, dtype))
    assert ts.io.read_image(tmp_path / name).holds_counts == counts


def test_clipping_is_counted(tmp_path):
    values = torch.tensor([[-0.6, -0.4, 255.4, 255.6, 900]])
    assert ts.io.write_image(tmp_path / "a.tif", values, dtype="uint8").clipped == 3


@pytest.mark.parametrize(
    ("values", "name", "dtype", "cause"),
    [
        (torch.ones(5, 1, 8, 8), "a.png", None, "PNG cannot hold a 5×1×8×8"),
        (torch.ones(8, 8), "a.jpg", "uint16", "JPEG cannot hold uint16"),
        (torch.full((8, 8), torch.nan), "a.png", None, "cannot hold NaN"),
        (torch.ones(8, 8), "a.gif", None, "must end in"),
    ],
)
def test_a_refused_write_leaves_nothing(tmp_path, values, name, dtype, cause):
    with pytest.raises(ValueError, match=cause):
        ts.io.write_image(tmp_path / name, values, dtype=dtype)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("links", [True, False])
def test_overwriting_is_asked_for(tmp_path, monkeypatch, links):
    def unsupported(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    if not links:
        monkeypatch.setattr(os, "link", unsupported)
    ts.io.write_image(tmp_path / "a.npy", torch.ones(2))
    with pytest.raises(FileExistsError):
        ts.io.write_image(tmp_path / "a.npy", torch.zeros(2))
    assert np.load(tmp_path / "a.npy").all()
    ts.io.write_image(tmp_path / "a.npy", torch.zeros(2), overwrite=True)
    assert not np.load(tmp_path / "a.npy").any()
    assert os.listdir(tmp_path) == ["a.npy"]


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif", "a.npy", "a.fits"])
def test_a_write_that_runs_out_of_room_keeps_the_old_file(tmp_path, name):
    resource, path = pytest.importorskip("resource"), tmp_path / name
    if name == "a.fits":
        pytest.importorskip("astropy")
    ts.io.write_image(path, NOISE[0])
    whole, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(whole) - 1, limits[1]))
    try:
        with pytest.raises(OSError, match="too large") as caught:
            ts.io.write_image(path, NOISE[0], overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.filename == str(path)
    assert (path.read_bytes(), os.listdir(tmp_path)) == (whole, [name])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_toml_encodings(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes('psf = "µ.tif"\r\n\r\nweight = 0.5\r\n'.encode(encoding))
    assert read_toml(tmp_path / "a.toml") == {"psf": "µ.tif", "weight": 0.5}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"weight = 0,5\n", "decimal point"),
        (b"weight = 0,5", "decimal point"),
        (b"prior = tv\n", "in quotes"),
        (b'psf = "C:\\data\\psf.tif"\n', "single quotes"),
        (b'\npsf = "\xb5.tif"\n', "line 2 is not Unicode"),
    ],
)
def test_toml_slips_are_named(tmp_path, content, cause):
    (tmp_path / "a.toml").write_bytes(content)
    with pytest.raises(ValueError, match=f"a.toml: .*{cause}"):
        read_toml(tmp_path / "a.toml")


def test_unknown_key_with_no_near_match_lists_the_keys():
    with pytest.raises(ValueError, match="the keys are noise, weight"):
        check_keys({"colour": 1}, ["weight", "noise"], "a.toml")


def test_importing_loads_no_format_library():
    heavy = [
        "PIL",
        "tifffile",
        "imagecodecs",
        "astropy",
        "scipy",
        "matplotlib",
        "skimage",
        "torchvision",
        "dask",
    ]
    code = f"import sys, torchstls.io, torchstls.cli.options; print([m for m in {heavy} if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"

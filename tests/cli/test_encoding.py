"""Which encoding a file is restored in, and who undoes it."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import torch
from PIL import Image
from skimage import data as photographs

import torchstls as ts

QUICK = "--prior tv --psf-noise 0 --effort fast"
PSF = ts.psf.disk(3.0).double().numpy()
SHARP = photographs.camera()[70:198, 190:318] / 255


def light(x):
    return np.where(x > 0.04045, ((x + 0.055) / 1.055) ** 2.4, x / 12.92)


def srgb(x):
    return np.where(x > 0.0031308, 1.055 * x.clip(1e-9) ** (1 / 2.4) - 0.055, 12.92 * x)


def photograph(encoding, white=255):
    decode, encode = (light, srgb) if encoding == "srgb" else (np.copy, np.copy)
    np.save("psf.npy", PSF)
    blurred = encode(scipy.ndimage.convolve(decode(SHARP), PSF))
    noisy = np.random.default_rng(0).normal(blurred, 0.003).clip(0, 1)
    return (white * noisy).round().astype("u1" if white == 255 else "u2")


def error(path, white=255):
    return np.std(ts.io.read_image(path).pixels.squeeze() / white - SHARP)


@pytest.mark.parametrize(("encoding", "other"), [("srgb", "linear"), ("linear", "srgb")])
def test_a_photograph_is_told_its_encoding_which_beats_the_other(run, encoding, other):
    Image.fromarray(photograph(encoding)).save("a.jpg", quality=100)
    assert f"encoding {encoding}," in run(f"restore a.jpg --psf psf.npy {QUICK} -o b.png").out
    assert f"encoding {other}," in run(f"restore a.jpg --psf psf.npy {QUICK} --encoding {other} -o c.png").out
    assert error("b.png") < 0.9 * error("c.png")


def test_only_pictures_for_a_screen_are_left_to_choose(run, sharp, passed):
    np.save("counts.npy", sharp.astype("u1"))
    Image.open("photo.png").convert("CMYK").save("ink.jpg")
    assert run("restore counts.npy ink.jpg photo.png --psf psf.npy -o out").status == 0
    assert sorted((call["encoding"], call["image"].shape[1]) for call in passed) == [
        ("auto", 1),
        ("linear", 1),
        ("linear", 4),
    ]
    assert "is CMYK" in run("restore ink.jpg --psf psf.npy --encoding srgb -o a.jpg").err


@pytest.mark.parametrize(
    ("config", "typed", "encoding"),
    [
        ('encoding = "srgb"', "--e fast", "srgb"),
        ('encoding = "linear"', "--linear", "srgb"),
        ("linear = true", "--encoding auto", "auto"),
    ],
)
def test_either_typed_option_wins_over_either_in_a_config(run, sharp, passed, config, typed, encoding):
    Path("a.toml").write_text(config)
    assert run(f"restore photo.png --psf psf.npy --config a.toml {typed} -o a.png").status == 0
    assert passed[0]["encoding"] == encoding


def test_a_calibration_brings_its_encoding_and_contradictions_are_refused(run):
    Image.fromarray(photograph("srgb")).save("a.png")
    run(f"restore a.png --psf psf.npy {QUICK} --linear --save-calibration c.npz -o b.png")
    for name, typed in (("c.png", ""), ("d.png", "--linear")):
        assert (
            "encoding srgb" in run(f"restore a.png --calibration c.npz --effort fast {typed} -o {name}").out
        )
        assert Path(name).read_bytes() == Path("b.png").read_bytes()
    assert "is for sRGB" in run("restore a.png --calibration c.npz --encoding linear -o e.png").err
    assert "--linear means" in run("restore a.png --linear --encoding linear -o e.png").err


def test_a_calibration_of_decoded_pixels_is_still_given_them(run):
    """As release 0.2 saved it with --linear."""
    pixels = photograph("srgb")
    Image.fromarray(pixels).save("a.png")
    decoded = torch.tensor(255 * light(pixels / 255)).float()
    found = ts.Restorer(prior="tv", psf_noise=0, encoding="linear").calibrate(decoded, PSF)
    found.save("c.npz")
    with zipfile.ZipFile("c.npz", "a") as archive:
        archive.writestr("scale.json", json.dumps(["uint8", True, {}]))
    line = "restore a.png --calibration c.npz --effort fast -o b.png"
    assert "give --linear" in run(line).err
    assert "encoding srgb" in run(f"{line} --linear").out
    expected = 255 * srgb(ts.restore(decoded, found, effort="fast").image.numpy() / 255)
    np.testing.assert_allclose(Image.open("b.png"), expected.clip(0, 255), atol=0.6)


def test_a_store_is_decoded_tile_by_tile(run):
    pytest.importorskip("zarr")
    pytest.importorskip("dask")
    np.save("a.npy", photograph("srgb"))
    np.save("point.npy", np.ones((1, 1)))
    assert run("blur a.npy --psf point.npy -o a.zarr").status == 0
    assert "encoding srgb" in run(f"restore a.zarr --psf psf.npy {QUICK} --linear -o b.zarr").out
    assert "encoding linear" in run(f"restore a.zarr --psf psf.npy {QUICK} -o c.zarr").out
    assert error("b.zarr") < 0.9 * error("c.zarr")


def test_white_is_the_files_own(run):
    tifffile = pytest.importorskip("tifffile")
    tifffile.imwrite("12.tif", photograph("srgb", 4095), bitspersample=12)
    tifffile.imwrite("16.tif", photograph("srgb", 65535))
    assert run(f"restore 12.tif 16.tif --psf psf.npy {QUICK} --linear -o out").out.count("encoding srgb") == 2
    assert error("out/12.tif", 4095) < 1.15 * error("out/16.tif", 65535)

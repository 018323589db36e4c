"""PNG and JPEG, against Pillow and against files built by hand."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import torch
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

import torchstls as ts

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
RANDOM = np.random.default_rng(0)


def copy(source, target, **options):
    picture = ts.io.read_image(source)
    ts.io.write_image(target, picture.pixels.astype(np.float32), like=picture, **options)
    return picture


def smooth(channels):
    y, x = np.mgrid[:24, :40]
    return np.stack([40 + (c + 1) * x + (4 - c) * y for c in range(channels)], -1).astype(np.uint8)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_png_keeps_depth_and_alpha(tmp_path, dtype, samples):
    array = RANDOM.integers(0, np.iinfo(dtype).max, (9, 13, samples), dtype)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(array))
    picture = copy(tmp_path / "a.png", tmp_path / "b.png")
    assert picture.axes == "CYX"
    np.testing.assert_array_equal(
        picture.pixels, array.transpose(2, 0, 1)[: 3 if samples > 2 else 1], strict=True
    )
    np.testing.assert_array_equal(imagecodecs.imread(tmp_path / "b.png"), array.squeeze(), strict=True)


@pytest.mark.parametrize("depth", [1, 2, 4])
def test_shallow_png_is_widened(tmp_path, depth):
    def chunk(name, body):
        return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 2, 1, depth, 0, 0, 0, 0))
    pixels = chunk(b"IDAT", zlib.compress(bytes([0, 1 << (8 - depth)])))
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + header + pixels + chunk(b"IEND", b""))
    assert copy(tmp_path / "a.png", tmp_path / "b.png").pixels.tolist() == [[[255 // (2**depth - 1), 0]]]
    with Image.open(tmp_path / "b.png") as image:
        assert image.mode == ("1" if depth == 1 else "L")


def test_palette_with_transparency(tmp_path):
    Image.fromarray(smooth(3)).quantize(16).save(tmp_path / "a.png", transparency=3)
    copy(tmp_path / "a.png", tmp_path / "b.png")
    with Image.open(tmp_path / "a.png") as before, Image.open(tmp_path / "b.png") as after:
        np.testing.assert_array_equal(after, before.convert("RGBA"))


def test_png_keeps_text(tmp_path):
    notes = PngImagePlugin.PngInfo()
    notes.add_text("Title", "Harbour")
    notes.add(b"gAMA", struct.pack(">I", 45455))
    Image.fromarray(smooth(3)).save(tmp_path / "a.png", pnginfo=notes)
    copy(tmp_path / "a.png", tmp_path / "b.png")
    with Image.open(tmp_path / "b.png") as image:
        assert (image.info["Title"], image.info["gamma"]) == ("Harbour", 0.45455)


@pytest.mark.parametrize("source", ["png", "jpg", "tif"])
@pytest.mark.parametrize("target", ["png", "jpg", "tif"])
def test_profile_and_pixel_size_cross_formats(tmp_path, source, target):
    Image.fromarray(smooth(3)).save(tmp_path / f"a.{source}", icc_profile=PROFILE, dpi=(300, 150))
    copy(tmp_path / f"a.{source}", tmp_path / f"b.{target}")
    with Image.open(tmp_path / f"b.{target}") as image:
        assert image.info["icc_profile"] == PROFILE
        assert tuple(map(float, image.info["dpi"])) == pytest.approx((300, 150), abs=0.02)
        assert np.abs(np.asarray(image, float) - smooth(3)).mean() < 2


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_once(tmp_path, suffix, orientation):
    exif = Image.Exif()
    exif[274], exif[271] = orientation, "Maker"
    Image.fromarray(smooth(3)).save(tmp_path / f"a.{suffix}", exif=exif)
    picture = copy(tmp_path / f"a.{suffix}", tmp_path / f"b.{suffix}")
    with Image.open(tmp_path / f"a.{suffix}") as before, Image.open(tmp_path / f"b.{suffix}") as after:
        shown = np.asarray(ImageOps.exif_transpose(before), float)
        np.testing.assert_array_equal(picture.pixels.transpose(1, 2, 0), shown)
        assert np.abs(ImageOps.exif_transpose(after) - shown).mean() < 1
        assert after.getexif()[271] == "Maker"


@pytest.mark.parametrize(("suffix", "mode"), [("jpg", "CMYK"), ("tif", "CMYK"), ("png", "RGB")])
def test_cmyk_is_ink_and_not_alpha(tmp_path, suffix, mode):
    Image.frombytes("CMYK", (40, 24), smooth(4).tobytes()).save(tmp_path / "a.jpg", progressive=True)
    picture = copy(tmp_path / "a.jpg", tmp_path / f"b.{suffix}")
    assert (picture.colour, picture.alpha, len(picture.pixels)) == ("cmyk", None, 4)
    with Image.open(tmp_path / "a.jpg") as before, Image.open(tmp_path / f"b.{suffix}") as after:
        assert after.mode == mode
        assert np.abs(np.asarray(after, float) - before.convert(mode)).mean() < 1


def test_jpeg_says_that_it_drops_alpha(tmp_path):
    Image.fromarray(smooth(4)).save(tmp_path / "a.png")
    with pytest.warns(UserWarning, match="no alpha"):
        copy(tmp_path / "a.png", tmp_path / "b.jpg")


def test_format_is_known_by_content(tmp_path):
    Image.fromarray(smooth(3)).save(tmp_path / "a.jpg", "PNG")
    np.testing.assert_array_equal(ts.io.read_image(tmp_path / "a.jpg").pixels, smooth(3).transpose(2, 0, 1))


def test_animation_is_refused(tmp_path):
    first, second = Image.fromarray(smooth(3)), Image.fromarray(255 - smooth(3))
    first.save(tmp_path / "a.png", save_all=True, append_images=[second])
    with pytest.raises(ValueError, match="animated"):
        ts.io.read_image(tmp_path / "a.png")


def test_srgb_curve():
    values = torch.linspace(-0.2, 1.3, 301, dtype=torch.float64)
    torch.testing.assert_close(ts.io.linear_to_srgb(ts.io.srgb_to_linear(values)), values)
    assert ts.io.linear_to_srgb(torch.tensor(0.18)).item() == pytest.approx(0.4614, abs=1e-4)


def test_shared_photographs(data, tmp_path):
    files = [*data.glob("formats/*.png"), *data.glob("formats/*.jpg")]
    assert files
    for source in files:
        picture = copy(source, tmp_path / source.name)
        with Image.open(source) as before, Image.open(tmp_path / source.name) as after:
            mode = "RGB" if before.mode == "P" else before.mode
            expected = np.asarray(ImageOps.exif_transpose(before).convert(mode), float)
            assert after.mode == mode
            assert np.abs(after - expected).mean() <= (source.suffix == ".jpg")
            assert picture.pixels.shape[-2:] == expected.shape[:2]
        assert ts.io.read_image(tmp_path / source.name).pixels.dtype == picture.pixels.dtype

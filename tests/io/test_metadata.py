"""What a photograph's file says besides its pixels, within a format and between formats."""

import gzip
import itertools

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps, IptcImagePlugin, PngImagePlugin

import torchstls as ts
from torchstls.io.tiff import writer

PIXELS = np.random.default_rng(0).integers(0, 255, (12, 20, 3), np.uint8)
IPTC = b"\x1c\x02\x78\x00\x07Harbour"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def copy(source, target, **options):
    picture = ts.io.read_image(source)
    ts.io.write_image(target, picture.pixels.astype(float), like=picture, **options)
    return picture


def save_with_xmp(name, xmp):
    text = PngImagePlugin.PngInfo()
    text.add_itxt("XML:com.adobe.xmp", xmp, zip=True)
    Image.fromarray(PIXELS).save(name, xmp=xmp.encode(), pnginfo=text, tiffinfo={700: xmp.encode()})


@pytest.mark.parametrize("source", ["jpg", "png", "tif", "webp"])
@pytest.mark.parametrize("form", ['<d tiff:Orientation="{}"/>', "<tiff:Orientation>{}</tiff:Orientation>"])
def test_xmp_survives_and_its_orientation_is_applied_once(source, form):
    save_with_xmp(f"a.{source}", "<rating>5</rating>" + form.format(6))
    for target in ("jpg", "png", "tif", "webp"):
        picture = copy(f"a.{source}", f"b.{target}")
        with Image.open(f"b.{target}") as after:
            assert after.info["xmp"].decode() == "<rating>5</rating>" + form.format(1)
            assert ImageOps.exif_transpose(after).size == (12, 20)
    if source in ("png", "tif"):
        np.testing.assert_array_equal(picture.pixels, np.rot90(PIXELS, -1).transpose(2, 0, 1))


@pytest.mark.parametrize("classic", [2**32, 0], ids=["TIFF", "BigTIFF"])
def test_exif_goes_through_every_format(monkeypatch, classic):
    monkeypatch.setattr(writer, "_CLASSIC_BYTES", classic)
    exif = Image.Exif()
    exif.update(
        {271: "Maker ©".encode(), 34665: {36867: "2020:01:02 03:04:05", 33434: 0.25}, 34853: {1: "N"}}
    )
    Image.fromarray(PIXELS).save("a.jpg", exif=exif)
    for source, target in itertools.pairwise(
        ["a.jpg", "b.tif", "c.tif", "d.ome.tif", "e.png", "f.webp", "g.jpg"]
    ):
        copy(source, target)
        with Image.open(target) as after:
            found = after.getexif()
            assert (found[271].encode("latin-1").decode(), found.get_ifd(34853)) == ("Maker ©", {1: "N"})
            assert found.get_ifd(34665) == exif[34665]
    with tifffile.TiffFile("c.tif") as file:
        assert file.pages[0].tags["ExifTag"].value["DateTimeOriginal"] == exif[34665][36867]


def test_orientation_in_imagemagicks_png_text():
    exif, text = Image.Exif(), PngImagePlugin.PngInfo()
    exif[274] = 8
    text.add_text(
        "Raw profile type exif", f"\nexif\n  {len(exif.tobytes())}\n{exif.tobytes().hex()}\n", zip=True
    )
    Image.fromarray(PIXELS).save("a.png", pnginfo=text)
    copy("a.png", "b.png")
    with Image.open("b.png") as after:
        np.testing.assert_array_equal(ImageOps.exif_transpose(after), np.rot90(PIXELS))


def test_iptc_goes_between_tiff_and_jpeg():
    tifffile.imwrite("a.tif", PIXELS, extratags=[(33723, 4, 3, IPTC, True)])
    for source, target in itertools.pairwise(["a.tif", "b.jpg", "c.jpg", "d.tif"]):
        copy(source, target)
        with Image.open(target) as after:
            assert IptcImagePlugin.getiptcinfo(after) == {(2, 120): b"Harbour"}


def test_a_note_too_large_for_jpeg_is_no_error():
    save_with_xmp("a.png", "x" * 70_000)
    with pytest.warns(UserWarning, match="XMP is too large"):
        copy("a.png", "b.jpg")


@pytest.mark.parametrize(
    ("microns", "held"),
    [
        (0.1, "png bmp ome.tif"),
        (0.2, "png bmp ome.tif jpg"),
        (1e-6, "ome.tif"),
        (7e5, "ome.tif"),
        (25400 / 300, "png bmp ome.tif jpg"),
    ],
)
def test_a_pixel_size_is_kept_or_left_out(microns, held):
    sizes = {"PhysicalSizeX": microns, "PhysicalSizeY": microns}
    tifffile.imwrite("a.ome.tif", PIXELS, metadata=sizes)
    for suffix in ("png", "bmp", "jpg", "webp", "ome.tif"):
        copy("a.ome.tif", f"b.{suffix}")
        dpi = ts.io.read_image(f"b.{suffix}").dpi
        assert dpi == (pytest.approx((25400 / microns,) * 2, rel=1e-3) if suffix in held.split() else None)


def test_a_jpeg_that_states_no_size_gains_none():
    exif = Image.Exif()
    exif[271] = "Maker"
    Image.fromarray(PIXELS).save("a.jpg", exif=exif)
    assert ts.io.read_image("a.jpg").dpi is None


@pytest.mark.parametrize("byteorder", "<>")
def test_imagej_display_ranges_follow_the_values(byteorder):
    notes = {"axes": "CYX", "min": 2, "max": 200, "Info": "note", "Ranges": (0, 9, 1, 8), "unit": "\\u00B5m"}
    tifffile.imwrite(
        "a.tif", np.ones((2, 8, 9), "u1"), imagej=True, byteorder=byteorder, metadata=notes, resolution=(4, 5)
    )
    assert copy("a.tif", "b.tif", dtype="uint16").spacing == {"X": (0.25, "um"), "Y": (0.2, "um")}
    with tifffile.TiffFile("b.tif") as file:
        found = file.imagej_metadata
    assert (found["min"], found["max"], found["Info"]) == (2 * 257, 200 * 257, "note")
    assert found["Ranges"] == (0, 9 * 257, 257, 8 * 257)


@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB"])
@pytest.mark.parametrize("suffix", ["bmp", "webp"])
def test_bmp_and_webp_lose_nothing(suffix, mode):
    Image.fromarray(PIXELS).convert(mode).save(f"a.{suffix}")
    copy(f"a.{suffix}", f"b.{suffix}")
    with Image.open(f"a.{suffix}") as before, Image.open(f"b.{suffix}") as after:
        np.testing.assert_array_equal(after.convert("RGB"), before.convert("RGB"))


@pytest.mark.parametrize("channels", [2, 4])
def test_webp_keeps_alpha_and_what_lies_under_it(channels):
    Image.fromarray(np.dstack([PIXELS, PIXELS[..., 0] // 128 * 200])[..., -channels:]).save("a.png")
    copy("a.png", "b.webp")
    with Image.open("a.png") as before, Image.open("b.webp") as after:
        np.testing.assert_array_equal(after, before.convert("RGBA"))


@pytest.mark.parametrize(
    ("name", "start", "kind"),
    [
        ("photo.jpg", b"\0\0\0\x18ftypheic", "HEIC"),
        ("a.gif", b"GIF89a", "GIF"),
        ("cells", b"ZISRAWFILE", "Zeiss CZI"),
        ("brain.nii.gz", b"\x1f\x8b", "NIfTI"),
        ("a.dv", b"", "DeltaVision"),
    ],
)
@pytest.mark.parametrize("read", [ts.io.read_image, ts.io.read_psf])
def test_a_format_that_is_not_read_is_named(tmp_path, read, name, start, kind):
    (tmp_path / name).write_bytes(gzip.compress(bytes(400)) if name.endswith("gz") else start + bytes(40))
    with pytest.raises(ValueError, match=f"{kind} format, which torchstls does not read"):
        read(name)


def test_twelve_bit_jpeg_is_not_called_damaged(tmp_path):
    (tmp_path / "a.jpg").write_bytes(imagecodecs.jpeg8_encode(PIXELS.astype("u2"), bitspersample=12))
    with pytest.raises(ValueError, match=r"does not read .*12-bit"):
        ts.io.read_image("a.jpg")

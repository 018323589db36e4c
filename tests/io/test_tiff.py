import numpy as np
import pytest
import tifffile
from PIL import Image

import torchstls as ts


def ramp(*shape, dtype=np.uint16):
    return (np.arange(np.prod(shape)).reshape(shape) % 113).astype(dtype)


@pytest.fixture
def copied(tmp_path):
    """Save an array, read it, and write it again. Returns the picture and the new file."""
    opened = []

    def run(array, dtype=None, **options):
        if array is not None:
            tifffile.imwrite(tmp_path / "a.tif", array, **options)
        picture = ts.io.read_image(tmp_path / "a.tif")
        ts.io.write_image(tmp_path / "b.tif", picture.pixels.astype(float), like=picture, dtype=dtype)
        opened.append(tifffile.TiffFile(tmp_path / "b.tif"))
        return picture, opened[-1]

    yield run
    for file in opened:
        file.close()


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8"])
@pytest.mark.parametrize("byteorder", "<>")
def test_sample_types(copied, dtype, byteorder):
    array = ramp(9, 11, dtype=dtype)
    picture, file = copied(array, byteorder=byteorder)
    np.testing.assert_array_equal(picture.pixels[0], array, strict=True)
    np.testing.assert_array_equal(file.asarray(), array, strict=True)


@pytest.mark.parametrize(
    "options",
    [
        {"compression": "lzw", "predictor": True},
        {"compression": "zlib", "tile": (16, 16)},
        {"compression": "zstd", "bigtiff": True},
        {"compression": "packbits", "rowsperstrip": 3},
        {"compression": "jpeg2000"},
        {"tile": (16, 32)},
    ],
    ids=str,
)
@pytest.mark.parametrize("planar", [False, True])
def test_compression_and_layout(copied, options, planar):
    rgb = ramp(3, 20, 40)
    array = rgb if planar else rgb.transpose(1, 2, 0)
    picture, file = copied(
        array, photometric="rgb", planarconfig="separate" if planar else "contig", **options
    )
    np.testing.assert_array_equal(picture.pixels, rgb)
    np.testing.assert_array_equal(file.asarray(), array)
    assert file.pages[0].photometric.name == "RGB"


@pytest.mark.parametrize(("samples", "photometric"), [(2, "minisblack"), (4, "rgb"), (5, "separated")])
def test_alpha_is_set_aside(copied, samples, photometric):
    array = ramp(8, 9, samples)
    picture, file = copied(array, photometric=photometric, extrasamples=["unassalpha"], planarconfig="contig")
    np.testing.assert_array_equal(picture.alpha[0], array[..., -1])
    np.testing.assert_array_equal(file.asarray(), array)
    assert (len(picture.pixels), file.pages[0].extrasamples) == (samples - 1, (2,))


def test_white_is_zero(copied):
    picture, file = copied(ramp(8, 9, dtype="u1"), photometric="miniswhite")
    np.testing.assert_array_equal(picture.pixels[0], 255 - ramp(8, 9))
    np.testing.assert_array_equal(file.asarray(), ramp(8, 9))
    assert file.pages[0].photometric.name == "MINISWHITE"


def test_twelve_bits_clip_at_their_own_top(copied, tmp_path):
    picture, file = copied(36 * ramp(8, 10), bitspersample=12)
    np.testing.assert_array_equal(file.asarray(), 36 * ramp(8, 10))
    assert file.pages[0].bitspersample == 12
    assert ts.io.write_image(tmp_path / "c.tif", np.full((1, 8, 10), 5000), like=picture).clipped == 80


@pytest.mark.parametrize(
    ("mode", "compression"), [("1", "group4"), ("1", None), ("P", None), ("YCbCr", None), ("YCbCr", "jpeg")]
)
def test_pillow_modes(copied, tmp_path, mode, compression):
    y, x = np.mgrid[:32, :48]
    image = Image.fromarray(np.uint8(np.stack([4 * x, 6 * y, x + y], -1))).convert(mode)
    image.save(tmp_path / "a.tif", compression=compression)
    copied(None)
    with Image.open(tmp_path / "b.tif") as after:
        error = np.abs(np.asarray(after.convert("RGB"), float) - image.convert("RGB")).mean()
        assert error <= (2 if compression == "jpeg" else 0)
        assert after.mode == ("1" if mode == "1" else "RGB")


def test_imagej_hyperstack(copied):
    array = ramp(3, 4, 2, 8, 9)
    notes = {
        "axes": "TZCYX",
        "spacing": 0.4,
        "unit": "um",
        "finterval": 2.5,
        "Info": "µ",
        "Ranges": (0, 9, 1, 8),
    }
    picture, file = copied(array, imagej=True, resolution=(5, 5), metadata=notes)
    assert (picture.axes, picture.arranged(2).axes) == ("TCZYX", "TZCYX")
    np.testing.assert_array_equal(picture.pixels, array.swapaxes(1, 2))
    np.testing.assert_array_equal(file.asarray(), array)
    assert (file.series[0].axes, file.pages[0].resolution) == (notes.pop("axes"), (5, 5))
    assert file.imagej_metadata.items() >= notes.items()
    assert file.series[0].dataoffset is not None  # ImageJ reads a stack as one block.


def test_imagej_palette_only_colours_intensities(copied):
    green = np.outer([0, 257, 0], np.arange(256)).astype(np.uint16)
    picture, file = copied(ramp(8, 9, dtype="u1"), imagej=True, colormap=green)
    np.testing.assert_array_equal(picture.pixels[0], ramp(8, 9))
    np.testing.assert_array_equal(file.pages[0].colormap, green)


@pytest.mark.parametrize(
    ("axes", "shape", "read"),
    [("CTZYX", (2, 3, 5, 8, 9), "TCZYX"), ("TYX", (3, 8, 9), "TCYX"), ("ZYXS", (5, 8, 9, 3), "CZYX")],
)
def test_ome(copied, axes, shape, read):
    notes = {"axes": axes, "PhysicalSizeX": 0.1, "PhysicalSizeXUnit": "µm", "Name": "cells"}
    photometric = "rgb" if "S" in axes else "minisblack"
    picture, file = copied(ramp(*shape), "float32", ome=True, metadata=notes, photometric=photometric)
    assert (picture.axes, file.series[0].axes, file.series[0].kind) == (read, axes, "ome")
    np.testing.assert_array_equal(file.asarray(), ramp(*shape, dtype="f4"), strict=True)
    pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeXUnit"], pixels["Type"]) == (0.1, "µm", "float")


def test_several_series_are_not_dropped_silently(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=True) as writer:
        writer.write(ramp(8, 9), metadata={"Name": "left"})
        writer.write(ramp(5, 8, 9) + 1, metadata={"Name": "right", "axes": "ZYX"})
    with pytest.warns(UserWarning, match="first of its 2"):
        ts.io.read_image(tmp_path / "a.tif")
    picture = ts.io.read_image(tmp_path / "a.tif", part="right")
    ts.io.write_image(tmp_path / "b.tif", picture.pixels, like=picture)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), ramp(5, 8, 9) + 1)


@pytest.mark.parametrize("metadata", [{}, None])
def test_appended_frames_are_a_stack(copied, tmp_path, metadata):
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for frame in ramp(3, 8, 9):
            writer.write(frame, metadata=metadata, description="a note")
    picture, file = copied(None)
    assert (picture.axes, picture.arranged(3).axes, file.pages[0].description) == ("QCYX", "CQYX", "a note")
    np.testing.assert_array_equal(file.asarray(), ramp(3, 8, 9))


def test_axes_can_be_overruled(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", ramp(4, 8, 9), photometric="rgb", planarconfig="separate")
    picture = ts.io.read_image(tmp_path / "a.tif", axes="ZYX")
    assert (picture.pixels.shape, picture.alpha) == ((1, 4, 8, 9), None)
    ts.io.write_image(tmp_path / "b.tif", picture.pixels, like=picture)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), ramp(4, 8, 9))
    with pytest.raises(ValueError, match="do not fit its shape"):
        ts.io.read_image(tmp_path / "a.tif", axes="YX")


def test_shared_tiffs(data, tmp_path):
    files = [*data.glob("formats/*.tif*"), *data.glob("measured/*/*.tif")]
    assert files
    for source in files:
        picture = ts.io.read_image(source)
        ts.io.write_image(tmp_path / source.name, picture.pixels.astype(np.float32), like=picture)
        with tifffile.TiffFile(source) as before, tifffile.TiffFile(tmp_path / source.name) as after:
            np.testing.assert_array_equal(after.asarray(), before.asarray(), strict=True)
            assert after.series[0].axes == before.series[0].axes
            assert (after.imagej_metadata, after.is_ome) == (before.imagej_metadata, before.is_ome)
            assert after.pages[0].iccprofile == before.pages[0].iccprofile
            if all(before.pages[0].resolution):
                assert after.pages[0].resolution == before.pages[0].resolution


@pytest.mark.parametrize("dtype", ["u2", "f4"])
@pytest.mark.parametrize("options", [{"compression": "lzw", "predictor": True}, {"compression": "packbits"}])
def test_big_endian_compression(copied, dtype, options):
    scale = [(33550, "d", 3, (30.0, 30.0, 0.0), True)]
    _, file = copied(
        ramp(3, 20, 24, dtype=dtype), byteorder=">", photometric="minisblack", extratags=scale, **options
    )
    np.testing.assert_array_equal(file.asarray(), ramp(3, 20, 24))
    assert file.pages[0].tags["ModelPixelScaleTag"].value == (30, 30, 0)


@pytest.mark.parametrize("mode", ["P", "PA"])
def test_each_page_has_its_own_palette(copied, tmp_path, mode):
    rgb = np.random.default_rng(0).integers(0, 255, (10, 8, 9, 3), np.uint8)
    pages = [Image.fromarray(page).quantize(7).convert(mode) for page in rgb]
    if mode == "PA":
        pages[1].putalpha(99)
    pages[0].save(tmp_path / "a.tif", save_all=True, append_images=pages[1:])
    _, file = copied(None)
    np.testing.assert_array_equal(file.asarray(), [page.convert(mode.replace("P", "RGB")) for page in pages])


def test_premultiplied_colours_are_restored_as_they_show(copied, tmp_path):
    alpha = 2 * ramp(8, 9, 1, dtype="u1")
    stored = np.dstack([alpha // 2, alpha // 3, alpha, alpha])
    picture, file = copied(stored, extrasamples=["assocalpha"], metadata=None)
    np.testing.assert_array_equal(file.asarray(), stored)
    assert file.pages[0].extrasamples == (1,)
    ts.io.write_image(tmp_path / "c.png", picture.pixels, like=picture)
    with Image.open(tmp_path / "a.tif") as before, Image.open(tmp_path / "c.png") as after:
        np.testing.assert_allclose(np.asarray(after, float), before, atol=1)


def test_a_fourth_band_of_no_stated_meaning_is_a_channel(copied, tmp_path):
    picture, file = copied(ramp(8, 9, 4), photometric="rgb", extrasamples=["unspecified"])
    assert (len(picture.pixels), picture.alpha, file.pages[0].extrasamples) == (4, None, (0,))
    with pytest.raises(ValueError, match="PNG cannot hold"):
        ts.io.write_image(tmp_path / "c.png", picture.pixels, like=picture)


def test_four_channels_that_were_labelled_rgba(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", ramp(4, 8, 9), photometric="rgb", planarconfig="separate")
    with pytest.warns(UserWarning, match="give --axes CYX"):
        ts.io.read_image(tmp_path / "a.tif")
    np.testing.assert_array_equal(ts.io.read_image(tmp_path / "a.tif", axes="CYX").pixels, ramp(4, 8, 9))


@pytest.mark.parametrize(
    ("dtype", "text", "number"),
    [
        ("u1", "0", 0),
        ("i2", "-9999", -9999),
        ("f4", "nan", np.nan),
        ("f4", "-3.40282e+38", np.finfo("f4").min),
    ],
)
def test_no_data(copied, tmp_path, dtype, text, number):
    array = 1 + ramp(8, 9, dtype=dtype)
    array[2, 3:5] = number
    picture, file = copied(array, extratags=[(42113, "s", 0, text, True)])
    assert np.argwhere(picture.missing[0]).tolist() == [[2, 3], [2, 4]]
    np.testing.assert_array_equal(file.asarray(), array)
    ts.io.write_image(tmp_path / "c.tif", picture.pixels, like=picture, dtype="float64")
    ts.io.write_image(tmp_path / "d.tif", 0 * picture.missing, like=picture)
    for name in ("b.tif", "c.tif"):
        np.testing.assert_array_equal(ts.io.read_image(tmp_path / name).missing, picture.missing)
    missing = ts.io.read_image(tmp_path / "d.tif").missing
    assert missing is None or not (missing & ~picture.missing).any()  # A result of zero is not a gap.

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

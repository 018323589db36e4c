import sys

import numpy as np
import pytest

import torchstls as ts

fits = pytest.importorskip("astropy.io.fits")

RAMP = np.arange(120).reshape(10, 12)


def copy(source, target, **options):
    picture = ts.io.read_image(source, **options)
    ts.io.write_image(target, picture.pixels.astype(float), like=picture)
    return picture


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "i8", "f4", "f8"])
@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_types_and_header(tmp_path, dtype, name):
    fits.writeto(tmp_path / name, RAMP.astype(dtype), fits.Header({"OBJECT": "M 13", "CRPIX1": 4.5}))
    picture = copy(tmp_path / name, tmp_path / "out" / name)
    np.testing.assert_array_equal(picture.pixels[0], RAMP.astype(dtype), strict=True)
    assert picture.header.cards["OBJECT"] == "M 13"
    assert fits.FITSDiff(tmp_path / name, tmp_path / "out" / name).identical


@pytest.mark.parametrize("kind", [fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU])
def test_scaling_and_blanks(tmp_path, kind):
    hdu = kind(RAMP.astype("i2"))
    hdu.header.update(BSCALE=0.25, BZERO=100, BLANK=7)
    hdu.writeto(tmp_path / "a.fits")
    expected = np.where(RAMP == 7, np.nan, 100 + RAMP / 4)
    picture = copy(tmp_path / "a.fits", tmp_path / "b.fits")
    np.testing.assert_array_equal(picture.pixels[0], expected)
    np.testing.assert_array_equal(fits.getdata(tmp_path / "b.fits"), expected)
    assert fits.getheader(tmp_path / "b.fits", -1)["BITPIX"] == 16
    assert ts.io.write_image(tmp_path / "c.fits", np.full((1, 10, 12), 1e5), like=picture).clipped == 120
    ts.io.write_image(tmp_path / "d.fits", picture.pixels + 0.1, like=picture, dtype="float32")
    np.testing.assert_allclose(fits.getdata(tmp_path / "d.fits"), expected + 0.1, rtol=1e-6)


@pytest.mark.parametrize(("dtype", "method"), [("u2", "RICE_1"), ("i4", "HCOMPRESS_1"), ("f4", "RICE_1")])
def test_tile_compression_loses_nothing_more(tmp_path, dtype, method):
    values = np.random.default_rng(0).uniform(0, 999, (32, 32)).astype(dtype)
    fits.CompImageHDU(values, compression_type=method, name="SCI").writeto(tmp_path / "a.fits.fz")
    copy(tmp_path / "a.fits.fz", tmp_path / "b.fits.fz")
    with fits.open(tmp_path / "b.fits.fz") as hdus:
        assert isinstance(hdus["SCI"], fits.CompImageHDU)
        np.testing.assert_array_equal(hdus["SCI"].data, fits.getdata(tmp_path / "a.fits.fz"), strict=True)


@pytest.mark.parametrize("primary", [None, RAMP.astype("f4")])
def test_other_hdus_are_kept(tmp_path, primary):
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])])
    hdus = [
        fits.PrimaryHDU(primary),
        table,
        fits.ImageHDU(RAMP + 1, name="SCI"),
        fits.ImageHDU(RAMP, name="DQ"),
    ]
    fits.HDUList(hdus).writeto(tmp_path / "a.fits", checksum=True)
    assert copy(tmp_path / "a.fits", tmp_path / "b.fits").pixels.min() == (primary is None)
    assert fits.FITSDiff(tmp_path / "a.fits", tmp_path / "b.fits", ignore_keywords=["*SUM"]).identical

    picture = ts.io.read_image(tmp_path / "a.fits", part="sci")
    ts.io.write_image(tmp_path / "c.fits", 2 * picture.pixels, like=picture)
    with fits.open(tmp_path / "c.fits") as after:
        assert [hdu.verify_checksum() for hdu in after] == [1] * 4
        np.testing.assert_array_equal(after["SCI"].data, 2 * RAMP + 2)
    with pytest.raises(ValueError, match="HDU 1 holds no image"):
        ts.io.read_image(tmp_path / "a.fits", part=1)


def test_missing_astropy_names_the_command(tmp_path, monkeypatch):
    fits.writeto(tmp_path / "a.fits", RAMP)
    monkeypatch.delitem(sys.modules, "torchstls.io.fits", raising=False)
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    with pytest.raises(ImportError, match="pip install astropy"):
        ts.io.read_image(tmp_path / "a.fits")


def test_shared_files(data, tmp_path):
    with pytest.warns(UserWarning, match="HDU 1 is used, and not HDU 4"):
        ts.io.read_image(data / "formats/o4sp040b0_raw.fits")
    for source in [*data.glob("formats/*.fits"), *data.glob("measured/*/*.fits")]:
        picture = copy(source, tmp_path / source.name, part=int(source.stem.endswith("raw")))
        np.testing.assert_array_equal(picture.pixels[0], fits.getdata(source))
        with fits.open(source) as before, fits.open(tmp_path / source.name) as after:
            for old, new in zip(before, after, strict=True):
                cards = {(key, value) for key, value in old.header.items() if not key.endswith("SUM")}
                assert cards <= set(new.header.items())
                np.testing.assert_array_equal(new.data, old.data, strict=True)


@pytest.mark.parametrize(
    ("name", "start"),
    [("b.fts.gz", b"\x1f\x8b"), ("b.FITS.bz2", b"BZh"), ("b.fit.xz", b"\xfd7z"), ("b.fits.fz", b"SIMPLE")],
)
@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_a_name_says_how_it_is_compressed(tmp_path, name, start, dtype):
    first = fits.PrimaryHDU(RAMP.astype(dtype), fits.Header({"OBJECT": "M 13"}))
    fits.HDUList([first, fits.ImageHDU(RAMP, name="DQ")]).writeto(tmp_path / "a.fits")
    copy(tmp_path / "a.fits", tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)
    with fits.open(tmp_path / name) as hdus:
        assert isinstance(hdus[-2], fits.CompImageHDU) == name.endswith("fz")
        assert (hdus[-2].header["OBJECT"], hdus[-1].name) == ("M 13", "DQ")
    np.testing.assert_array_equal(
        ts.io.read_image(tmp_path / name).pixels[0], RAMP.astype(dtype), strict=True
    )


SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}


@pytest.mark.parametrize(
    ("cards", "size", "unit"),
    [
        (SKY | {"CDELT1": -1e-4, "CDELT2": 1e-4}, 0.36, "arcsec"),
        (SKY | {"CD1_1": -6e-5, "CD1_2": 8e-5, "CD2_1": 8e-5, "CD2_2": 6e-5, "CDELT1": 1}, 0.36, "arcsec"),
        (
            SKY | {"CDELT1": 1, "CDELT2": 1, "PC1_1": 0, "PC1_2": 1e-4, "PC2_1": 1e-4, "PC2_2": 0},
            0.36,
            "arcsec",
        ),
        ({"PIXELSCL": 0.031, "CDELT1": 1e-5, "CDELT2": 1e-5}, 0.031, "arcsec"),
        ({"CDELT1": 20, "CDELT2": 20, "CUNIT1": "mas", "CUNIT2": "mas"}, 0.02, "arcsec"),
        ({"CDELT1": 65, "CDELT2": 65, "CUNIT1": "nm", "CUNIT2": "nm"}, 0.065, "um"),
        ({"CDELT1": 2, "CDELT2": 2}, 2, ""),
        ({"CDELT1": 1, "CDELT2": 1, "PIXSCALE": "unknown"}, None, None),
    ],
)
def test_pixel_size(tmp_path, cards, size, unit):
    fits.writeto(tmp_path / "a.fits", RAMP, fits.Header(cards | {"OVERSAMP": 4}))
    picture = ts.io.read_image(tmp_path / "a.fits")
    assert picture.spacing == (dict.fromkeys("XY", (pytest.approx(size), unit)) if size else {})
    assert picture.oversampling == 4


def test_a_length_goes_to_tiff_and_back(tmp_path):
    cards = {"CDELT1": 65, "CDELT2": 130, "CUNIT1": "nm", "CUNIT2": "nm"}
    fits.writeto(tmp_path / "a.fits", RAMP.astype("f4"), fits.Header(cards))
    copy(tmp_path / "a.fits", tmp_path / "b.tif")
    copy(tmp_path / "b.tif", tmp_path / "c.fits")
    found = ts.io.read_image(tmp_path / "c.fits").spacing
    assert found == {"X": (pytest.approx(0.065), "um"), "Y": (pytest.approx(0.13), "um")}


def test_a_caller_is_told_of_other_chips_and_of_colour_filters(tmp_path):
    hdus = [fits.ImageHDU(RAMP, name=name) for name in ("left", "ERR", "right")]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"BAYERPAT": "GRBG"})), *hdus]).writeto(
        tmp_path / "a.fits"
    )
    with pytest.warns(UserWarning, match="Bayer"), pytest.warns(UserWarning, match="not HDU 3; choose with"):
        ts.io.read_image(tmp_path / "a.fits")


def test_a_wider_pattern_of_filters_is_read_with_a_warning(tmp_path):
    fits.writeto(tmp_path / "a.fits", np.eye(12), fits.Header({"BAYERPAT": "GGRGGBGGBGGRBRGRBG"}))
    with pytest.warns(UserWarning, match="demosaic it first"):
        np.testing.assert_array_equal(ts.io.read_image(tmp_path / "a.fits").pixels[0], np.eye(12))

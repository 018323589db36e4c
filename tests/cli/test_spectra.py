"""Tables of spectra."""

from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage

import torchstls as ts

WAVE = 500 + np.arange(32) / 8
FLUX = np.random.default_rng(0).integers(10, 99, 32) + 0.5
BLURRED = scipy.ndimage.convolve1d(FLUX, ts.psf.gaussian(1.0, ndim=1).numpy())


def table(row="{},{},2\n"):
    return "".join(row.format(f"{wave:.4f}", flux) for wave, flux in zip(WAVE, FLUX, strict=True))


@pytest.mark.parametrize(
    ("above", "rows", "encoding"),
    [
        ("wavelength,flux,flux_err\n", table(), "utf-8"),
        ("Probe 7 bei 20 °C\r\n\r\nλ;Intensität;Sigma\r\n", table("{};{};2\r\n").replace(".", ","), "utf-16"),
        ("# Größe in µm\n# wave flux error\n", table("  {}   {}   2\n"), "cp1252"),
        (
            ",wave,flux\n",
            "".join(f"{n},{row}\n" for n, row in enumerate(table("{},{} ").split())),
            "utf-8-sig",
        ),
        ("star,wave,flux,sd,note\n,nm,adu,adu,-\n", table("HD 5 µ,{},{},2,clear\n"), "utf-8"),
        ("flux\twavelength\n", table("{1}\t{0}\n"), "utf-8"),
        ("", table('"{}","{}"\n').replace(".", ","), "utf-8"),
    ],
)
def test_only_the_flux_changes(run, above, rows, encoding):
    Path("a.csv").write_bytes((above + rows).encode(encoding))
    done = run("blur a.csv --psf gaussian:1 -o b.csv")
    assert (done.status, done.err) == (0, "")
    np.testing.assert_allclose(ts.io.read_image("b.csv").pixels.ravel(), BLURRED, rtol=1e-6)
    after = ts.io.read_image("b.csv")
    ts.io.write_image("c.csv", FLUX.reshape(1, 1, -1), like=after)
    assert Path("c.csv").read_bytes() == Path("a.csv").read_bytes()


@pytest.mark.parametrize("turned", [False, True])
def test_an_array_keeps_its_wavelengths(run, turned):
    np.save("a.npy", np.stack([WAVE, FLUX], int(turned)))
    assert run("blur a.npy --psf gaussian:1 -o b.npy").status == 0
    np.testing.assert_allclose(np.load("b.npy"), np.stack([WAVE, BLURRED], int(turned)), rtol=1e-6)
    assert run("blur a.npy --psf gaussian:1 -o b.csv").status == 0
    np.testing.assert_allclose(np.loadtxt("b.csv", delimiter=","), np.c_[WAVE, BLURRED], rtol=1e-6)
    assert "cannot hold the wavelengths" in run("blur a.npy --psf gaussian:1 -o c.npy --dtype uint16").err


def test_a_band_spectrum_gets_sharper(run):
    line = 10 + 500.0 * (np.arange(96) // 12 % 2)
    blurred = scipy.ndimage.gaussian_filter1d(line, 2) + np.random.default_rng(0).normal(0, 1, 96)
    np.savetxt("a.txt", np.c_[np.arange(96), blurred], header="pixel counts")
    np.savetxt("lsf.txt", np.c_[np.arange(-8, 9), ts.psf.gaussian(2.0, 17, ndim=1)])
    assert run("restore a.txt --psf lsf.txt --psf-noise 0 -o b.txt").status == 0
    assert np.std(np.loadtxt("b.txt")[:, 1] - line) < 0.7 * np.std(blurred - line)


def test_doubtful_columns_are_named_and_part_settles_them(run):
    Path("a.csv").write_text(table("{0},{1},{1}\n"))
    assert "2 are taken as spectra" in run("blur a.csv --psf gaussian:1 -o b.csv").err
    assert run("blur a.csv --psf gaussian:1 -o c.csv --part 1").err == ""
    np.testing.assert_allclose(np.loadtxt("c.csv", delimiter=","), np.c_[WAVE, BLURRED, FLUX], rtol=1e-6)
    Path("d.csv").write_text(table("{1},{1}\n"))
    assert "--axes XQ" in run("blur d.csv --psf gaussian:1 -o e.csv").err
    run("blur d.csv --psf gaussian:1 -o e.csv --axes XQ")
    np.testing.assert_allclose(np.loadtxt("e.csv", delimiter=","), np.c_[BLURRED, BLURRED], rtol=1e-6)


def test_two_headings_settle_a_comma(run):
    Path("a.csv").write_text("pixel,counts\n1,25\n2,50\n3,20\n")
    assert ts.io.read_image("a.csv").pixels.tolist() == [[[25, 50, 20]]]


def test_gaps_and_disorder_are_told(run):
    rows = ["wave,flux,err", *table().split()]
    Path("gap.csv").write_text("\n".join(rows[:9] + rows[12:]))
    Path("twice.csv").write_text("\n".join(rows + rows[5:]))
    assert "jumps near 500.875" in run("blur gap.csv --psf gaussian:1 -o a.csv").err
    assert "'wave' is out of order" in run("blur twice.csv --psf gaussian:1 -o b.csv").err


def save(heading, *columns):
    np.savetxt("a.csv", np.c_[columns], "%.15g", ",", header=heading, comments="")
    return ts.io.read_image("a.csv")


@pytest.mark.parametrize("heading", ["t,a,b", "time,a,waveform", "wave0,a,wave2"])
def test_a_decay_is_a_signal(run, heading):
    decay = np.exp(-np.arange(32) / 5)
    np.testing.assert_allclose(save(heading, WAVE, decay, FLUX).pixels[:, 0], [decay, FLUX])


def test_read_image_returns_a_bare_array_as_stored(run):
    np.save("a.npy", np.c_[WAVE, FLUX])
    with pytest.warns(UserWarning, match="looks like a table"):
        np.testing.assert_array_equal(ts.io.read_image("a.npy").pixels[0], np.c_[WAVE, FLUX])


def test_no_number_is_lost_on_writing(run):
    like = save("time,signal", 1.7e9 + np.arange(32), 1e9 + FLUX / 100)
    with pytest.raises(ValueError, match="float32 cannot hold the wavelengths"):
        ts.io.write_image("b.npy", like.pixels, like=like, dtype="float32")
    values = np.where(np.arange(32) == 3, np.nan, like.pixels + 0.001)
    ts.io.write_image("b.csv", values, like=like)
    np.testing.assert_allclose(ts.io.read_image("b.csv").pixels, values, rtol=0, atol=1e-6)


@pytest.mark.parametrize(("name", "delimiter"), [("a.csv", ","), ("a.tsv", "\t")])
def test_a_new_table_reads_back(run, name, delimiter):
    counts = np.arange(20).reshape(10, 2) ** 2
    ts.io.write_image(name, counts)
    np.testing.assert_array_equal(np.loadtxt(name, delimiter=delimiter), counts)
    np.testing.assert_array_equal(ts.io.read_image(name, axes="YX").pixels[0], counts)


def test_the_report_names_the_columns(run, passed):
    Path("a.csv").write_text("wave,flux,err\n" + table().replace(str(FLUX[3]), "NA"))
    assert "restored 'flux'; copied 'wave', 'err'" in run("restore a.csv --psf gaussian:1 -o out/").out
    np.testing.assert_array_equal(passed[0]["mask"].ravel(), FLUX[3] == FLUX)
    assert Path("out/a.csv").read_text() == Path("a.csv").read_text()


def lopsided(offsets):
    return np.exp(-((offsets / np.where(offsets > 0, 0.6, 0.3)) ** 2))


@pytest.mark.parametrize("falls", [False, True])
@pytest.mark.parametrize(
    ("heading", "unit", "offsets"),
    [
        ("offset (nm),response", 1, np.arange(-16, 17) / 8),
        ("offset (nm),response", 1, np.arange(40, -21, -1) / 20),
        ("offset [pm],response", 1e-3, np.arange(-10, 11) / 5),
        ("", 1, np.arange(-8, 24) / 8),
    ],
)
def test_a_line_shape_follows_its_own_axis(run, falls, heading, unit, offsets):
    wave = WAVE[::-1] if falls else WAVE
    save("pixel,wavelength (nm),flux", np.arange(32), wave, wave == 502)
    np.savetxt("lsf.csv", np.c_[offsets / unit, lopsided(offsets)], delimiter=",", header=heading)
    assert run("blur a.csv --psf lsf.csv --boundary zero -o b.csv").err == ""
    expected = lopsided(wave - 502)
    taps = ts.io.read_psf("lsf.csv", like=ts.io.read_image("a.csv"))
    line = scipy.ndimage.convolve1d(1.0 * (wave == 502), taps / taps.sum(), mode="constant")
    np.testing.assert_allclose(line, expected / expected.sum(), atol=0.006)
    np.testing.assert_allclose(ts.io.read_image("b.csv").pixels[0, 0], expected / expected.sum(), atol=0.006)


def test_a_line_shape_that_cannot_fit_is_named(run):
    offsets = np.arange(-8, 9) / 8
    np.savetxt("lsf.csv", np.c_[offsets, lopsided(offsets)], delimiter=",", header="nm,response")
    save("wave,flux", WAVE + (WAVE - 500) ** 2 / 10, FLUX)
    assert "too uneven for one line shape" in run("blur a.csv --psf lsf.csv -o b.csv").err
    save("shift (cm-1),flux", WAVE, FLUX)
    assert "in another unit" in run("blur a.csv --psf lsf.csv -o c.csv").err
    assert run("blur a.csv --psf lsf.csv --psf-sampling 1 -o c.csv").err == ""
    np.savetxt("bare.txt", np.c_[8 * offsets, lopsided(offsets)])
    assert "taken as samples" in run("blur a.csv --psf bare.txt -o d.csv").err


@pytest.mark.parametrize("form", ["rows", "arrays", "ascii", "counts"])
def test_a_fits_table_keeps_all_but_its_flux(run, form):
    fits = pytest.importorskip("astropy.io.fits")
    columns = {"WAVE": WAVE, "FLUX": FLUX, "ERR": FLUX / 9, "WDISP": FLUX / 7}
    if form == "arrays":
        columns = {name: np.stack([values] * 2) for name, values in columns.items()} | {"ORDER": [7, 8]}
    code = {"rows": "E", "arrays": "32D", "ascii": "F9.4", "counts": "D"}[form]
    codes = {"ORDER": "I"} | ({"FLUX": "J"} if form == "counts" else {})
    made = [fits.Column(name, codes.get(name, code), "adu", array=x) for name, x in columns.items()]
    hdu = (fits.TableHDU if form == "ascii" else fits.BinTableHDU).from_columns(made, name="SPECTRUM")
    hdu.header["TUCD2"] = "phot.flux"
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto("a.fits", checksum=True)
    done = run("blur a.fits --psf gaussian:1 -o b.fits")
    assert (done.err, "restored 'FLUX adu'" in done.out) == ("", True)
    before, (after, header) = fits.getdata("a.fits"), fits.getdata("b.fits", header=True, checksum=True)
    blurred = scipy.ndimage.convolve1d(before["FLUX"].astype(float), ts.psf.gaussian(1.0, ndim=1).numpy())
    for name in columns:
        np.testing.assert_allclose(after[name], blurred if name == "FLUX" else before[name], rtol=1e-6)
    assert (header["EXTNAME"], header["TUCD2"], header["TUNIT2"]) == ("SPECTRUM", "phot.flux", "adu")
    run("blur a.fits --psf gaussian:1 --part wdisp -o b.csv")
    np.testing.assert_allclose(
        ts.io.read_image("b.csv", part="FLUX adu").pixels.ravel(), before["FLUX"].ravel()
    )

"""Spectra in text, as instruments export them."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import torchstls as ts

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WAVE = 500 + np.arange(24) / 4
FLUX = np.random.default_rng(0).integers(100, 9999, 24)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(form="{},{}\n", wave=WAVE, flux=FLUX):
    return "".join(map(form.format, wave, flux))


def read(text, name="a.csv", **options):
    Path(name).write_bytes(text.encode())
    return ts.io.read_image(name, **options)


def doubled(picture, name):
    ts.io.write_image(name, 2 * picture.pixels, like=picture)
    return Path(name).read_bytes().decode()


@pytest.mark.parametrize(
    ("above", "form", "below"),
    [
        ("Exposure (ms),100\nAverages,5\n\nWavelength,Counts\n", "{},{}\n", "Checksum,77\n"),
        (">>> start <<<\n", "{:.3f}\t{}\r\n", ">>> end <<<\r\n\0\0\0\x1a"),
        ("Model\tM1\nLux\t7366.7\nNoise\t495.0\n", "{}nm\t{}\n", "CCT\t5200.0\nx\t0.3\n"),
        ("1\n20\n405 350 NORM\n1 0 0\n0.5\n#DATA\n", "{}\t{}  \n", ""),
        ("Note: " + "\0" * 200 + "\n", "  {}   {}\n", ""),
        ("24 1\n", "{} {}\n", "0 0\n"),
        ("0,1\n", "{},{}\n", ""),
        ("Wavelength,25\n", "{},{},\n", ""),
        ("#Mode=\tNoise\n", "{}\t{}\n", ""),
    ],
)
@pytest.mark.parametrize("suffix", [".txt", ".spc"])
def test_the_longest_run_is_the_spectrum_and_the_rest_is_kept(above, form, below, suffix):
    picture = read(above + rows(form) + below, f"a{suffix}")
    np.testing.assert_array_equal(picture.pixels, [[FLUX]])
    assert doubled(picture, f"b{suffix}") == above + rows(form, flux=2 * FLUX) + below


@pytest.mark.parametrize("form", ["{:.3f};{}\n", "{:.3f}\t{}\n", "{:.2f} {}\n"])
def test_decimal_commas(form):
    picture = read(rows(form).replace(".", ","))
    np.testing.assert_array_equal(picture.metadata.coordinates[0].values, WAVE)
    np.testing.assert_array_equal(picture.pixels, [[FLUX]])


def test_whole_numbers_in_steps_are_two_columns():
    np.testing.assert_array_equal(read(rows(wave=range(24))).pixels, [[FLUX]])


def test_thousands_among_whole_counts_are_not_guessed():
    with pytest.raises(ValueError, match="could be a fraction or thousands"):
        read(rows("{};{:,}\n", range(24)).replace(",", "."))


@pytest.mark.parametrize("gap", ["NA", "", "#N/A", "nan", "-", "-1.#IND"])
def test_a_gap_is_missing_and_stays_as_it_was(gap):
    def with_gaps(flux):
        return rows(flux=[gap, *flux[1:9], gap, *flux[10:]])

    picture = read(with_gaps(FLUX))
    assert np.flatnonzero(picture.missing).tolist() == [0, 9]
    assert doubled(picture, "b.csv") == with_gaps(2 * FLUX)


def test_a_repeated_wavelength_is_a_sample():
    np.testing.assert_array_equal(read(rows(wave=np.r_[WAVE[:12], WAVE[11:-1]][::-1])).pixels, [[FLUX]])


def test_a_slip_does_not_cut_the_spectrum_short():
    with pytest.raises(ValueError, match="line 9, column 2: 'over' is not a number"):
        read(rows(flux=[*FLUX[:8], "over", *FLUX[9:]]))
    with pytest.warns(UserWarning, match="lines 26 to 33 are another table"):
        read(rows() + "Second scan\n" + rows(wave=WAVE[:8]))


@pytest.mark.parametrize(
    ("heading", "restored"),
    [
        ("Wavelength,Unknown,Std 1,Kerr cell", [1, 2, 3]),
        ("Wavelength,Sigma dye,Noise sample,Std A", [1, 2, 3]),
        ("wave,mean 1,std 1,sky", [1, 3]),
        ("wave,flux,fluxerr,sigma_flux", [1]),
        ("wave,flux,Std. Dev.,flux SD (adu)", [1]),
        ("wave,flux,error,sky\nnm,adu", [1, 3]),
        ("wave,flux,error,sky\nnm,adu,adu,adu\n-,first,-,-\n-------", [1, 3]),
        ("wave,flux,error,sky\n\nnm,adu,adu,adu", [1, 3]),
        ("wave,flux,error,sky\nGain,1,2,1\nBins,1,1,1", [1, 3]),
        ("# wave,flux,error,sky\n# nm,adu,adu,adu", [1, 3]),
    ],
)
def test_errors_are_told_from_samples(heading, restored):
    assert read(f"{heading}\n" + rows("{0},{1},{1},{1}\n")).metadata.selection.chosen == restored


@pytest.mark.parametrize("heading", ["wave (nm) flux (adu) error", "wave (nm)   net flux   flux error"])
def test_headings_that_hold_spaces(heading):
    np.testing.assert_array_equal(read(f"{heading}\n" + rows("{0} {1} {1}\n")).pixels, [[FLUX]])


def across(numbers):
    return "\t".join(map(str, numbers)) + "\n"


MAPS = {
    "in blocks": lambda a, b: "Title = a\n" + rows(flux=a) + "\nTitle = b\n" + rows(flux=b),
    "end to end": lambda a, b: "#X,#Y,#Wave,#I\n" + rows("1,5,{},{}\n", flux=a) + rows("2,4,{},{}\n", flux=b),
    "in rows": lambda a, b: across(WAVE) + across(a) + across(b),
    "after places": lambda a, b: across(["", "", *WAVE]) + across([0, 1, *a]) + across([0, 2, *b]),
    "after a corner": lambda a, b: across(["time", *WAVE]) + across([0, *a]) + across([5, *b]),
    "after names": lambda a, b: across(["sample", *WAVE]) + across(["A", *a]) + across(["B", *b]),
    "under numbers": lambda a, b: "nm\t20\t25\n" + "".join(map(across, zip(WAVE, a, b, strict=True))),
}


@pytest.mark.parametrize("name", MAPS)
def test_maps(name):
    picture = read(MAPS[name](FLUX, FLUX[::-1]))
    np.testing.assert_array_equal(picture.pixels[:, 0], [FLUX, FLUX[::-1]])
    assert doubled(picture, "b.csv") == MAPS[name](2 * FLUX, 2 * FLUX[::-1])


def test_axes_settle_a_map_that_could_run_either_way():
    values = np.random.default_rng(0).integers(0, 99, (20, 24))
    text = across(["", *WAVE]) + "".join(across([5 * n, *row]) for n, row in enumerate(values))
    with pytest.raises(ValueError, match=r"could be wavelengths.*--axes QX"):
        read(text)
    for axes, expected in (("QX", values), ("XQ", values.T), ("YX", values)):
        np.testing.assert_array_equal(read(text, axes=axes).pixels.squeeze(), expected)


@pytest.mark.parametrize(
    ("old", "name", "new"),
    [
        (",", "b.tsv", "\t"),
        (" ", "b.tsv", "\t"),
        ("\t", "b.csv", ","),
        (";", "b.csv", ";"),
        ("\t", "b.dat", "\t"),
    ],
)
def test_the_suffix_gives_the_delimiter(old, name, new):
    picture = read(("wave,flux\n" + rows()).replace(",", old), "a.txt")
    assert doubled(picture, name) == ("wave,flux\n" + rows(flux=2 * FLUX)).replace(",", new)


@pytest.mark.parametrize("formula", ["=SUM(A1:A9)", "+A1", "-2+3", "@cmd", "-flux"])
def test_a_formula_stays_text(formula):
    picture = read(f'-----\nwave,"{formula}",note\n' + rows(f"{{}},{{}},{formula}\n", flux=-FLUX))
    expected = f'-----\nwave,"\'{formula}",note\n' + rows(f"{{}},{{}},'{formula}\n", flux=-2 * FLUX)
    assert doubled(picture, "b.csv") == expected
    assert doubled(ts.io.read_image("b.csv", part=formula), "c.csv").count("'") == 25


def test_memory_is_a_few_times_the_file_and_the_limit_comes_first():
    read(rows())
    np.savetxt("a.csv", np.c_[np.arange(8000) / 7, np.arange(8000) % 13], "%.6f", ",")
    size = Path("a.csv").stat().st_size
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="at least 102 pixels, over the limit of 100"):
            ts.io.read_image("a.csv", max_pixels=100)
        refused = tracemalloc.get_traced_memory()[1]
        ts.io.read_image("a.csv")
        assert (refused < 2 * size, tracemalloc.get_traced_memory()[1] < 8 * size) == (True, True)
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "shape", "last"),
    [
        ("CC-125_TAP_multipoint.txt", (4, 1015), 675062.3125),
        ("Witec_TrueMatch.txt", (2, 1024), 726),
        ("acetonitrile.csv", (1, 2048), 0.5),
        ("asd-e-irrad-sky.csv", (1, 2151), 0.788649642774352),
        ("flu1.txt", (1, 181), 45.256333),
        ("licor-li180-irrad.txt", (1, 401), 82.042412),
        ("psi-spectrapen-SP.csv", (12, 256), 2.833468e-2),
    ],
)
def test_shared_exports(data, name, shape, last):
    spectra = ts.io.read_image(data / "exports" / name).pixels[:, 0]
    assert (spectra.shape, spectra[-1, -1]) == (shape, last)

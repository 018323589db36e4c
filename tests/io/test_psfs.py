"""A PSF as people save it."""

import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import torchstls as ts

PSF = np.array([[0.0, 0.125, -0.5], [1.5, 12.0, 0.25]])
CLEAN = "0,0.125,-0.5\n1.5,12,0.25\n"


def read(tmp_path, content, encoding="utf-8"):
    (tmp_path / "psf.csv").write_bytes(content.encode(encoding))
    return ts.io.read_psf(tmp_path / "psf.csv").numpy()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        "0;0,125;-0,5\n1,5;12;0,25\n",
        "0 0,125 -0,5\n1,5 12 0,25\n",
        "0\t0.125\t-0.5\t\n1.5\t12\t0.25\t\n",
        '"0","0,125","−0,5"\n"1,5","12","0,25"\n',
        "   0.0000000e+00   1.2500000e-01  -5.0000000e-01\n"
        "   1.5000000e+00   1.2000000e+01   2.5000000e-01\n",
        "0, .125, -.5\n1.5, 12., 2.5E-1",
        "0 0.125 -0.5;\n1.5 12 0.25;\n",
        "sep=;\nPSF; bead 3;\n;;\n0;0,125;-0,5\n\n1,5;12;0,25\n;;\n",
        "Measured 3 May 2024, 40x\n\n" + CLEAN,
        "# NumPy's header\n% and MATLAB's\n" + CLEAN,
        "X0,X1,X2\n" + CLEAN,
        "0,1,2\n" + CLEAN,
        ",0,1,2\n0,0,0.125,-0.5\n1,1.5,12,0.25\n",
        " \tX0\tX1\tX2\n1\t0\t0.125\t-0.5\n2\t1.5\t12\t0.25\n",
        '"","V1","V2","V3"\n"1",0,0.125,-0.5\n"2",1.5,12,0.25\n',
        ",,,\n,0,0.125,-0.5,\n,1.5,12,0.25,\n",
    ],
)
def test_text_layouts(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path, content), PSF)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_text_encodings(tmp_path, encoding):
    np.testing.assert_array_equal(read(tmp_path, "Größe in µm\n" + CLEAN, encoding), PSF)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1,2,3\n4,5,6\n7,8,9", [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
        ("1", [[1]]),
        ("0.25\n0.5\n", [[0.25], [0.5]]),
        ("1.250 2\n", [[1.25, 2]]),
        ("1.234,5;2\n", [[1234.5, 2]]),
        ('"1,234",2.5\n', [[1234, 2.5]]),
    ],
)
def test_text_numbers(tmp_path, content, expected):
    assert read(tmp_path, content).tolist() == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("0,25\n0,5\n0,25\n", "line 1: '0,25' could be two numbers"),
        ("1;1.234;2\n", "line 1: '1.234' could be a fraction or thousands"),
        ("1\t2\n3\t1,234\n", "line 2: '1,234' could be a fraction or thousands"),
        ("12\t1.250\n", "line 1: '1.250' could be a fraction or thousands"),
        ("#DIV/0!,2,3\n4,5,6\n", "line 1, column 1: '#DIV/0!' is not a number"),
        ("1,2,3\n4,5,#N/A\n", "line 2, column 3"),
        ("0.5;1\n0,5;1\n", "either decimal points or commas"),
        ("1,2,3\n4,5\n", "line 2 has 2 numbers"),
        ("1,,3\n4,5,6\n", "line 1, column 2: the cell is empty"),
        ("O.1,2,3\n4,5,6\n", "line 1, column 1: 'O.1' is not a number"),
        ("0,1,2\n1,2,1\n2,4,2\n1,2,1\n", "may number the columns"),
        ("(1)\t0.2\n0\t0.5\n1\t0.2\n", "line 1, column 1"),
        ("0.2\nO.5\n0.2\n", "another table"),
        ("1,nan,3\n", "NaN"),
        ("0 0 0\n", "all zero"),
        ("only words\n", "no matrix"),
        ("\n\n", "no matrix"),
        ("", "empty"),
    ],
)
def test_text_that_is_refused(tmp_path, content, cause):
    with pytest.raises(ValueError, match=f"psf.csv: .*{cause}"):
        read(tmp_path, content)


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_matlab(tmp_path, options):
    scipy.io.savemat(tmp_path / "a.mat", {"sigma": 2.0, "kernel": PSF, "note": "bead"}, **options)
    np.testing.assert_array_equal(ts.io.read_psf(tmp_path / "a.mat"), PSF)


def test_matlab_planes_come_last(tmp_path):
    volume = np.arange(60.0).reshape(3, 4, 5)
    scipy.io.savemat(tmp_path / "a.mat", {"PSF": volume, "image": np.eye(9)})
    np.testing.assert_array_equal(ts.io.read_psf(tmp_path / "a.mat"), volume.transpose(2, 0, 1))


def test_matlab_hdf5_and_ascii(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file.create_dataset("k", data=PSF.T).attrs["MATLAB_class"] = np.bytes_("double")
    with open(tmp_path / "a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    np.savetxt(tmp_path / "b.mat", PSF)
    for name in ("a.mat", "b.mat"):
        np.testing.assert_array_equal(ts.io.read_psf(tmp_path / name), PSF)


def test_several_arrays_need_a_choice(tmp_path):
    np.savez(tmp_path / "a.npz", first=np.eye(3), second=PSF)
    with pytest.raises(ValueError, match=r"several arrays \(first, second\)"):
        ts.io.read_psf(tmp_path / "a.npz")
    np.testing.assert_array_equal(ts.io.read_psf(tmp_path / "a.npz", part="second"), PSF)


def test_images_as_psfs(tmp_path):
    grey = np.arange(20, dtype=np.uint8).reshape(4, 5)
    Image.fromarray(grey).convert("RGBA").save(tmp_path / "a.png")
    np.testing.assert_array_equal(ts.io.read_psf(tmp_path / "a.png"), grey)
    tifffile.imwrite(tmp_path / "a.tif", np.ones((7, 2, 4, 5), "u2"), imagej=True, metadata={"axes": "ZCYX"})
    assert ts.io.read_psf(tmp_path / "a.tif").shape == (2, 7, 4, 5)
    for shape in [(5,), (1, 5), (5, 1), (3, 5, 5), (9, 5, 5), (7, 3, 3)]:
        np.save(tmp_path / "a.npy", np.ones(shape))
        assert ts.io.read_psf(tmp_path / "a.npy").shape == shape


BELL = "1,2,1\n3,9,4\n1,2,2\n"


@pytest.mark.parametrize(
    "content",
    [
        "-1,0,1\n" + BELL,
        "100,200,300\n" + BELL,
        "-0.5,1,2,1\n0,3,9,4\n0.5,1,2,2\n",
        *(f"{corner},-0.5,0,0.5\n-0.5,1,2,1\n0,3,9,4\n0.5,1,2,2\n" for corner in ("", "y\\x", "0", "nan")),
    ],
)
def test_coordinates_beside_the_taps(tmp_path, content):
    assert read(tmp_path, content).tolist() == [[1, 2, 1], [3, 9, 4], [1, 2, 2]]


def test_a_profile_with_its_wavelengths(tmp_path):
    rows = "".join(f"{500 + n / 3:.2f}\t{tap}\n" for n, tap in enumerate([1, 400, 900, 300, 2]))
    assert read(tmp_path, "nm\tcounts\n" + rows).ravel().tolist() == [1, 400, 900, 300, 2]
    turned = "".join("\t".join(row.split()[::-1]) + "\n" for row in rows.splitlines())
    assert read(tmp_path, turned).ravel().tolist() == [1, 400, 900, 300, 2]
    with pytest.raises(ValueError, match="not evenly spaced"):
        read(tmp_path, rows.replace("501.33", "503.00"))


@pytest.mark.parametrize(
    "content",
    [
        "".join(f"{x} {y} 0.{x + y + 1}\n" for x in range(3) for y in range(4)),
        "X,Y,Value\n4,4,9\n4,5,2\n5,4,2\n3,4,1\n",
    ],
)
def test_a_list_of_places_is_refused(tmp_path, content):
    with pytest.raises(ValueError, match="lists coordinates"):
        read(tmp_path, content)


def test_a_square_psf_keeps_an_edge_that_goes_in_equal_steps(tmp_path):
    with pytest.warns(UserWarning, match="first row goes in equal steps"):
        assert read(tmp_path, "0.1,0.2,0.3\n0.05,0.15,0.05\n0,0.1,0.04\n").shape == (3, 3)


@pytest.mark.parametrize("rows", [2, 3])
def test_a_trail_that_fades_is_no_coordinate(tmp_path, rows):
    taps = np.zeros((rows, 25))
    taps[rows - 2] = np.exp(-np.arange(25) / 5)
    np.save(tmp_path / "a.npy", taps)
    np.testing.assert_array_equal(ts.io.read_psf(tmp_path / "a.npy"), taps)


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.npz", np.savez), ("a.txt", np.savetxt)])
def test_offsets_beside_a_profile_are_dropped_in_any_format(tmp_path, name, save):
    offsets = np.arange(-12.0, 13)
    save(tmp_path / name, np.c_[offsets, np.exp(-(offsets**2) / 9)])
    np.testing.assert_allclose(ts.io.read_psf(tmp_path / name), np.exp(-(offsets[:, None] ** 2) / 9))


def test_zeros_that_are_marked_as_no_data_are_taps(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.eye(5, dtype="f4"), extratags=[(42113, "s", 0, "0", True)])
    np.testing.assert_array_equal(ts.io.read_psf(tmp_path / "a.tif"), np.eye(5))

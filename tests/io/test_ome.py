"""OME-TIFF in one file and in several, and what it says of the microscope."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import torchstls as ts
from torchstls.cli import main

SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def image(name, files, sizes="", settings="", channel=""):
    """An image with one plane of depth in each of `files`."""
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="{files[:z].count(file)}">'
        f'<UUID FileName="{file}.ome.tif">urn:uuid:{file}</UUID></TiffData>'
        for z, file in enumerate(files)
    )
    return (
        f'<Image ID="Image:{name}" Name="{name}">{settings}<Pixels DimensionOrder="XYZCT" Type="uint16" '
        f'SizeX="9" SizeY="8" SizeZ="{len(files)}" SizeC="1" SizeT="1" {sizes}>'
        f'<Channel SamplesPerPixel="1" {channel}/>{planes}</Pixels></Image>'
    )


def described(body, uuid=None):
    return f'<OME xmlns="{SCHEMA}"' + (f' UUID="urn:uuid:{uuid}"' if uuid else "") + f">{body}</OME>"


def save(file, levels, body, identified=True):
    planes = np.multiply.outer(levels, np.ones((8, 9))).astype("u2")
    xml = described(body, file if identified else None)
    tifffile.imwrite(f"{file}.ome.tif", planes, description=xml, metadata=None, photometric="minisblack")


def levels(path, **options):
    return ts.io.read_image(path, **options).pixels[..., 0, 0].ravel().tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("identified", [True, False])
def test_each_position_is_its_own_file(identified):
    body = "".join(image(name, name * 2, f'PhysicalSizeX="{n + 1}"') for n, name in enumerate("abc"))
    for n, name in enumerate("abc"):
        save(name, [10 * n, 10 * n + 1], body, identified)
    Path("a.ome.tif").unlink()  # The others keep their numbers.
    assert levels("c.ome.tif") == levels("b.ome.tif", part=2) == levels("b.ome.tif", part="c") == [20, 21]
    with pytest.raises(ValueError, match=r"planes are in a\.ome\.tif"):
        levels("b.ome.tif", part=0)
    picture = ts.io.read_image("c.ome.tif")
    ts.io.write_image("out.ome.tif", picture.pixels, like=picture)
    assert (levels("out.ome.tif"), ts.io.read_image("out.ome.tif").spacing) == ([20, 21], {"X": (3, "um")})


def test_a_copy_under_another_name_is_read_from_itself():
    save("a", [1, 2], image("a", "aa"), identified=False)
    Path("a.ome.tif").rename("edited.ome.tif")
    assert ts.io.read_image("edited.ome.tif").axes == "CZYX"
    save("a", [8, 9], image("a", "aa"), identified=False)
    assert levels("edited.ome.tif") == [1, 2]


def test_a_file_that_cannot_be_placed_is_refused():
    for name in "ab":
        save(name, [1], image("stack", "ab"), identified=False)
    Path("b.ome.tif").rename("other.ome.tif")
    with pytest.raises(ValueError, match="renamed"):
        levels("other.ome.tif")
    save("c", [7], image("stranger", "c"))
    Path("c.ome.tif").rename("b.ome.tif")
    with pytest.raises(ValueError, match="now another file"):
        levels("a.ome.tif")


def test_a_companion_file_gives_the_axes():
    Path("set.companion.ome").write_text(described(image("stack", "ab"), "set"))
    for n, name in enumerate("ab"):
        save(name, [n + 1], '<BinaryOnly MetadataFile="set.companion.ome" UUID="urn:uuid:set"/>')
    assert levels("b.ome.tif") == [1, 2]
    Path("set.companion.ome").unlink()
    with pytest.raises(ValueError, match=r"set\.companion\.ome; put that file beside it"):
        levels("b.ome.tif")


def test_no_file_of_a_data_set_is_replaced_and_its_image_is_done_once(capsys):
    for n, name in enumerate("abc"):
        save(name, [n + 1], image("stack", "ab") + image("elsewhere", "c"))
    np.save("other.npy", np.ones((2, 30, 30)))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for line in (
        "a.ome.tif --psf disk:1 -o b",
        "a.ome.tif --psf disk:1 -o c",
        "other.npy --psf a.ome.tif -o b",
    ):
        assert main(f"blur {line}.ome.tif --overwrite".split()) == 1
        assert "would replace the input" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
    assert main(["blur", "*.tif", "--psf", "disk:1", "-o", "out/"]) == 0
    assert {path.name: levels(path) for path in Path("out").iterdir()} == {
        "a.ome.tif": [1, 2],
        "c.ome.tif": [3],
    }


@pytest.mark.parametrize(("stated", "index"), [('RefractiveIndex="1.406"', 1.406), ("", 1.518)])
def test_pixel_size_and_optics(stated, index):
    lenses = '<Objective ID="low" LensNA="0.3"/><Objective ID="high" LensNA="1.4" Immersion="Oil"/>'
    sizes = 'PhysicalSizeX="65" PhysicalSizeXUnit="nm" PhysicalSizeY="0.065" PhysicalSizeZ="0.25"'
    settings = f'<ObjectiveSettings ID="high" {stated}/>'
    save(
        "a",
        [1, 2],
        f"<Instrument>{lenses}</Instrument>" + image("a", "aa", sizes, settings, 'EmissionWavelength="520"'),
    )
    picture = ts.io.read_image("a.ome.tif")
    assert picture.spacing == {"X": (0.065, "um"), "Y": (0.065, "um"), "Z": (0.25, "um")}
    assert picture.optics.emission_wavelengths == (0.52,)
    assert (picture.optics.numerical_aperture, picture.optics.immersion_index) == (1.4, index)


@pytest.mark.parametrize(("shape", "axes"), [((2, 5, 3, 8, 9), "TZCYX"), ((8, 9, 3), "YXS"), ((8, 9), "YX")])
def test_an_ome_name_makes_an_ome_file(shape, axes):
    array = np.random.default_rng(0).integers(0, 255, shape, np.uint8)
    notes = {"axes": axes, "unit": "nm", "spacing": 300}
    tifffile.imwrite("a.tif", array, imagej=True, resolution=(0.01, 0.01), metadata=notes)
    before = ts.io.read_image("a.tif")
    ts.io.write_image("b.OME.tiff", before.pixels, like=before, dtype="float32")
    after = ts.io.read_image("b.OME.tiff")
    with tifffile.TiffFile("b.OME.tiff") as file:
        assert (file.series[0].kind, file.is_imagej) == ("ome", False)
    np.testing.assert_array_equal(after.pixels, before.pixels)
    assert (after.axes, after.spacing) == (before.axes, before.spacing)
    assert after.spacing["X"] == (0.1, "um")


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
@pytest.mark.parametrize("kind", [{"imagej": True}, {"ome": True}, {}])
def test_a_plane_saved_with_the_description_of_its_stack(kind, compression):
    stack = np.arange(5 * 8 * 9, dtype="u2").reshape(5, 8, 9)
    tifffile.imwrite("stack.tif", stack, metadata={"axes": "ZYX"}, **kind)
    with Image.open("stack.tif") as first:
        first.save("plane.tif", compression=compression, description=first.tag_v2[270])
    picture = ts.io.read_image("plane.tif")
    ts.io.write_image("out.tif", picture.pixels, like=picture)
    np.testing.assert_array_equal(ts.io.read_image("out.tif").pixels, stack[:1])
    assert tifffile.imread("out.tif").shape == (8, 9)

"""PSFs on other pixels, from the optics, and from the image itself."""

from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import tifffile
import torch

import torchstls as ts

STACK = np.random.default_rng(0).uniform(100, 200, (2, 9, 20, 24)).astype("f4")
OPTICS = {"na": 1.2, "index": 1.33}


def save(name, array, axes, pixel=0.1, step=0.3, unit="um"):
    notes = {"axes": axes, "unit": unit, "spacing": step}
    tifffile.imwrite(name, np.asarray(array), imagej=True, resolution=(1 / pixel,) * 2, metadata=notes)


def save_with_optics(name):
    channels = "".join(f'<Channel ID="Channel:{n}" EmissionWavelength="{n}"/>' for n in (460, 620))
    xml = (
        '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.2"/></Instrument>'
        '<Image ID="Image:0"><InstrumentRef ID="Instrument:0"/>'
        '<ObjectiveSettings ID="Objective:0" RefractiveIndex="1.33"/>'
        '<Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="float" SizeX="24" SizeY="20" SizeZ="9" SizeC="2" '
        f'SizeT="1" PhysicalSizeX="0.1" PhysicalSizeY="0.1" PhysicalSizeZ="0.3">{channels}<TiffData/>'
        "</Pixels></Image></OME>"
    )
    tifffile.imwrite(name, STACK, description=xml, metadata=None, photometric="minisblack")


def test_stated_pixel_sizes_resample_each_psf_file(run, passed):
    fine, same = ts.psf.gaussian((3, 2, 2), (19, 13, 13)), ts.psf.gaussian(1.0, 7, ndim=3)
    save("a.tif", STACK.swapaxes(0, 1), "ZCYX")
    save("fine.tif", fine, "ZYX", 50, 100, "nm")
    save("same.tif", same, "ZYX", 0.1002)
    assert (
        "as the files state (--psf-sampling 3,2,2)"
        in run("restore a.tif --psf fine.tif same.tif -o b.tif").out
    )
    torch.testing.assert_close(passed[0]["psf"], torch.stack([ts.psf.resample(fine, (3, 2, 2)), same]))
    assert (
        "(--psf-sampling 2), PSF in focus at plane 10"
        in run("restore a.tif --psf fine.tif --ndim 2 -o c.tif").out
    )
    Path("a.toml").write_text("psf_sampling = [3, 2, 2]")
    run("restore a.tif --psf fine.tif --config a.toml -o d.tif")
    torch.testing.assert_close(passed[2]["psf"], passed[0]["psf"][0])
    assert "one number or 3" in run("restore a.tif --psf fine.tif --psf-sampling 2,2 -o e.tif").err


def test_an_unlikely_pixel_size_is_refused(run, passed):
    save("a.tif", STACK[0, 0], "YX")
    save("k.tif", ts.psf.gaussian(1.0), "YX", 1 / 72, unit="inch")
    assert "such as --psf-sampling 1" in run("restore a.tif --psf k.tif -o b.tif").err
    assert run("restore a.tif --psf k.tif -o b.tif --psf-sampling 1").status == 0
    torch.testing.assert_close(passed[0]["psf"], ts.psf.gaussian(1.0))


def test_an_oversampled_fits_psf(run, passed):
    fits = pytest.importorskip("astropy.io.fits")
    fits.writeto("k.fits", ts.psf.gaussian(4.0).numpy(), fits.Header({"OVERSAMP": 4}))
    np.save("a.npy", STACK[0, 0])
    assert "--psf-sampling 4)" in run("restore a.npy --psf k.fits -o b.npy").out
    torch.testing.assert_close(passed[0]["psf"], ts.psf.resample(ts.psf.gaussian(4.0), 4))


@pytest.mark.parametrize("model", ["widefield", "confocal"])
def test_optics_come_from_the_file_and_can_be_typed_back(run, passed, model):
    save_with_optics("a.ome.tif")
    said = run(f"restore a.ome.tif --psf {model} -o b.tif").out
    size = passed[0]["psf"].shape[1:]
    assert all(k % 2 and k <= n for k, n in zip(size, STACK.shape[1:], strict=True))
    for taps, wavelength in zip(passed[0]["psf"], (460, 620), strict=True):
        torch.testing.assert_close(
            taps, getattr(ts.psf, model)(size, (300, 100, 100), wavelength=wavelength, **OPTICS)
        )
    np.save("bare.npy", STACK)
    Path("a.toml").write_text(f'psf = "{said[said.index(model) :].split()[0]}"\naxes = "CZYX"')
    run("restore bare.npy --config a.toml -o b.npy")
    torch.testing.assert_close(passed[1]["psf"], passed[0]["psf"])


def test_airy_patterns(run, passed):
    np.save("a.npy", STACK[0, 0])
    for n, text in enumerate(
        ["2", "na=0.5,wavelength=500,pixel=0.25", "diameter=2,wavelength=970,scale=0.05"]
    ):
        assert run(f"restore a.npy --psf airy:{text} -o {n}.npy").status == 0
        torch.testing.assert_close(
            passed[n]["psf"], ts.psf.airy(2.0, passed[n]["psf"].shape), atol=2e-4, rtol=0
        )


@pytest.mark.parametrize(
    ("text", "advice", "followed"),
    [
        (
            "widefield:na=1.2",
            "widefield:na=1.2,wavelength=WAVELENGTH,index=INDEX with",
            "widefield:na=1.2,wavelength=500,index=1.33",
        ),
        ("widefield:wavelength=0.5", "wavelength in nm", "widefield:na=0.5,wavelength=500,index=1"),
        ("confocal:1.2,500", "takes na=, wavelength=", "confocal:na=1.2,wavelength=500,index=1.33,pinhole=0"),
        (
            "widefield:na=1.4,wavelength=500,index=1",
            "na=1.4,index=1.518",
            "widefield:na=1.4,wavelength=500,index=1.518",
        ),
        ("airy:na=1,wavelength=460/520", "1 channel(s); give one wavelength", "airy:na=1,wavelength=460"),
        ("stars --psf-sampling 2", "leave out --psf-sampling", "gaussian:2 --psf-sampling 2"),
        ("stars", "(this was --psf stars:19,23); or give", "gaussian:1.5"),
    ],
)
def test_errors_say_what_to_type(run, passed, text, advice, followed):
    save("a.tif", STACK[0], "ZYX")
    assert advice in run(f"restore a.tif -o b.tif --psf {text}").err
    assert run(f"restore a.tif -o b.tif --psf {followed}").status == 0


def field(sigma, shape=(128, 128)):
    sky = np.zeros(shape, "f4")
    sky[(*[shape[0] // 2] * (len(shape) - 2), slice(24, None, 40), slice(24, None, 40))] = 1e5
    return np.random.default_rng(0).normal(100 + scipy.ndimage.gaussian_filter(sky, sigma), 1).astype("f4")


def test_each_file_has_the_psf_of_its_own_stars(run, passed):
    Path("in").mkdir()
    for n, sigma in enumerate((1.2, 3.0)):
        np.save(f"in/{n}.npy", field(sigma))
    assert "from its stars" in run("restore in --psf stars -o out").out
    for call, sigma, side in zip(passed, (1.2, 3.0), (25, 35), strict=True):
        assert call["psf_noise"] == 0
        torch.testing.assert_close(call["psf"], ts.psf.gaussian(sigma, side), atol=5e-4, rtol=0)


def test_beads_give_a_volume(run, passed):
    np.save("a.npy", field(1.2, (15, 88, 88)))
    assert run("restore a.npy --psf beads:11,13,13 --psf-noise 1e-5 -o b.npy").status == 0
    assert (passed[0]["ndim"], passed[0]["psf_noise"]) == (3, 1e-5)
    torch.testing.assert_close(
        passed[0]["psf"], ts.psf.gaussian(1.2, (11, 13, 13), ndim=3), atol=5e-4, rtol=0
    )


def test_with_no_psf_it_is_found_and_can_be_saved(run, sharp):
    done = run("restore photo.png -o out.png --save-psf found.npy --figure f.png --effort fast")
    assert "found" in done.out.partition("PSF of ")[2]
    found = np.load("found.npy")
    places = np.arange(len(found)) - len(found) // 2
    assert found.sum(1) @ places**2 == pytest.approx(1.5**2, rel=0.4)
    assert "give one with --psf" in run("restore photo.png -o b.png --psf-sampling 2").err


@pytest.mark.parametrize(("shape", "option"), [((2, 3), ""), ((6,), "2,3"), ((2, 3), "2x3")])
def test_a_file_holds_a_grid_row_by_row(run, passed, sharp, shape, option):
    grid = ts.psf.gaussian(torch.linspace(1, 2, 6).view(2, 3), 7)
    np.save("grid.npy", grid.view(*shape, 7, 7))
    assert run(f"restore photo.png --psf grid.npy -o b.png --save-psf p.npy --psf-grid {option}").status == 0
    assert passed[0]["psf_grid"]
    torch.testing.assert_close(passed[0]["psf"], grid)
    assert np.load("p.npy") == pytest.approx(grid.flatten(0, 1).numpy())
    assert (
        "needs 4 PSFs, but there are 6" in run("restore photo.png --psf grid.npy -o c.png --psf-grid 2,2").err
    )


def test_a_grid_given_as_one_psf_names_its_flag(run, sharp):
    np.save("grid.npy", ts.psf.gaussian(torch.linspace(1, 2, 6).view(2, 3), 7))
    assert "give --psf-grid" in run("restore photo.png --psf grid.npy -o b.png").err


def test_stars_give_a_grid_that_a_calibration_keeps(run):
    np.save("a.npy", np.hstack([field(1.2), field(1.8)]))
    assert run("restore a.npy --psf stars:15 --psf-grid 1,2 -o b.npy --save-calibration c.npz").status == 0
    torch.testing.assert_close(
        ts.Calibration.load("c.npz").psf.squeeze(),
        ts.psf.gaussian(torch.tensor([1.2, 1.8]), 15),
        atol=2e-3,
        rtol=0,
    )
    assert run("restore a.npy --calibration c.npz -o d.npy --save-psf p.npy").status == 0
    assert np.load("d.npy") == pytest.approx(np.load("b.npy"))


def test_a_grid_for_each_colour_is_read_back_and_files_need_its_sides(run, passed):
    grid = ts.psf.gaussian(torch.linspace(1, 2, 12).view(2, 2, 3), 7)
    np.save("a.npy", np.ones((3, 20, 20), "f4"))
    np.save("grid.npy", grid)
    assert run("restore a.npy --psf grid.npy -o b.npy --save-psf p.tif --psf-grid").status == 0
    assert run("restore a.npy --psf p.tif -o c.npy --psf-grid 2,2").status == 0
    torch.testing.assert_close([call["psf"] for call in passed], [grid, grid])
    assert "a grid of 2,2" in run("restore a.npy --psf grid.npy -o d.npy --psf-grid 1,4").err
    assert "say how many" in run("restore a.npy --psf p.tif grid.npy -o d.npy --psf-grid").err

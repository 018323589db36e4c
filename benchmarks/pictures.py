"""The gallery, before and after the command line: `python -m benchmarks.pictures [NAME ...]`."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import skimage
import tifffile
from astropy.io import fits
from matplotlib.figure import Figure

from benchmarks import fields, photographs, scenes
from torchstls.cli import main

DOCS = Path(__file__).parents[1] / "docs"


def restore(source, psf, output, *options):
    given = [] if psf is None else ["--psf", psf]
    if main(["restore", str(source), *given, *options, "--dtype", "float32", "-o", str(output)]):
        raise SystemExit(1)


def real(name, part, psf=None, *options):
    """A maker for one of scikit-image's files, which is restored whole and shown in part."""

    def maker(folder):
        source = Path(skimage.data_dir, name)
        restore(source, psf, folder / "sharp.tif", *options)
        before, after = (skimage.io.imread(path)[part] / 255 for path in (source, folder / "sharp.tif"))
        return [before, after.clip(0, 1)], (before.min(), after.clip(0, 1).max()), "gray"

    return maker


def photograph(folder):
    """With no PSF."""
    (shot,) = photographs.suite("jpeg", [scenes.photograph("astronaut")[:, :340, 60:400]], seed=3)
    np.save(folder / "photo.npy", shot.data)
    restore(folder / "photo.npy", None, folder / "sharp.npy")
    return (
        [np.moveaxis(x, 0, -1).clip(0, 1) for x in (shot.data, np.load(folder / "sharp.npy"))],
        (0, 1),
        None,
    )


def night(folder):
    """In linear light, shown with a gamma of 2.2."""
    (shot,) = photographs.suite(
        "night", [scenes.photograph("rocket")[:, 80:420, 150:490].astype(float) ** 0.7], seed=2
    )
    for name, array in (("night", shot.data), ("psf", shot.psf)):
        np.save(folder / f"{name}.npy", array)
    restore(folder / "night.npy", str(folder / "psf.npy"), folder / "sharp.npy")
    images = shot.data, np.load(folder / "sharp.npy")
    return [np.moveaxis(x, 0, -1).clip(0, 1) ** (1 / 2.2) for x in images], (0, 1), None


def spectrum(folder):
    field = fields.spectrum(np.random.default_rng(4), 1e5, absorbed=True)
    for name, array in (("lines", field.data), ("psf", field.psf)):
        np.save(folder / f"{name}.npy", array)
    restore(folder / "lines.npy", str(folder / "psf.npy"), folder / "sharp.npy")
    return (
        [np.stack([field.sharp, x])[:, 300:800] for x in (field.data, np.load(folder / "sharp.npy"))],
        None,
        None,
    )


def astronomy(folder):
    """On one asinh scale, which starts three deviations below the sky so that a dark ring would show."""
    field = fields.stars(np.random.default_rng(2), 260, nebula=4.0, size=266)
    fits.writeto(folder / "field.fits", field.data)
    restore(folder / "field.fits", "stars", folder / "sharp.fits")
    noise = 1.4826 * np.median(np.abs(np.diff(field.data))) / 2**0.5
    images = field.data, fits.getdata(folder / "sharp.fits", memmap=False)
    return [np.arcsinh((x - field.sky) / (3 * noise)) for x in images], np.arcsinh([-1, 60]), "gray"


def microscopy(folder):
    """Maxima along z, above maxima along y with the planes at their true distance. Each has its own white."""
    field = fields.stack(np.random.default_rng(2), 600, shape=(40, 120, 120))
    for name, volume in (("cells.tif", field.data), ("bead.tif", field.psf)):
        notes = {"axes": "ZYX", "unit": "um", "spacing": 0.3}
        tifffile.imwrite(folder / name, volume, imagej=True, resolution=(10, 10), metadata=notes)
    restore(folder / "cells.tif", str(folder / "bead.tif"), folder / "sharp.tif")
    views = []
    for volume in (field.data, tifffile.imread(folder / "sharp.tif")):
        light = (volume - field.sky) / np.percentile(volume.max(0) - field.sky, 99.7)
        gap = np.full((2, light.shape[-1]), np.nan)
        views.append(np.vstack([light.max(0), gap, light.max(1).repeat(3, 0)]).clip(0) ** 0.7)
    return views, (0, 1), "magma"


def draw(name, images, limits, colours):
    height, width = images[0].shape[:2] if limits is not None else (2, 3)
    figure = Figure(figsize=(6.4, 3.1 * height / width + 0.35), layout="constrained")
    for axes, image, title in zip(figure.subplots(1, 2), images, ("Input", "Result"), strict=True):
        if limits is not None:
            axes.imshow(image, cmap=colours, vmin=limits[0], vmax=limits[1], interpolation="nearest")
        else:  # Over the truth, in grey.
            axes.fill_between(range(image.shape[1]), image[0], color="0.8", linewidth=0)
            axes.plot(image[1], color="k", linewidth=0.8)
        axes.set_title(title, loc="left", fontsize=10)
        axes.set_axis_off()
    figure.savefig(DOCS / f"{name}.jpg", dpi=130, pil_kwargs={"quality": 75})


if __name__ == "__main__":
    makers = {
        "clock": real("clock_motion.png", np.s_[50:250, 80:340], "motion:37", "--linear", "--effort", "best"),
        "hubble": real("hubble_deep_field.jpg", np.s_[440:620, 600:800]),
    }
    makers |= {maker.__name__: maker for maker in (photograph, night, astronomy, microscopy, spectrum)}
    for name in sys.argv[1:] or makers:
        with tempfile.TemporaryDirectory() as folder:
            draw(name, *makers[name](Path(folder)))

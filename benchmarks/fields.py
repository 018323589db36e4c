"""Simulated stars, spectra and stacks, as their instruments record them. Each gives a `Field`."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

import torchstls as ts


class Field(NamedTuple):
    data: np.ndarray
    psf: np.ndarray
    sharp: np.ndarray
    sky: float
    """What the data read where there is no source."""


def observe(rng, scene, psf, sky, gain=1.0, offset=0.0, read=2.0):
    """A scene in photons, on a sky, through a camera that sees only the inside of it."""
    inside = tuple(slice(k // 2, n - k // 2) for n, k in zip(scene.shape, psf.shape, strict=True))
    counts = rng.poisson(signal.fftconvolve(scene, psf, "valid").clip(0) + sky)
    data = offset + gain * (counts + rng.normal(0, read, counts.shape))
    return Field(
        data.astype("f4"), psf.astype("f4"), offset + gain * (scene[inside] + sky), offset + gain * sky
    )


def stars(rng, count, nebula=0.0, sky=60.0, size=224, subtracted=False):
    """Stars with a power law of fluxes, and a nebula of this brightness in units of the sky's noise."""
    fine, flux = np.zeros((2 * size,) * 2), 30 * sky**0.5 * (1 + rng.pareto(0.7, count)).clip(max=5e3)
    np.add.at(fine, tuple(rng.integers(2 * size, size=(2, count))), flux)
    points = ndimage.gaussian_filter(fine, 0.9).reshape(size, 2, size, 2).sum((1, 3))
    waves = np.hypot(*np.meshgrid(*[np.fft.fftfreq(size)] * 2)) + 1 / size
    cloud = np.fft.ifft2(np.fft.fft2(rng.normal(size=(size, size))) * waves**-2.0).real
    psf = ts.psf.moffat(rng.uniform(2.4, 4.5), rng.uniform(2.5, 4), 27).double().numpy()
    scene = points + nebula * sky**0.5 * (cloud / cloud.std()).clip(0) ** 2
    return observe(rng, scene, psf, sky, 1.5, -1.5 * sky * subtracted)


def spectrum(rng, light, absorbed=False, length=1800):
    """Lines of several widths, above or below a curved continuum."""
    x = np.arange(length)
    profiles = np.exp(-(((x - rng.uniform(0, length, (32, 1))) / rng.uniform(1.5, 6, (32, 1))) ** 2) / 2)
    lines = (
        np.exp(-rng.exponential(0.5, 32) @ profiles)
        if absorbed
        else 1 + rng.lognormal(1.6, 1.3, 32) @ profiles
    )
    psf = ts.psf.gaussian(rng.uniform(3, 6), 45, ndim=1).double().numpy()
    return observe(rng, light * (1 + 0.3 * np.sin(x / 700)) * lines, psf, 0.0, read=0.0)


def stack(rng, peak, solid=False, shape=(36, 88, 88)):
    """Fluorescent threads, or textured cells, and spots, in a widefield microscope."""
    scene, shape = np.zeros(shape), np.array(shape)
    for _ in range(0 if solid else 14):
        turns = ndimage.gaussian_filter1d(rng.normal(size=(300, 3)), 25, axis=0) * [0.3, 1, 1]
        path = rng.uniform(0, shape) + np.cumsum(0.4 * turns / np.linalg.norm(turns, axis=1)[:, None], 0)
        np.add.at(scene, tuple(path.astype(int).T % shape[:, None]), 1)
    for _ in range(4 * solid):
        away = (np.moveaxis(np.indices(shape), 0, -1) - rng.uniform(0.3, 0.7, 3) * shape) / [4, 11, 14]
        texture = np.exp(4 * ndimage.gaussian_filter(rng.normal(size=shape), (0.7, 1.5, 1.5)))
        scene = np.where(np.linalg.norm(away, axis=-1) < 1, 0.4 * texture, scene)
    scene[tuple(rng.integers(0, shape, (30, 3)).T)] += 6
    scene = ndimage.gaussian_filter(scene, rng.uniform(0.7, 1.1) * np.array([0.6, 1, 1]))
    optics = {"na": rng.uniform(1.0, 1.3), "wavelength": 0.55, "index": 1.4}
    psf = ts.psf.widefield((17, 25, 25), (0.3, 0.1, 0.1), **optics).double().numpy()
    return observe(rng, scene * peak / signal.fftconvolve(scene, psf, "valid").max(), psf, 8.0, 1.0, 200.0)


def score(field, image):
    """PSNR in dB. Stars are compared as they are looked at, slightly smoothed and on a stretched scale."""
    sharp, image = field.sharp, np.asarray(image, float)
    if sharp.ndim != 2:
        return -10 * np.log10(np.mean((image - sharp) ** 2) / np.ptp(sharp) ** 2)
    noise = 1.48 * np.median(abs(np.diff(field.data))) / 2**0.5
    image, sharp = (
        np.arcsinh(ndimage.gaussian_filter(x - field.sky, 0.7) / (3 * noise)) for x in (image, sharp)
    )
    return -10 * np.log10(np.mean((image - sharp) ** 2) / 100)


def suite(name, seed=1):
    rng = np.random.default_rng(seed)
    if name == "stars":
        kinds = (25, 0, 60), (400, 0, 200), (350, 15, 60), (90, 50, 100), (90, 0, 15)
        return [stars(rng, *kind, subtracted=k % 2) for k, kind in enumerate(kinds)]
    if name == "spectra":
        kinds = (50, 0), (300, 0), (1e4, 0), (5e3, 1), (5e4, 1), (1e6, 1)
        return [spectrum(rng, *kind) for kind in kinds * 2]
    return [stack(rng, *kind) for kind in ((80, False), (2000, False), (150, True), (4000, True))]

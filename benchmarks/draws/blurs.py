"""Random PSFs, and the ways in which a user's PSF differs from the true one."""

import numpy as np
from scipy import ndimage, special

import torchstls as ts

SHAPES = {
    1: ("gaussian", "halo", "disk"),
    2: ("mild", "gaussian", "halo", "airy", "disk", "line", "shake"),
    3: ("gaussian", "widefield"),
}
SIZES = {1: (45,), 2: (27, 27), 3: (15, 21, 21)}


def family(rng, shape, ndim):
    """The PSF as a function of its relative size, and of the degrees by which it is turned."""
    u, angle, aspect = rng.random(), rng.uniform(0, 180), rng.uniform(0.55, 1)
    size = SIZES[ndim]
    places = np.indices(size) - np.reshape(size, (-1, *[1] * ndim)) // 2
    speed = ndimage.gaussian_filter1d(rng.normal(size=(400, 2)), rng.uniform(12, 50), axis=0)
    path = (speed + rng.normal(size=2) * speed.std() * rng.random()).cumsum(0)
    path = (path - path.mean(0)) / np.linalg.norm(path - path.mean(0), axis=1).max()
    thickness, wings = rng.uniform(0.4, 0.7), rng.uniform(1.5, 4)

    def psf(scale=1.0, turn=0.0):
        cos, sin = np.cos(np.radians(angle + turn)), np.sin(np.radians(angle + turn))
        rotation = np.array([[cos, sin], [-sin, cos]])
        radii = np.linalg.norm(places, axis=0) / (scale * (2.5 if ndim == 1 else 1))
        match shape:
            case "mild":
                light = np.exp(-((radii / (0.5 + 0.5 * u)) ** 2) / 2)
            case "gaussian" if ndim == 2:
                along, across = np.tensordot(rotation, places, 1) / (scale * (1 + 2 * u))
                light = np.exp(-(along**2 + (across / aspect) ** 2) / 2)
            case "gaussian":
                light = np.exp(-((radii / (1 + 1.2 * u)) ** 2) / 2)
            case "halo":
                light = (1 + (radii / (1.3 + 2.2 * u)) ** 2) ** -wings
            case "airy":
                phase = np.maximum(radii, 1e-6) * 3.83 / (2 + 3.5 * u)
                light = (special.j1(phase) / phase) ** 2
            case "disk" if ndim == 1:
                light = (0.5 + 2.5 * scale * (1.5 + 3 * u - radii)).clip(0, 1)
            case "disk":
                light = ts.psf.disk(scale * (1.4 + 5.5 * u), size).double().numpy()
            case "line":
                light = ts.psf.motion(scale * (4 + 14 * u), angle + turn, size).double().numpy()
            case "shake":
                offsets = (rotation @ path.T)[..., None] * scale * (2.5 + 6.5 * u) - places[1, 0]
                down, across = np.exp(-((offsets / thickness) ** 2) / 2)
                light = down.T @ across
            case "widefield":
                optics = {"na": 1 + 0.3 * u, "wavelength": 0.55 * scale, "index": 1.4}
                light = ts.psf.widefield(size, (0.3, 0.1, 0.1), **optics).double().numpy()
        return light / light.sum()

    return psf


def _of_another_family(psf):
    """A Gaussian with about the PSF's spread; or for a picture's bell, a disk."""
    places = np.indices(psf.shape) - np.reshape(psf.shape, (-1, *[1] * psf.ndim)) // 2
    core = psf * (psf > psf.max() / 20)
    widths = np.sqrt((places**2 * core).sum(tuple(range(1, psf.ndim + 1))) / core.sum()).clip(0.5)
    bell = np.exp(-(np.tensordot(widths**-2.0, places**2, 1)) / 2)
    if psf.ndim == 2 and np.linalg.norm(bell / bell.sum() - psf) < 0.2 * np.linalg.norm(psf):
        return ts.psf.disk(2 * widths.mean(), psf.shape).numpy()
    return bell / bell.sum()


def as_given(rng, psf, how):
    """What the user has of the PSF whose `family` is `psf`."""
    true = psf()
    match how:
        case "exact":
            return true
        case "noisy":
            return true + rng.normal(0, true.max() * np.exp(rng.uniform(-5.8, -3.2)), true.shape)
        case "resized":
            return psf(np.exp(rng.uniform(-0.3, 0.3)))
        case "turned":
            return psf(np.exp(rng.normal(0, 0.1)), rng.normal(0, 10))
        case "other":
            return _of_another_family(true)
        case "estimated":
            smeared = ndimage.gaussian_filter(true, rng.uniform(0.3, 0.8)) * rng.lognormal(
                0, 0.15, true.shape
            )
            return smeared + true.max() * rng.exponential(0.004, true.shape)
    return None

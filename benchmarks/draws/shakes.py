"""Photographs, pages and night scenes under long camera shake, as a real camera records them."""

import numpy as np
from scipy import ndimage, signal
from skimage.transform import resize

from benchmarks.draws import Case, cameras, scenes


def _path(rng):
    """A hand's path, of extent 1. Where it dwells its trace is bright, and elsewhere faint."""
    velocity = ndimage.gaussian_filter1d(rng.normal(size=(400, 2)), rng.uniform(15, 60), axis=0)
    velocity += rng.normal(size=2) * velocity.std() * rng.uniform(0, 1.5)
    pace = ndimage.gaussian_filter1d(rng.normal(size=(400, 1)), 50, axis=0)
    path = (velocity * np.exp(rng.uniform(0, 1) * pace / pace.std())).cumsum(0)
    return (path - path.mean(0)) / np.ptp(path, axis=0).max()


def _psfs(rng, length):
    """At the left of the frame, in its middle and at its right. They differ since the camera rolls too."""
    roll = rng.choice([0, 0.05, 0.12]) * _path(rng)
    paths = length * (_path(rng) + np.multiply.outer([-1, 0, 1], roll))
    reach = int(abs(paths).max()) + 3
    down, across = np.exp(-2 * (np.moveaxis(paths, -1, 0)[..., None] - np.arange(-reach, reach + 1)) ** 2)
    traces = down.mT @ across
    return traces / traces.sum((1, 2), keepdims=True)


def _blurred(light, psfs):
    views = np.stack([signal.fftconvolve(light, psf[None], "valid") for psf in psfs])
    shares = 1 - abs(np.linspace(0, 2, views.shape[-1]) - np.arange(3)[:, None])
    return np.einsum("kchw,kw->chw", views, shares.clip(0)).clip(0)


def _at_night(rng, light):
    """A dark scene with lamps, signs and glints, in colours, of which many are brighter than white."""
    light = light ** rng.uniform(1, 2) * np.exp(rng.uniform(-2.5, 0))
    lamps = np.zeros_like(light)
    for i, j in rng.integers(light.shape[1:], size=(int(np.exp(rng.uniform(1.5, 4.5))), 2)):
        height, width = rng.choice([1, 2, 3, 5, 14, 40], 2, p=[0.25, 0.25, 0.2, 0.15, 0.1, 0.05])
        brightness = np.exp(rng.uniform(1, 5)) / (height * width) ** 0.4
        lamps[:, i : i + height, j : j + width] = brightness * rng.uniform(0.2, 1, (len(light), 1, 1))
    return light + lamps + 0.1 * ndimage.gaussian_filter(lamps, (0, 8, 8))


def _scene(rng, kind, shape, folder):
    if kind in ("text", "chart"):  # Large print, and whole photographs.
        zoom = rng.uniform(0.3, 1)
        scene = getattr(scenes, kind)(rng, tuple(int(zoom * n) for n in shape))
    else:
        zoom = min(rng.uniform(1, 1.8), 512 / shape[0])
        scene = scenes.photo(rng, tuple(int(zoom * n) for n in shape), folder)
    return resize(scene, (len(scene), *shape), order=3)


def draw(seed, folder=None, side=256, is_shaken=True):
    """The scene is as soft as a lens leaves it, and that softness is no part of the blur."""
    rng = np.random.default_rng([3, seed])
    factors = {
        "scene": str(rng.choice(["photo"] * 5 + ["night"] * 3 + ["text", "chart"])),
        "tone": str(rng.choice(["linear", "srgb", "srgb", "camera"])),
        "noise": str(rng.choice(["white", "photons", "smoothed", "rounded", "jpeg", "jpeg"])),
        "blur": "long shake",
        "fault": "none",
    }
    psfs = _psfs(rng, side * np.exp(rng.uniform(-3.7, -1.7))) if is_shaken else np.ones((3, 1, 1))
    margin = psfs.shape[-1] // 2
    encode, decode = cameras.TONES[factors["tone"]]
    light = decode(_scene(rng, factors["scene"], (side + 2 * margin,) * 2, folder))
    light = _at_night(rng, light) if factors["scene"] == "night" else light
    light = ndimage.gaussian_filter(light, (0, *[rng.uniform(0, 1.2)] * 2))

    y = encode(_blurred(light, psfs))
    data = cameras.noisy(rng, y, factors["noise"], np.exp(rng.uniform(-6.2, -4.2))).clip(0, 1)
    sharp = encode(light.clip(0, 1))[:, margin : margin + side, margin : margin + side]
    psf = psfs[1].astype("f4")
    return Case(factors, data.astype("f4"), psf, psf, sharp, np.ones(data.shape, bool), y.clip(0, 1))

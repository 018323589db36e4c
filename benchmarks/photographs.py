"""Simulated photographs and camera frames, with the faults that real ones have. Each gives a `Shot`."""

import io
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage, signal

import torchstls as ts
from torchstls.training.psfs import shake


class Shot(NamedTuple):
    name: str
    data: np.ndarray
    psf: np.ndarray
    """As it is given, which may be wrong."""
    sharp: np.ndarray
    peak: float = 1.0


def psnr(shot, image):
    """Of the picture as a screen shows it, if its scale is 0 to 1."""
    image, sharp = (np.clip(x, 0, 1) if shot.peak == 1 else x for x in (np.asarray(image, float), shot.sharp))
    return 10 * np.log10(shot.peak**2 / np.mean((image - sharp) ** 2))


def blurred(scene, psf):
    kernel = psf.reshape((1,) * (scene.ndim - 2) + psf.shape)
    inside = (slice(k // 2, n - k // 2) for n, k in zip(scene.shape[-2:], psf.shape, strict=True))
    return signal.fftconvolve(scene, kernel, "valid").clip(0), scene[..., *inside]


def some_psf(rng, k):
    u, psf = rng.uniform, ts.psf
    kinds = (
        lambda: shake(rng, u(5, 9), 23),
        lambda: psf.motion(u(7, 16), u(0, 180), 21),
        lambda: psf.disk(u(2.5, 5), 13),
        lambda: psf.gaussian(u(1.1, 2), 15),
    )
    return kinds[k % 4]().double().numpy()


def _plain(rng, scene, psf, k):
    y, sharp = blurred(scene if k % 3 else scene.mean(0), psf)
    return y + rng.normal(0, (0.002, 0.01, 0.03, 0.006, 0.05)[k % 5], y.shape), psf, sharp


def _jpeg(rng, scene, psf, k):
    y, sharp = blurred(scene, psf)
    pixels, file = (255 * (y + rng.normal(0, 0.005, y.shape))).round().clip(0, 255).astype("u1"), io.BytesIO()
    Image.fromarray(np.moveaxis(pixels, 0, -1)).save(file, "JPEG", quality=(55, 80, 94)[k % 3])
    return np.moveaxis(np.asarray(Image.open(file)), -1, 0) / 255, psf, sharp


def _processed(rng, scene, psf, k):
    y, sharp = blurred(scene, psf)
    white = rng.normal(0, rng.uniform(0.008, 0.025), y.shape)
    if k % 3 == 0:
        return y + ndimage.shift(white, (0, 0.4, 0.5), order=rng.choice([1, 3]), mode="grid-wrap"), psf, sharp
    if k % 3 == 1:
        return y + ndimage.gaussian_filter(white, (0, *[rng.uniform(0.6, 1.1)] * 2)), psf, sharp
    sites, tent = np.zeros(y.shape), np.outer([1, 2, 1], [1, 2, 1]) / 4
    sites[0, 1::2, ::2] = sites[1, ::2, ::2] = sites[1, 1::2, 1::2] = sites[2, ::2, 1::2] = 1
    planes = zip(
        (y + white) * sites, (tent, tent * [[0, 0.5, 0], [0.5, 1, 0.5], [0, 0.5, 0]], tent), strict=True
    )
    return np.stack([ndimage.convolve(*plane, mode="mirror") for plane in planes]), psf, sharp


def _night(rng, scene, psf, k):
    scene, places = scene**2.2 * 0.7, np.indices(scene.shape[1:])
    for centre in rng.uniform(15, scene.shape[1] - 15, ((5, 12, 25)[k % 3], 2, 1, 1)):
        lamp = np.hypot(*(places - centre)) < rng.uniform(1.2, 4)
        scene[:, lamp] = rng.uniform(2, 30) * rng.uniform(0.4, 1, (3, 1))
    y, sharp = blurred(scene, psf)
    return (y + rng.normal(0, 0.005, y.shape)).clip(0, 1), psf, sharp


def _photons(rng, scene, psf, k):
    light, gain = (15, 150, 3000)[k % 3], rng.uniform(0.5, 4)
    y, sharp = blurred(light * scene.mean(0) ** 2, psf)
    return (
        (200 + gain * (rng.poisson(y) + rng.normal(0, 1, y.shape))).round(),
        psf,
        200 + gain * sharp,
        gain * light,
    )


def _defects(rng, scene, psf, k):
    y, sharp = blurred(100 + 3000 * scene.mean(0), psf)
    data = rng.poisson(y) + (rng.random(y.shape) < 1.5e-3) * 10 ** rng.uniform(2.6, 4.5, y.shape)
    for _ in range(6):
        path = rng.uniform(10, len(y) - 10, 2) + np.arange(8)[:, None] * rng.uniform(-1, 1, 2)
        data[tuple(path.astype(int).T)] += rng.uniform(2000, 8000)
    data[:, rng.integers(20, len(y) - 20)] *= (0, 0.2)[k % 2]
    return data, psf, sharp, 3000


def _guessed(rng, scene, psf, k):
    u, models, off = rng.uniform, ts.psf, (0.75, 1.3, 0.8, 1.2)[k // 2 % 4]
    width, radius, length, angle = u(1.2, 2), u(3, 5), u(9, 15), u(0, 180)
    true, given = (
        (models.gaussian(width, 19), models.gaussian(width * off, 19)),
        (models.disk(radius, 15), models.disk(radius * off) if k % 3 else models.gaussian(radius / 2)),
        (models.gaussian(width, 19), models.gaussian(width / off)),
        (models.motion(length, angle, 19), models.motion(length * off, angle + u(-10, 10))),
    )[k % 4]
    y, sharp = blurred(scene.mean(0), true.double().numpy())
    return y + rng.normal(0, (0.004, 0.008, 0.015)[k % 3], y.shape), given.numpy(), sharp


def _measured(rng, scene, psf, k):
    y, sharp = blurred(scene.mean(0), psf)
    given = ndimage.gaussian_filter(psf, 0.7) if k % 8 == 4 else psf + rng.normal(0, 0.004, psf.shape)
    return y + rng.normal(0, 0.006, y.shape), given, sharp


KINDS = {
    kind.__name__[1:]: kind
    for kind in (_plain, _jpeg, _processed, _night, _photons, _defects, _guessed, _measured)
}


def suite(name, scenes, seed=1):
    """One shot of each of the `scenes` (3, h, w)."""
    rng = np.random.default_rng(seed)
    for k, scene in enumerate(scenes):
        data, psf, *rest = KINDS[name](rng, scene, some_psf(rng, k), k)
        yield Shot(name, data.astype("f4"), psf.astype("f4"), *rest)

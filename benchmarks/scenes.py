"""Random scenes and PSFs, for training the learned prior and for judging `restore`."""

import numpy as np
import skimage
import torch
from scipy import ndimage

import torchstls as ts


def photograph(name):
    """One of the images that scikit-image ships, in [0, 1], with any channels first."""
    image = getattr(skimage.data, name)()
    image = skimage.img_as_float32(image[0] if isinstance(image, tuple) else image)
    return np.moveaxis(image, -1, 0) if image.ndim == 3 else image


def dead_leaves(rng, size=384):
    """Shaded, textured shapes of all sizes that hide each other. They have the statistics of photographs."""
    n = 2 * size
    image, least = np.full((n, n), 0.5), rng.uniform(3, 12)
    texture = ndimage.gaussian_filter(rng.normal(size=(n, n)), rng.uniform(0.7, 3, 2))
    for _ in range(int(n * n / least**2 / 12)):
        radius = min(least / np.sqrt(rng.uniform()), n / 4)
        centre, turn = rng.uniform(0, n, 2), rng.uniform(0, np.pi)
        box = tuple(slice(max(int(c - 3 * radius), 0), min(int(c + 3 * radius) + 1, n)) for c in centre)
        i, j = (axis - c for axis, c in zip(np.ogrid[box], centre, strict=True))
        u = (i * np.cos(turn) + j * np.sin(turn)) / (2 * radius)
        v = (j * np.cos(turn) - i * np.sin(turn)) / (2 * radius * rng.uniform(0.2, 1) ** 2)
        inside = np.hypot(u, v) < 1 if rng.uniform() < 0.5 else np.maximum(abs(u), abs(v)) < 1
        shade = rng.uniform(0.1, 0.9) + rng.normal(0, 0.06) * u + rng.exponential(0.05) * texture[box]
        image[box] = np.where(inside, shade, image[box])
    return skimage.transform.downscale_local_mean(ndimage.gaussian_filter(image, rng.uniform(0, 1)), 2)


def stars(rng, size=384):
    """Points of very unequal brightness on a faint cloud."""
    n = 2 * size
    points = (rng.uniform(size=(n, n)) < rng.uniform(2e-4, 2e-3)) * rng.lognormal(0, 1, (n, n))
    cloud = ndimage.gaussian_filter(rng.normal(size=(n, n)), 20)
    image = ndimage.gaussian_filter(points, rng.uniform(0.7, 2)) + cloud
    return 0.1 + skimage.transform.downscale_local_mean(image, 2).clip(None, 0.9)


def shake(rng, size):
    """The path of a shaking camera, within `size` taps a side."""
    speed = ndimage.gaussian_filter1d(rng.normal(size=(600, 2)), rng.uniform(15, 70), axis=0)
    path = (speed + rng.normal(size=2) * speed.std() * rng.uniform()).cumsum(0)
    path = (path - path.mean(0)) / abs(path - path.mean(0)).max() * (size / 2 - 1.5)
    fine = np.histogram2d(*path.T, bins=4 * size, range=[[-size / 2, size / 2]] * 2)[0]
    psf = skimage.transform.downscale_local_mean(ndimage.gaussian_filter(fine, rng.uniform(1, 3)), 4)
    return torch.tensor(psf / psf.sum(), dtype=torch.float32)


def random_psf(rng, size):
    """Shake, motion, defocus, or a Gaussian or Moffat profile, on `size` taps a side."""
    kind, angle = rng.choice(5, p=[0.4, 0.13, 0.14, 0.2, 0.13]), rng.uniform(0, 180)
    widths = np.exp(rng.uniform(-0.8, 1.15) + rng.normal(0, 0.12, 2))
    if kind == 0:
        reach = rng.integers(3, size // 2 + 1)
        return torch.nn.functional.pad(shake(rng, 2 * reach + 1), [size // 2 - reach] * 4)
    if kind == 1:
        return ts.psf.motion(rng.uniform(3, size - 3), angle * (rng.uniform() < 0.7), size)
    if kind == 2:
        return ts.psf.disk(rng.uniform(1, size / 4), size)
    if kind == 3:
        return ts.psf.gaussian(tuple(widths), size, angle=angle)
    return ts.psf.moffat(tuple(1.5 * widths), rng.uniform(1.5, 5), size, angle=angle)

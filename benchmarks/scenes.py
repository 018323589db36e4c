"""Photographs and random PSFs, for judging `restore`."""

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

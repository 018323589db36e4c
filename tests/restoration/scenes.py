"""Photographs that the learned prior has not seen, and their blurred versions by SciPy."""

import functools

import numpy as np
import skimage
import torch
from scipy import ndimage, signal


@functools.cache
def photograph(name="camera", size=128):
    image = skimage.img_as_float32(getattr(skimage.data, name)())
    image = skimage.transform.resize(
        image[: min(image.shape[:2]), : min(image.shape[:2])], (size, size), order=3
    )
    return torch.tensor(np.moveaxis(image, -1, 0).copy() if image.ndim == 3 else image)


def observe(scene, psf, noise=0.005, boundary="unknown"):
    """The blurred, noisy image, and the part of the scene that it shows."""
    kernel = psf.numpy().reshape((1,) * (scene.ndim - psf.ndim) + psf.shape)
    if boundary == "unknown":
        blurred = signal.convolve(scene.numpy(), kernel, mode="valid")
        scene = scene[
            ..., *(slice(k - 1 - k // 2, n - k // 2) for n, k in zip(scene.shape, kernel.shape, strict=True))
        ]
    else:
        mode = {"periodic": "wrap", "reflexive": "reflect", "zero": "constant"}[boundary]
        blurred = ndimage.convolve(scene.numpy(), kernel, mode=mode)
    return torch.tensor(blurred) + noise * torch.randn(blurred.shape), scene


def psnr(image, sharp):
    return -10 * float((image.cpu() - sharp).square().mean().log10())


def hook(size=13):
    """A PSF with no symmetry: a curved path of uneven brightness."""
    psf, t = np.zeros((size, size), "f4"), np.linspace(0, 1, 200)
    np.add.at(psf, ((size // 2 - 3 + 7 * t).astype(int), (size // 2 - 2 + 6 * t**3).astype(int)), 1.5 - t)
    psf = ndimage.gaussian_filter(psf, 0.5)
    return torch.tensor(psf / psf.sum())

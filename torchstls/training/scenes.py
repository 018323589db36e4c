"""Random scenes and PSFs to train on. Each is a function of a NumPy generator alone."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchstls.psf.models import disk, gaussian, moffat, motion
from torchstls.psf.smoothing import smooth

Random = np.random.Generator


def dead_leaves(rng: Random, size: int = 256) -> Tensor:
    """(3, size, size): shaded shapes of all sizes that hide each other, with a photograph's statistics."""
    n, least = 2 * size, rng.uniform(3, 12)
    image, colourfulness = np.full((3, n, n), 0.5), rng.uniform(0.02, 0.25)
    texture = smooth(torch.from_numpy(rng.normal(size=(n, n))), rng.uniform(0.7, 3), 2).numpy()
    for _ in range(int(n * n / least**2 / 12)):
        radius = min(least / np.sqrt(rng.uniform()), n / 4)
        centre, turn = rng.uniform(0, n, 2), rng.uniform(0, np.pi)
        box = tuple(slice(max(int(c - 3 * radius), 0), min(int(c + 3 * radius) + 1, n)) for c in centre)
        i, j = (axis - c for axis, c in zip(np.ogrid[box], centre, strict=True))
        u = (i * np.cos(turn) + j * np.sin(turn)) / (2 * radius)
        v = (j * np.cos(turn) - i * np.sin(turn)) / (2 * radius * rng.uniform(0.2, 1) ** 2)
        inside = np.hypot(u, v) < 1 if rng.uniform() < 0.5 else np.maximum(abs(u), abs(v)) < 1
        shade = rng.uniform(0.1, 0.9) + rng.normal(0, 0.06) * u + rng.exponential(0.05) * texture[box]
        image[:, *box] = np.where(inside, shade + rng.normal(0, colourfulness, (3, 1, 1)), image[:, *box])
    softened = smooth(torch.from_numpy(image).float(), rng.uniform(0.1, 1), 2)
    return functional.avg_pool2d(softened, 2).clamp(0, 1)


def shake(rng: Random, reach: float, size: int) -> Tensor:
    """The path of a shaking camera, out to `reach` taps from its centre of light."""
    speed = smooth(torch.from_numpy(rng.normal(size=(2, 600))), rng.uniform(15, 70), 1)
    path = (speed + torch.from_numpy(rng.normal(size=(2, 1))) * speed.std() * rng.uniform()).cumsum(1)
    path = path - path.mean(1, keepdim=True)
    offsets = path[..., None] * (reach / path.abs().max()) - (torch.arange(size) - size // 2)
    down, across = (-((offsets / rng.uniform(0.35, 0.8)) ** 2) / 2).exp()
    psf = down.T @ across
    return (psf / psf.sum()).float()


def random_psf(rng: Random, size: int) -> Tensor:
    """Shake, motion, defocus, or a Gaussian or Moffat profile, on `size` taps a side."""
    kind, angle = rng.choice(5, p=[0.38, 0.18, 0.15, 0.19, 0.1]), rng.uniform(0, 180)
    widths = np.exp(rng.uniform(-0.7, 1.1) + rng.normal(0, 0.12, 2)).tolist()
    if kind == 0:
        return shake(rng, rng.uniform(2, size / 2 - 1.5), size)
    if kind == 1:
        return motion(rng.uniform(3, size - 3), angle * (rng.uniform() < 0.8), size)
    if kind == 2:
        return disk(rng.uniform(1, size / 4), size)
    if kind == 3:
        return gaussian(widths, size, angle=angle)
    return moffat([1.5 * width for width in widths], rng.uniform(1.5, 5), size, angle=angle)


def slightly_wrong(rng: Random, psf: Tensor) -> Tensor:
    """A PSF as a good estimate leaves it: with noisy taps, and a little too soft or too sharp."""
    speckle = 1 + rng.uniform(0, 0.15) * torch.from_numpy(rng.normal(size=psf.shape)).to(psf)
    told = (torch.lerp(psf, smooth(psf, 0.8, 2), rng.normal(0, 0.15)) * speckle).relu()
    return told / told.sum()

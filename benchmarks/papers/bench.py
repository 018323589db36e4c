"""What the experiments share: images, noise and measures of error, all in float64."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import torchstls as ts

Figures = dict[str, float]


class Bench:
    """The source of one experiment's images and random numbers."""

    def __init__(self, data: Path | None, seed: int) -> None:
        self.data, self.generator = data, torch.Generator().manual_seed(seed)

    def image(self, name: str) -> Tensor:
        """An 8-bit image in the data folder, as grey levels from 0 to 1."""
        if self.data is None or not (self.data / name).is_file():
            raise FileNotFoundError(f"needs {name}; give --data a folder that holds it")
        with Image.open(self.data / name) as image:
            return torch.from_numpy(np.asarray(image.convert("L")) / 255)

    def noise(self, *shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.float64, generator=self.generator)

    def noisy(self, x: Tensor, deviation: float) -> Tensor:
        return x + deviation * self.noise(*x.shape)

    def relatively_noisy(self, x: Tensor, level: float) -> Tensor:
        """`x` plus white noise of norm level·‖x‖."""
        noise = self.noise(*x.shape)
        return x + noise * (level * x.norm() / noise.norm())


def double(values: float | list) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def gaussian(deviation: float, size: int) -> Tensor:
    return ts.psf.gaussian(double(deviation), size)


def plus(size: int, width: int) -> Tensor:
    """A white cross on black, whose bars are `width` wide and span the image."""
    bar = (torch.arange(size) - size // 2).abs() <= width // 2
    return (bar[:, None] | bar).double()


def error(image: Tensor, truth: Tensor) -> float:
    """‖image - truth‖ / ‖truth‖, or its mean over a batch of images."""
    return float((image - truth).norm(dim=(-2, -1)).mean() / truth.norm())


def psnr(image: Tensor, truth: Tensor) -> float:
    return float(-10 * (image - truth).square().mean().log10())

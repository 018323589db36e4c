"""Photographs as cameras spoil them, with what a calibration would find out about each."""

import io
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchstls._tensors import check_count
from torchstls.noise import Clipped, Correlated, Gaussian, NoiseModel, Poisson
from torchstls.noise.spectra import jpeg_variance, kernel_of, smoothed_variance
from torchstls.operators.blurs import PeriodicBlur
from torchstls.training.scenes import Random, dead_leaves, random_psf, slightly_wrong
from torchstls.transforms.colour import opponent, palette_of

_TAPS = 29
_SYNTHETIC = 0.16
"""The share of crops that come from dead leaves, whose edges are sharper than any photograph's."""


class Sample(NamedTuple):
    """A batch for `DeblurNet`. The `psf` is for a `PeriodicBlur`, and the next four are for the call."""

    sharp: Tensor
    data: Tensor
    psf: Tensor
    noise: NoiseModel
    mask: Tensor
    contrast: Tensor
    palette: Tensor
    judged: Tensor
    """The pixels inside the frame. The rest stand for the scene past an unknown boundary."""


def checked(image: Tensor, size: int, name: str) -> Tensor:
    if image.ndim != 3 or len(image) not in (1, 3) or min(image.shape[1:]) < size:
        raise ValueError(f"{name} is {tuple(image.shape)}, not grey or RGB with sides of at least {size}")
    if not image.isfinite().all():
        raise ValueError(f"{name} has NaN or infinite values")
    return image


class Simulation:
    """Draws batches of blurred crops. Each depends only on the images and its own seed.

    A batch is grey or colour, and has one kind of noise: white, photon, smoothed, demosaiced, JPEG, or the
    clipping of a night scene. Its crops may have missing pixels, an unknown boundary or a slightly wrong PSF.

    Args:
        images: Sharp photographs (3, h, w) or (1, h, w), from 0 to 1.

    >>> Simulation([torch.rand(3, 80, 80)], size=48).draw(0, batch=2).psf.shape
    torch.Size([2, 1, 29, 29])
    """

    def __init__(self, images: Sequence[Tensor], size: int = 64) -> None:
        self.size = check_count("size", size)
        if not images or size < _TAPS:
            raise ValueError(f"a simulation needs an image, and crops of at least {_TAPS} pixels, not {size}")
        photographs = [
            checked(image, size, f"image {k}").float().expand(3, -1, -1) for k, image in enumerate(images)
        ]
        photographs += [
            functional.interpolate(image[None], scale_factor=0.6, mode="bicubic", antialias=True)[0].clamp(
                0, 1
            )
            for image in photographs[::2]
            if 0.6 * min(image.shape[1:]) >= size
        ]
        rng = np.random.default_rng(0)
        leaves = [dead_leaves(rng, 3 * size) for _ in range(len(images) // 3 + 1)]
        self._pools = [[(x, _contrast(x)) for x in pool] for pool in (photographs, leaves)]

    def draw(self, seed: int | Sequence[int], batch: int = 6, kind: str | None = None) -> Sample:
        """The `kind` is "white", "photons", "smoothed", "demosaiced", "jpeg" or "night", or else random."""
        rng = np.random.default_rng(seed)
        kind = kind or rng.choice(list(_KINDS), p=[share for share, _, _ in _KINDS.values()])
        if kind not in _KINDS:
            raise ValueError(f"kind is one of {', '.join(_KINDS)}, not {kind!r}")
        _, colour_share, spoil = _KINDS[kind]
        is_colour = rng.uniform() < colour_share
        crops = [self._crop(rng, is_colour, kind) for _ in range(batch)]
        sharp, contrast, palette = (torch.stack(part) for part in zip(*crops, strict=True))
        psf = torch.stack([random_psf(rng, _TAPS) for _ in range(batch)])[:, None]
        told = torch.stack([slightly_wrong(rng, one) if rng.uniform() < 0.25 else one for one in psf])
        blurred = PeriodicBlur(psf)(sharp)
        # A quarter of the misfit counts as noise, since most of it lies where the data are strong.
        misfit = (PeriodicBlur(told)(sharp.clamp(0, 1)) - PeriodicBlur(psf)(sharp.clamp(0, 1))).square()
        camera = _Camera(rng, contrast.view(-1, 1, 1, 1), misfit.mean((1, 2, 3), keepdim=True) / 4)
        data, noise = spoil(camera, blurred)
        judged = torch.stack([self._frame(rng, one[0]) for one in psf])[:, None]
        mask = ~judged | torch.stack([self._missing(rng) for _ in range(batch)])[:, None]
        return Sample(
            sharp, data, told, noise, mask, contrast * camera.spread(0.2).flatten(), palette, judged
        )

    def _crop(self, rng: Random, is_colour: bool, kind: str) -> tuple[Tensor, Tensor, Tensor]:
        pool = self._pools[rng.uniform() < _SYNTHETIC]
        image, overall = pool[rng.integers(len(pool))]

        def anywhere() -> Tensor:
            i, j = (rng.integers(n - self.size + 1) for n in image.shape[1:])
            return image[:, i : i + self.size, j : j + self.size]

        # Blank crops teach little. The others stand for the rest of the picture in its palette.
        crops = torch.stack([max(anywhere(), anywhere(), key=_contrast), anywhere(), anywhere()])
        crops = crops.rot90(int(rng.integers(4)), (2, 3))
        crops = crops.mT if rng.uniform() < 0.5 else crops
        crops = crops.flip(1) if rng.uniform() < 0.3 else crops
        grey = torch.from_numpy(rng.dirichlet([3, 4, 2])).float()
        crop = crops[0] if is_colour else torch.tensordot(grey, crops[0], 1)[None]
        whole = overall / (_contrast(crop) + 3e-3)
        if kind in ("photons", "night"):  # In linear light.
            crop = crop ** rng.uniform(1.2, 2.2)
        if kind == "night":
            crop = crop * rng.uniform(0.4, 1.6)
            contrast = _contrast(crop.clamp(0, 1)) * rng.uniform(1, 2)
            crop = _with_lamps(rng, crop)
        else:
            contrast = _contrast(crop)
        crops[0] = crop.clamp(0, 1)
        return crop, (contrast + 3e-3) * whole**0.6, palette_of(crops[None])[0]

    def _frame(self, rng: Random, psf: Tensor) -> Tensor:
        """To hide the rows that wrap round makes the boundary unknown."""
        inside = torch.ones(self.size, self.size, dtype=torch.bool)
        for axis in (0, 1):
            if rng.uniform() < 0.2:
                reach = int(((psf.sum(1 - axis) > 1e-3) * (torch.arange(_TAPS) - _TAPS // 2).abs()).max())
                rows = inside.movedim(axis, 0)
                rows[:reach] = rows[self.size - reach :] = False
        return inside

    def _missing(self, rng: Random) -> Tensor:
        missing = torch.from_numpy(
            rng.uniform(size=(self.size,) * 2) < rng.uniform(0, 0.2) ** 1.5 * (rng.uniform() < 0.15)
        )
        if rng.uniform() < 0.08:
            (i, j), (h, w) = rng.integers(self.size, size=2), [(2, 64), (64, 1), (5, 5)][rng.integers(3)]
            missing[max(i - h, 0) : i + h // 2 + 1, max(j - w, 0) : j + w // 2] = True
        return missing


def _contrast(image: Tensor) -> Tensor:
    grey = image.mean(0)
    return ((grey.diff(dim=0).square().mean() + grey.diff(dim=1).square().mean()) / 2).sqrt()


def _with_lamps(rng: Random, scene: Tensor) -> Tensor:
    scene, places = scene.clone(), torch.arange(scene.shape[-1])
    for _ in range(rng.integers(4)):
        down, across = ((places - rng.uniform(0, len(places))) / rng.uniform(0.7, 4) for _ in range(2))
        order = rng.choice([2, 20])
        colour = torch.from_numpy(
            np.exp(rng.uniform(0, 3.4)) * rng.uniform(0.4, 1, (len(scene), 1, 1))
        ).float()
        scene = torch.where(down[:, None].abs() ** order + across.abs() ** order < 1, colour, scene)
    return scene


class _Camera:
    """Each method spoils a batch, and gives it with the noise model that an estimate would find."""

    def __init__(self, rng: Random, contrast: Tensor, misfit: Tensor) -> None:
        self.rng, self.contrast, self.misfit = rng, contrast, misfit

    def spread(self, width: float) -> Tensor:
        """A factor near 1 for each crop."""
        return torch.from_numpy(self.rng.lognormal(0, width, self.contrast.shape)).float()

    def between(self, low: float, high: float) -> Tensor:
        return torch.from_numpy(self.rng.uniform(low, high, self.contrast.shape)).float()

    def normal(self, like: Tensor) -> Tensor:
        return torch.from_numpy(self.rng.standard_normal(like.shape, np.float32))

    def told(self, deviation: Tensor) -> Tensor:
        return (deviation**2 + self.misfit).sqrt() * self.spread(0.06)

    def white(self, y: Tensor) -> tuple[Tensor, NoiseModel]:
        deviation = self.contrast * (0.17 * self.spread(1.15)).clamp(0.004, 5)
        return y + deviation * self.normal(y), Gaussian(self.told(deviation))

    def photons(self, y: Tensor) -> tuple[Tensor, NoiseModel]:
        gain = self.between(-8.5, -1.5).exp()
        read = gain * self.between(0, 2.5)
        counts = torch.from_numpy(self.rng.poisson((y.relu() / gain).numpy())).float()
        return gain * counts + read * self.normal(y), Poisson(gain * self.spread(0.1), 0.0, self.told(read))

    def night(self, y: Tensor) -> tuple[Tensor, NoiseModel]:
        deviation = 0.006 * self.spread(0.7)
        return (y + deviation * self.normal(y)).clamp(0, 1), Clipped(Gaussian(self.told(deviation)), 1.0)

    def _coloured(self, deviation: Tensor, decay: Tensor, cut: Tensor, error: float = 0.0) -> Tensor:
        """A kernel for noise that fades with frequency, and may be cut off near the highest."""
        variance = deviation**2 * smoothed_variance(decay * self.spread(error), cut * self.spread(2 * error))
        return kernel_of(variance * self.spread(error) + (error > 0) * self.misfit, 2)

    def smoothed(self, y: Tensor) -> tuple[Tensor, NoiseModel]:
        deviation = self.contrast * (0.25 * self.spread(0.8))
        decay = (
            self.between(-0.3, 1.1).relu()
            * torch.cat([self.spread(0), *[self.spread(0.3)] * 2], 1)[:, : y.shape[1]]
        )
        shape, mixing = (deviation, decay, self.between(-2, 3).relu()), opponent(y, y.shape[1])
        generator = torch.Generator().manual_seed(int(self.rng.integers(2**31)))
        data = Correlated(self._coloured(*shape), ndim=2, mixing=mixing).sample(y, generator=generator)
        return data, Correlated(self._coloured(*shape, 0.15), ndim=2, mixing=mixing)

    def demosaiced(self, y: Tensor) -> tuple[Tensor, NoiseModel]:
        """Bilinear interpolation of a Bayer mosaic. What it blurs and aliases counts as noise."""
        deviation, sites = 0.01 * self.spread(0.6), torch.zeros_like(y[0])
        sites[0, ::2, ::2] = sites[1, ::2, 1::2] = sites[1, 1::2, ::2] = sites[2, 1::2, 1::2] = 1
        square, cross = (
            torch.tensor([[1, 2, 1], [2, 4, 2], [1, 2, 1]]),
            torch.tensor([[0, 1, 0], [1, 4, 1], [0, 1, 0]]),
        )
        data = PeriodicBlur(torch.stack([square, cross, square]) / 4)(
            (y + deviation * self.normal(y)) * sites
        )
        level = (data - y).square().mean((1, 2, 3), keepdim=True).sqrt() * 2.2
        return data, Correlated(self._coloured(level, self.between(0.45, 0.8), 0 * level, 0.15), ndim=2)

    def jpeg(self, y: Tensor) -> tuple[Tensor, NoiseModel]:
        from PIL import Image

        deviation, pictures, steps = 0.004 * self.spread(0.6), [], []
        qualities, subsampled = self.rng.uniform(0, 1, len(y)) ** 0.7 * 60 + 37, self.between(0, 1) < 0.75
        pixels = (255 * (y + deviation * self.normal(y))).round().clamp(0, 255).byte().movedim(1, -1)
        for one, quality, halved in zip(pixels, qualities, subsampled, strict=True):
            file = io.BytesIO()
            Image.fromarray(one.squeeze(-1).numpy()).save(
                file, "JPEG", quality=int(quality), subsampling=2 * int(halved)
            )
            with Image.open(file) as picture:
                pictures.append(torch.tensor(np.atleast_3d(np.asarray(picture))).movedim(-1, 0) / 255)
                steps.append(sum(picture.quantization[0][k] for k in (1, 8, 9)) / 3 / 255)  # type: ignore[attr-defined]
        variance = jpeg_variance(torch.tensor(steps).view_as(deviation) * self.spread(0.08), subsampled)
        variance = variance if y.shape[1] == 3 else variance[:, :1] / 3
        kernel = kernel_of(variance + self.told(deviation * self.spread(0.3)) ** 2, 2)
        return torch.stack(pictures), Correlated(kernel, ndim=2, mixing=opponent(y, y.shape[1]))


_KINDS: dict[str, tuple[float, float, Callable[[_Camera, Tensor], tuple[Tensor, NoiseModel]]]] = {
    # How often each kind is drawn, and how often in colour.
    "white": (0.5, 0.45, _Camera.white),
    "photons": (0.2, 0.2, _Camera.photons),
    "smoothed": (0.09, 0.6, _Camera.smoothed),
    "demosaiced": (0.04, 1.0, _Camera.demosaiced),
    "jpeg": (0.12, 0.9, _Camera.jpeg),
    "night": (0.05, 0.8, _Camera.night),
}

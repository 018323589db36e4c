"""What `restore` and `blur` share: a file becomes an item, a batch of items results, and a result a file."""

from abc import ABC, abstractmethod
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchstls.cli.jobs import Job
from torchstls.cli.psfs import GivenPsf
from torchstls.cli.ranks import choose_device
from torchstls.io import Picture, linear_to_srgb, read_image, srgb_to_linear, write_image
from torchstls.io.colour import white_level
from torchstls.io.images import check_writable

_BLOCK = 1 << 20


@dataclass(frozen=True, eq=False)
class Item:
    job: Job
    picture: Picture
    taps: Tensor
    ndim: int
    mask: np.ndarray | None
    white: float | None
    """The value of white, if the work is done in linear light."""

    @property
    def values(self) -> int:
        return self.picture.pixels.size

    @property
    def kind(self) -> object:
        """Equal for items that can share a batch."""
        pixels = self.picture.pixels
        return pixels.shape, pixels.dtype, self.ndim, self.taps.shape, self.mask is None, self.white


@dataclass(frozen=True)
class Result:
    image: Tensor
    psf: Tensor | None = None
    notes: tuple[str, ...] = ()


class Command(ABC):
    """`load` and `save` run in threads of their own, beside `solve`."""

    def __init__(self, options: Namespace) -> None:
        self.options, self.device, self.psf = options, choose_device(options.device), GivenPsf(options)
        self.files = self.psf.files + ([Path(options.config)] if options.config else [])
        """What is read besides the inputs."""

    def load(self, job: Job) -> Item:
        options = self.options
        picture = read_image(job.source, axes=options.axes, part=options.part, max_pixels=options.max_pixels)
        if "output" in job.outputs:
            check_writable(job.outputs["output"], picture, options.dtype)
        if options.linear and picture.colour == "cmyk":
            raise ValueError("--linear is for sRGB, and this image is CMYK")
        fit = self.psf.fit(picture)
        white = white_level(picture) if options.linear else None
        return Item(job, fit.picture, fit.taps, fit.ndim, self.bad_pixels(fit.picture), white)

    @abstractmethod
    def bad_pixels(self, picture: Picture) -> np.ndarray | None:
        """The mask for this picture. Raises if it has values that the command cannot take."""

    def expect(self, item: Item, count: int) -> None:  # noqa: B027
        """Learn that about `count` images like this one are still to be solved."""

    @abstractmethod
    def solve(self, items: list[Item]) -> list[Result]:
        """The result for each of some items of one kind."""

    def save(self, item: Item, result: Result) -> str:
        """Write the result, and return a line that says what was done."""
        notes, path = ["as a volume"] * (item.ndim == 3) + list(result.notes), item.job.outputs.get("output")
        if path:
            options, image = self.options, result.image
            written = write_image(
                path, image, like=item.picture, dtype=options.dtype, overwrite=options.overwrite
            )
            if written.scale != 1:
                notes.append(f"values multiplied by {written.scale:.6g} for {written.dtype}")
            if written.clipped:
                share = written.clipped / item.values
                notes.append(f"{written.clipped:,} pixel values ({share:.2%}) clipped to fit {written.dtype}")
        line = f"{item.job.source} -> {path or ', '.join(map(str, item.job.outputs.values()))}"
        return f"{line}: {', '.join(notes)}" if notes else line

    def gather(self, items: list[Item]) -> Tensor:
        """The pixels as a batch on the device. Short integers stay so: a float copy could be huge."""
        batch, white = stacked([item.picture.pixels for item in items]), items[0].white
        wide = batch.dtype == torch.float64 or (not batch.is_floating_point() and batch.itemsize > 2)
        real = torch.float64 if wide and self.device.type != "mps" else torch.float32
        if white:
            batch = batch.to(real, memory_format=torch.contiguous_format, copy=True)
            _apply(srgb_to_linear, batch, white)
        return (batch.to(real) if wide else batch).to(self.device)

    def scatter(self, batch: Tensor, items: list[Item]) -> Tensor:
        """The inverse of `gather`, for a batch of results."""
        batch, white = batch.cpu(), items[0].white
        return _apply(linear_to_srgb, batch.contiguous(), white) if white else batch


def stacked(arrays: list[np.ndarray]) -> Tensor:
    """Arrays along a new first axis. A lone one is not copied."""
    return torch.from_numpy(np.stack(arrays) if arrays[1:] else arrays[0][None])


def not_finite(picture: Picture) -> np.ndarray | None:
    """Where the picture is NaN or infinite, if anywhere."""
    if picture.pixels.dtype.kind != "f":
        return None
    bad = ~np.isfinite(picture.pixels)
    return bad if bad.any() else None


def _apply(curve: Callable[[Tensor], Tensor], values: Tensor, white: float) -> Tensor:
    """A transfer curve in place, with white where it was, so that --noise and --bounds keep their scale."""
    for block in values.view(-1).split(_BLOCK):
        block.copy_(white * curve(block / white))
    return values

"""`torchstls restore`."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchstls._tensors import with_rank
from torchstls.cli import pipeline
from torchstls.cli.command import Command, Item, Result, not_finite, stacked
from torchstls.io import Picture, read_image, srgb_to_linear, write_image
from torchstls.io.formats import by_name
from torchstls.io.picture import from_array, transposed
from torchstls.restoration.restore import Restoration, restore

FUSE_ABOVE_VALUES = 1 << 28
"""Compiling takes about 30 s, and saves about 0.1 µs on each value that the TV prior restores."""

_PASSED_ON = ("boundary", "noise", "psf_noise", "weight", "recenter", "prior")


def run(options: Namespace) -> int:
    return pipeline.run(RestoreCommand(options))


class RestoreCommand(Command):
    def __init__(self, options: Namespace) -> None:
        super().__init__(options)
        self.fused = options.fused == "on"
        self.mask: Picture | None = None
        if options.mask not in (None, "nan"):
            self.files.append(Path(options.mask))
            self.mask = read_image(options.mask, max_pixels=options.max_pixels)

    def bad_pixels(self, picture: Picture) -> np.ndarray | None:
        bad = not_finite(picture)
        if bad is not None and self.options.mask is None:
            raise ValueError(f"it has {bad.sum():,} NaN or infinite pixels; give --mask nan to fill them in")
        if self.mask is None:
            return bad
        marked = _spread(self.mask, picture)
        return marked if bad is None else marked | bad

    def expect(self, item: Item, count: int) -> None:
        by_tv = self.options.prior == "tv" or (self.options.prior == "auto" and item.ndim != 2)
        if self.options.fused == "auto" and by_tv and item.values * count >= FUSE_ABOVE_VALUES:
            self.fused = True

    def solve(self, items: list[Item]) -> list[Result]:
        batch, first = self.gather(items), items[0]
        taps = first.taps.squeeze(1).to(
            batch.device, torch.float64 if batch.dtype == torch.float64 else torch.float32
        )
        masks = [item.mask for item in items if item.mask is not None]
        bounds, white = self.options.bounds, first.white
        if bounds and white:
            bounds = [side and white * srgb_to_linear(torch.tensor(side / white)).item() for side in bounds]
        found = restore(
            batch,
            taps if len(taps) > 1 else taps[0],
            ndim=first.ndim,
            psf_frames=len(taps) > 1,
            mask=stacked(masks).to(batch.device) if masks else None,
            bounds=bounds and tuple(bounds),
            fused=self.fused,
            **{name: getattr(self.options, name) for name in _PASSED_ON},
        )
        psfs = with_rank(found.psf.cpu(), batch.ndim)
        problems = batch.shape[: -first.ndim - 1]
        return [
            Result(image, psfs[n % len(psfs)], _notes(found, problems, n))
            for n, image in enumerate(self.scatter(found.image, items))
        ]

    def save(self, item: Item, result: Result) -> str:
        outputs, overwrite = item.job.outputs, self.options.overwrite
        report = super().save(item, result)
        assert result.psf is not None
        if "save_psf" in outputs:
            _save_psf(outputs["save_psf"], result.psf, item, overwrite)
        if "figure" in outputs:
            from torchstls.cli import figure

            row = figure.Row.of(item.picture, result.image, item.taps[0], result.psf, item.ndim)
            figure.save(outputs["figure"], [row], overwrite=overwrite)
        return report


def _spread(mask: Picture, picture: Picture) -> np.ndarray:
    """The mask on every pixel. A single plane serves all planes, and a colour one all channels."""
    marked, axes = mask.pixels != 0, mask.axes
    if marked.shape[axes.index("C")] != picture.pixels.shape[picture.axes.index("C")] or mask.colour == "rgb":
        marked = marked.any(axes.index("C"), keepdims=True)
    if "Q" in axes and "Q" not in picture.axes:
        axes = axes.replace("Q", "Z" if "Z" in picture.axes else "T")
    elif "Z" in axes and "Z" not in picture.axes:
        axes = axes.replace("Z", "Q")
    try:
        return np.broadcast_to(transposed(marked, axes, picture.axes), picture.pixels.shape).copy()
    except ValueError:
        raise ValueError(
            f"the mask has shape {mask.pixels.shape}, and the image {picture.pixels.shape}"
        ) from None


def _notes(found: Restoration, problems: torch.Size, index: int) -> tuple[str, ...]:
    """What was chosen for one file: a value, or the range over its independent planes."""
    chosen = {"noise": found.noise, "PSF noise": found.psf_noise, "weight": found.weight}
    notes = [f"{name} {_span(values.expand(problems)[index], '.3g')}" for name, values in chosen.items()]
    shift = found.shift.reshape(-1, found.shift.shape[-1])
    shift = shift.unflatten(0, (problems[0], -1))[index] if len(shift) >= problems.numel() else shift
    if shift.any():
        moves = [
            f"{axis} {_span(moved, '+d')}"
            for axis, moved in zip("zyx"[-shift.shape[1] :], shift.T, strict=True)
        ]
        notes.append(f"PSF recentred by ({', '.join(moves)}) px")
    return tuple(notes)


def _span(values: Tensor, form: str) -> str:
    low, high = format(values.min().item(), form), format(values.max().item(), form)
    return low if low == high else f"{low} to {high}"


def _save_psf(path: Path, psf: Tensor, item: Item, overwrite: bool) -> None:
    """In a form that --psf reads back. PNG and JPEG hold integers, so there the peak is white."""
    kept = [(axis, n) for axis, n in zip(item.picture.axes, psf.shape, strict=True) if n > 1 or axis in "YX"]
    taps = (psf / psf.max() if by_name(path).types else psf).reshape([n for _, n in kept])
    like = from_array(taps.numpy(), "".join(axis for axis, _ in kept))
    write_image(path, like.pixels, like=like, overwrite=overwrite)

"""`torchstls restore`."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstls._tensors import with_rank
from torchstls.cli import cluster, pipeline
from torchstls.cli.command import Command, Item, Result
from torchstls.cli.jobs import Job
from torchstls.cli.masks import Masks, saturated
from torchstls.cli.psfs import padded_alike
from torchstls.cli.ranks import choose_device
from torchstls.io import Picture, formats, srgb_to_linear
from torchstls.io.picture import from_array
from torchstls.io.writing import Output
from torchstls.restoration.restore import Restoration, restore

FUSE_ABOVE_VALUES = 1 << 28
"""Compiling takes about 30 s, and saves about 0.1 µs on each value that the TV prior restores."""

_PASSED_ON = ("boundary", "noise", "psf_noise", "weight", "recenter", "prior")


def run(options: Namespace) -> int:
    return pipeline.run(RestoreCommand(options))


class RestoreCommand(Command):
    def __init__(self, options: Namespace) -> None:
        # On a cluster the device is the workers', which this machine need not have.
        super().__init__(options, choose_device(options.device, here=not options.scheduler))
        self.fused = options.fused == "on"
        self.masks = Masks(options)
        self.files += self.masks.files

    def load(self, job: Job) -> list[Item]:
        options, items = self.options, super().load(job)
        if items[0].lazy and (options.linear or options.save_psf or options.figure):
            raise ValueError("OME-Zarr to OME-Zarr takes no --linear, --save-psf or --figure; leave them out")
        if options.scheduler and not items[0].lazy:
            raise ValueError("--scheduler is for an input and an output that are both OME-Zarr; leave it out")
        if "save_psf" in job.outputs:
            if items[0].picture._bayer:
                raise ValueError("a Bayer frame's PSF is found at half its size; leave out --save-psf")
            output = Output(job.outputs["save_psf"])
            shapes = [item.picture.pixels.shape[: -item.ndim - 1] + item.taps.shape[1:] for item in items]
            output.rehearse([_as_picture([torch.ones(shape) for shape in shapes], items[0], output)])
        return items

    def is_lazy(self, job: Job) -> bool:
        return "output" in job.outputs and formats.by_name(job.outputs["output"]) is formats.ZARR

    def bad_pixels(self, source: Path, picture: Picture, chip: int, chips: int) -> np.ndarray | None:
        return self.masks.of(source, picture, chip, chips)

    def expect(self, item: Item, count: int) -> None:
        by_tv = self.options.prior == "tv" or (self.options.prior == "auto" and item.ndim != 2)
        if self.options.fused == "auto" and by_tv and item.values * count >= FUSE_ABOVE_VALUES:
            self.fused = True

    def solve(self, items: list[Item]) -> list[Result]:
        first = items[0]
        if first.lazy:
            return [Result(None) for _ in items]  # Its tiles are restored as they are saved.
        batch = self.gather(items)
        taps = _taps(first).to(batch.device, torch.float64 if batch.dtype == torch.float64 else torch.float32)
        masks = [item.mask for item in items if item.mask is not None]
        mask = self.stacked(masks, items).to(batch.device) if masks else None
        found = restore(batch, taps, mask=mask, **self._settings(first))
        psfs = with_rank(found.psf.cpu(), batch.ndim)
        problems = batch.shape[: -first.ndim - 1]
        return [
            Result(_with_highlights(image, item.picture), psfs[n % len(psfs)], _notes(found, problems, n))
            for n, (item, image) in enumerate(zip(items, self.scatter(found.image, items), strict=True))
        ]

    def save(self, items: list[Item], results: list[Result]) -> str:
        first, overwrite = items[0], self.options.overwrite
        if first.lazy:
            return self._restore_lazily(first)
        report, outputs = super().save(items, results), first.job.outputs
        psfs = [result.psf for result in results if result.psf is not None]
        if "save_psf" in outputs:
            output = Output(outputs["save_psf"])
            picture = _as_picture(psfs, first, output)
            output.write([picture.pixels], [picture], overwrite)
        if "figure" in outputs:
            from torchstls.cli import figure

            row = figure.Row.of(first.picture, results[0].image, first.taps[0], psfs[0], first.ndim)
            figure.save(outputs["figure"], [row], overwrite=overwrite)
        return report

    def _restore_lazily(self, item: Item) -> str:
        from torchstls.integrations import dask

        with cluster.scheduled(self.options.scheduler):
            pixels, settings = item.picture.pixels, self._settings(item)
            image = dask.restore(pixels, _taps(item), mask=item.mask, device=self.device, **settings)
            return super().save([item], [Result(image)])

    def _settings(self, item: Item) -> dict[str, Any]:
        """The arguments that `restore` takes alike for an array in memory and a lazy one."""
        bounds, white = self.options.bounds, item.white
        if bounds and white:
            bounds = [side and white * srgb_to_linear(torch.tensor(side / white)).item() for side in bounds]
        return {name: getattr(self.options, name) for name in _PASSED_ON} | {
            "ndim": item.ndim,
            "psf_frames": len(item.taps) > 1,
            "bounds": bounds and tuple(bounds),
            "fused": self.fused,
        }


def _taps(item: Item) -> Tensor:
    """The PSF with an axis for its frames, and one for its channels, only where it has several."""
    return item.taps.squeeze((0, 1))


def _with_highlights(image: np.ndarray, picture: Picture) -> np.ndarray:
    """A pixel that the sensor clipped was left out of the solve, and was at least as bright as it shows."""
    clipped = saturated(picture)
    return image if clipped is None else np.where(clipped, np.maximum(image, picture.pixels), image)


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


def _as_picture(psfs: Sequence[Tensor], item: Item, output: Output) -> Picture:
    """The chips' PSFs in a form that --psf reads back. A format of photographs has the peak as white."""
    psf = torch.stack(padded_alike(psfs, item.ndim))
    axes = zip("Q" + item.picture.axes, psf.shape, strict=True)
    kept = [(axis, n) for axis, n in axes if n > 1 or axis in "YX"]
    taps = (psf / psf.max() if output.kind.types else psf).reshape([n for _, n in kept])
    return from_array(taps.numpy(), "".join(axis for axis, _ in kept))

"""What a calibration holds, and its file."""

import json
import math
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstls._tensors import Shape
from torchstls.calibration.noise import Noise
from torchstls.noise import NoiseModel
from torchstls.psf.support import resized

_FORMAT = 1


class Choice(NamedTuple):
    """What was decided for one part. It is known to Python, so that a solve need not read the device."""

    prior: str
    """One of `restore`'s, a key of `priors.SOURCES`, or "none" if the image is to stay as it is."""
    size: Shape
    """The frame that its PSF needs."""
    steps: int
    joint: bool
    """Its channels are the colours of one photograph."""
    coloured: bool
    photons: bool
    clipped: bool
    zeros_are_missing: bool
    has_few_defects: bool
    """Too much that is sharper than the PSF allows is the PSF's fault, and no defect."""


class Estimates(NamedTuple):
    """Tensors whose first axis is the parts. Those for each channel have room for the axes of space."""

    psf: Tensor
    """For a grid, the one that is `equivalent` to it."""
    grid: Tensor
    """(parts, rows, columns, *size), with no rows if one PSF serves the frame."""
    contrast: Tensor
    allowance: Tensor
    """The white noise that stands for what is still wrong with the PSF."""
    strength: Tensor
    """The factor on the noise that a given weight asks for."""
    finest: Tensor
    """The least noise by which a defect is judged."""
    weight: Tensor
    palette: Tensor
    psf_noise: Tensor
    shift: Tensor
    level: Tensor
    deviation: Tensor
    gain: Tensor
    high: Tensor
    spectrum: Tensor

    @property
    def noise(self) -> Noise:
        return Noise(*self[-len(Noise._fields) :])

    def of(self, parts: Sequence[int]) -> "Estimates":
        if list(parts) == list(range(len(self.psf))):
            return self
        index = torch.tensor(parts, device=self.psf.device)
        return Estimates(*(x[index] for x in self))


@dataclass(frozen=True, eq=False)
class Calibration:
    """All that `Restorer.calibrate` found out about an image or a batch. Give it in place of the PSF.

    It comes only from `calibrate` or `load`. One that was made from a single image serves a batch of any
    size, with the same channels.
    """

    _estimates: Estimates
    _choices: tuple[Choice, ...]
    _shape: Shape
    """That of the `Batch`."""
    _psf_shape: Shape
    _lead: Shape

    @property
    def psf(self) -> Tensor:
        """The PSFs, in the given frame unless they outgrew it, and with the batch's axes if there are any.

        The two axes of a grid come first.
        """
        ndim = self._estimates.psf.ndim - 1
        size = tuple(map(max, self._psf_shape[-ndim:], *(choice.size for choice in self._choices)))
        lead = self._shape if len(self._shape) > 1 else self._psf_shape[:-ndim]
        if not (grid := self._estimates.grid).numel():
            return resized(self._estimates.psf, size).reshape(*lead, *size)
        return resized(grid.movedim(0, 2), size).reshape(*grid.shape[1:3], *lead, *size)

    @property
    def prior(self) -> tuple[str, ...]:
        """For each image in turn, or each channel that has its own PSF."""
        return tuple(choice.prior.split()[-1] for choice in self._choices)

    @property
    def noise_model(self) -> NoiseModel:
        """The noise that was found, whose numbers broadcast against the image."""
        ndim, choices = self._estimates.psf.ndim - 1, self._choices
        lead = self._lead if math.prod(self._lead) > 1 else None

        def shaped(x: Tensor) -> Tensor:
            return x.reshape(*lead, *x.shape[-ndim:]) if lead else x[0, 0].squeeze()

        kinds = {
            name: any(getattr(choice, name) for choice in choices)
            for name in ("photons", "coloured", "clipped")
        }
        return Noise(*map(shaped, self._estimates.noise)).model(
            joint=all(choice.joint for choice in choices), **kinds
        )

    def to(self, device: torch.device | str) -> "Calibration":
        return replace(self, _estimates=Estimates(*(x.to(device) for x in self._estimates)))

    def save(self, file: str | PathLike[str] | IO[bytes]) -> None:
        """Write NumPy arrays and JSON to a path, exactly as it is named, or to a binary file."""
        if isinstance(file, str | PathLike):
            from torchstls.io.atomic import atomic_write

            with atomic_write(Path(file), overwrite=True) as draft:
                return self.save(draft)
        shapes = {"shape": self._shape, "psf_shape": self._psf_shape, "lead": self._lead}
        header = json.dumps(
            {"format": _FORMAT, "choices": [choice._asdict() for choice in self._choices], **shapes}
        )
        arrays: Any = {name: x.numpy(force=True) for name, x in self._estimates._asdict().items()}
        np.savez(file, calibration=header, **arrays)

    @staticmethod
    def load(file: str | PathLike[str] | IO[bytes]) -> "Calibration":
        """Read what `save` wrote, with no pickle. Its tensors are on the CPU."""
        try:
            with np.load(file, allow_pickle=False) as stored:
                header = json.loads(str(stored["calibration"]))
                if header["format"] <= _FORMAT:
                    estimates = Estimates(*(torch.from_numpy(stored[name]) for name in Estimates._fields))
                    choices = tuple(
                        Choice(**{**one, "size": tuple(one["size"])}) for one in header["choices"]
                    )
                    return Calibration(
                        estimates, choices, *(tuple(header[key]) for key in ("shape", "psf_shape", "lead"))
                    )
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{file} is not a calibration of torchstls") from error
        raise ValueError(f"{file} has format {header['format']}, which needs a later release of torchstls")

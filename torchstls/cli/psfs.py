"""The PSF that --psf names, and how its axes meet those of an image."""

import re
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchstls import psf as models
from torchstls.cli.jobs import matches
from torchstls.io.picture import Picture
from torchstls.io.psfs import MAX_TAPS, read_psf_picture

_MODELS: dict[str, tuple[str, int, Callable[[list[float], int], Tensor]]] = {
    # The form, the most numbers that it takes, and the PSF for those numbers in so many axes.
    "gaussian": ("SIGMA, Y,X or Z,Y,X", 3, lambda v, ndim: models.gaussian(v if v[1:] else v[0], ndim=ndim)),
    "moffat": ("WIDTH or WIDTH,BETA", 2, lambda v, ndim: models.moffat(v[0], (*v, 2.5)[1], ndim=ndim)),
    "disk": ("RADIUS", 1, lambda v, ndim: models.disk(v[0], ndim=ndim)),
    "motion": ("LENGTH or LENGTH,ANGLE", 2, lambda v, ndim: models.motion(v[0], (*v, 0.0)[1])),
}


@dataclass(frozen=True)
class Fit:
    """A picture and a PSF, both laid out for `ndim` axes of space."""

    picture: Picture
    taps: Tensor
    """(frames, channels, *space), with one channel if all share it."""
    ndim: int


def is_model(text: str) -> bool:
    """Whether it reads NAME:NUMBERS. A single letter before the colon is a Windows drive."""
    return bool(re.fullmatch(r"[A-Za-z]{2,}:[^/\\]*", text)) and not Path(text).is_file()


class GivenPsf:
    """Reads or builds the PSF at once, so that a bad one stops the run before any image is touched."""

    def __init__(self, options: Namespace) -> None:
        self._ndim: int | None = options.ndim
        self._model = options.psf[0] if len(options.psf) == 1 and is_model(options.psf[0]) else None
        self.files: list[Path] = []
        if self._model:
            self._taps = _build(self._model, self._ndim)
            return
        self.files = [file for name in options.psf for file in matches(name) or [Path(name)]]
        frames = [_read(file, options) for file in self.files]
        if len({frame.shape[1:] for frame in frames}) > 1:
            raise ValueError(
                f"the files after --psf are frames of one PSF, but differ in size: {', '.join(options.psf)}"
            )
        self._taps = torch.cat(frames)

    def fit(self, picture: Picture) -> Fit:
        taps, sizes = self._taps, dict(zip(picture.axes, picture.pixels.shape, strict=True))
        stacked = "Z" in sizes or "Q" in sizes
        if self._ndim == 3 and not stacked:
            raise ValueError(f"its axes, {picture.axes}, hold no volume; if they should, give --axes ZYX")
        if self._model and "Y" not in sizes:
            taps = _build(self._model, 1)
        channels, planes, rows, columns = taps.shape[1:]
        # A bare array cannot say whether its leading axis is channels or planes, so the image decides.
        deep = planes > 1 and ("Z" in sizes or (stacked and (channels > 1 or planes != sizes["C"])))
        ndim = self._ndim or (1 if "Y" not in sizes else 3 if deep else 2)
        if (planes == 1 and channels not in (1, sizes["C"])) if ndim == 3 else channels == 1:
            taps = taps.transpose(1, 2)
        if ndim == 1 and columns == 1:
            taps = taps.transpose(3, 4)
        if taps.shape[1] not in (1, sizes["C"]) or any(n > 1 for n in taps.shape[2:-ndim]):
            shape = "×".join(str(n) for n in (channels, planes) if n > 1) + f"×{rows}×{columns}"
            raise ValueError(
                f"a PSF of {shape.lstrip('×')} does not fit a {ndim}-D image with {sizes['C']} channel(s); "
                "give --psf-frames if it holds frames of one PSF, or --ndim 3 for a volume"
            )
        picture = picture.arranged(ndim)
        # A model's tails reach four widths each way, so this blur is wider than the picture.
        if self._model and max(taps.shape) > 8 * max(picture.pixels.shape[-ndim:]) + 1:
            raise ValueError(f"the PSF {self._model} is wider than the image; its numbers are in pixels")
        return Fit(picture, taps.reshape(*taps.shape[:2], *taps.shape[-ndim:]), ndim)


def _build(text: str, ndim: int | None) -> Tensor:
    """A model's taps as (frames, channels, planes, rows, columns)."""
    name, _, numbers = text.lower().partition(":")
    if name not in _MODELS:
        raise ValueError(f"--psf {text}: there is no such file, and the models are {', '.join(_MODELS)}")
    form, most, build = _MODELS[name]
    try:
        values = [float(number) for number in numbers.split(",")]
    except ValueError:
        values = []
    if not 1 <= len(values) <= most:
        raise ValueError(f"--psf {text}: {name} takes {form}")
    try:
        taps = build(values, len(values) if name == "gaussian" and values[1:] else ndim or 2)
    except ValueError as error:
        raise ValueError(f"--psf {text}: {error}") from None
    if not taps.isfinite().all():
        raise ValueError(f"--psf {text}: it is too narrow to compute; its numbers are in pixels")
    return taps.reshape((1,) * (5 - taps.ndim) + taps.shape)


def _read(path: Path, options: Namespace) -> Tensor:
    """A file's taps as (frames, channels, planes, rows, columns). Axes such as time count as frames."""
    picture = read_psf_picture(path, options.psf_part, min(options.max_pixels, MAX_TAPS))
    ndim = 3 if "Z" in picture.axes or "Q" in picture.axes else 2 if "Y" in picture.axes else 1
    taps = torch.from_numpy(picture.arranged(ndim).pixels)
    taps = taps.reshape(-1, taps.shape[-ndim - 1], *[1] * (3 - ndim), *taps.shape[-ndim:])
    if picture.header is None and ndim == 2:
        taps = taps.transpose(1, 2)
    if not options.psf_frames or len(taps) > 1:
        return taps
    return taps.transpose(0, 2 if taps.shape[2] > 1 and (options.ndim != 3 or taps.shape[1] == 1) else 1)

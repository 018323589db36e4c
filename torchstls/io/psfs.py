"""Reading a PSF, from an image or from a matrix."""

import re
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchstls.io import formats, npy, text
from torchstls.io.checks import Part, reading
from torchstls.io.colour import cmyk_to_rgb
from torchstls.io.images import read_image
from torchstls.io.picture import Picture, from_array

MAX_TAPS = 1 << 28


def read_psf(path: str | PathLike[str], *, part: Part = None, max_pixels: int = MAX_TAPS) -> Tensor:
    """The taps in an image file, a .mat or .npz file, or a text or CSV matrix, as they are stored.

    The result is (h, w), after an axis for the file's channels and one for its planes where it has several.
    Alpha is ignored, and equal colour channels are one. `part` names a variable, a FITS HDU or a TIFF series;
    among several variables the default is the one called "psf".
    """
    taps = read_psf_picture(Path(path), part, max_pixels).pixels
    stacks = [n for n in taps.shape[:-2] if n > 1]
    return torch.from_numpy(taps).reshape(*stacks, *taps.shape[-2:] if taps.ndim > 2 else taps.shape[-1:])


def read_psf_picture(path: Path, part: Part = None, max_pixels: int = MAX_TAPS) -> Picture:
    """The same in floating point, with what the file says its axes are."""
    with reading(path):
        picture = None if formats.by_content(path) else _read_matrix(path, part, max_pixels)
    picture = picture or read_image(path, part=part, max_pixels=max_pixels)
    if picture.colour == "cmyk":
        picture = cmyk_to_rgb(picture)
    taps, channels = picture.pixels, picture.axes.index("C")
    if picture.colour == "rgb" and picture.header is not None and (taps == taps.take([0], channels)).all():
        taps = taps.take([0], channels)
    taps = np.ascontiguousarray(taps, np.result_type(taps.dtype, np.float32))
    if not np.isfinite(taps).all():
        raise ValueError(f"{path}: the PSF has NaN or infinite values; replace them by zero")
    if not taps.any():
        raise ValueError(f"{path}: the PSF is all zero")
    return replace(picture, pixels=taps, alpha=None)


def _read_matrix(path: Path, part: Part, max_pixels: int) -> Picture:
    with open(path, "rb") as file:
        start = file.read(20)
    if start.startswith(b"PK"):
        return npy.read_archive(path, max_pixels, part)
    # Version 4 has no signature, and `save -ascii` writes text under the same suffix.
    if re.match(rb"MATLAB \d\.\d MAT-file", start) or (path.suffix.lower() == ".mat" and b"\0\0" in start):
        from torchstls.io import matlab

        return matlab.read(path, max_pixels, part)
    return from_array(text.read(path))

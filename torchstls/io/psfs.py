"""Reading a PSF, from an image or from a matrix."""

import math
import re
import warnings
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchstls.io import text
from torchstls.io.checks import Part, Request
from torchstls.io.colour import cmyk_to_rgb
from torchstls.io.picture import Picture, from_array
from torchstls.io.reading import read_pictures
from torchstls.io.spectra import is_coordinate

MAX_TAPS = 1 << 28

_BARE = (".npy", ".npz")
"""In a bare array, three equal planes are not a grey picture in RGB."""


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
    """The same in floating point, with what the file says of its axes and its pixels' size."""
    picture = read_pictures(path, Request(max_pixels, part, psf=True))[0]
    if picture.missing is not None and picture.pixels[picture.missing].any():
        raise ValueError(f"{path}: the PSF has NaN or missing values; replace them by zero")
    if picture.colour == "cmyk":
        picture = cmyk_to_rgb(picture)
    taps, channels = picture.pixels, picture.axes.index("C")
    if (
        picture.colour == "rgb"
        and path.suffix.lower() not in _BARE
        and (taps == taps.take([0], channels)).all()
    ):
        taps = taps.take([0], channels)
    if picture.metadata.layout == "YX" and 2 in taps.shape and max(taps.shape) > 4:  # Offsets and a profile?
        taps = _without_coordinates(taps[0], path)[None]
    taps = np.ascontiguousarray(taps, np.result_type(taps.dtype, np.float32))
    if not np.isfinite(taps).all():
        raise ValueError(f"{path}: the PSF has NaN or infinite values; replace them by zero")
    if not taps.any():
        raise ValueError(f"{path}: the PSF is all zero")
    return picture.replace(pixels=taps, alpha=None, missing=None)


def read_matrix(path: Path) -> Picture:
    table = text.read(path)
    if _lists_places(table):
        raise ValueError("it lists coordinates and values, a tap to a line; save the PSF as a matrix")
    return from_array(_without_coordinates(table.values, path))


def _lists_places(table: text.Table) -> bool:
    """Whether the columns are such as x, y and value, by their heading or because two of them fill a grid."""
    rows, width = table.values.shape
    if not 3 <= width <= 5 or rows <= width:
        return False
    if {"x", "y"} <= {re.split(r"[^a-z0-9]", name.lower())[0] for name in table.heading}:
        return True
    for places in (table.values[:, :2], table.values[:, :3]):
        sides = [len(np.unique(column)) for column in places.T]
        if min(sides) > 1 and math.prod(sides) == rows == len(np.unique(places, axis=0)):
            return True
    return False


def _without_coordinates(values: np.ndarray, path: Path) -> np.ndarray:
    """The taps, without offsets or wavelengths in the first row or column."""
    for corner in (0, 1):
        top, left = (_are_coordinates(each[:, corner:]) for each in (values, values.T))
        if top != left and not corner and len(values) == len(values.T):  # Most PSFs are square.
            warnings.warn(
                f"{path}: its first {'row' if top else 'column'} goes in equal steps, but is taken as taps; "
                "remove it if it holds coordinates",
                stacklevel=2,
            )
        elif (top or left) and (not corner or (top and left)):
            return values[int(top) :, int(left) :]
    for lines in (values, values.T):
        if len(lines) == 2 and lines.shape[1] > 4 and is_coordinate(lines[0]) and not is_coordinate(lines[1]):
            raise ValueError("its coordinates are not evenly spaced; resample the PSF to the image's pixels")
    return values


def _are_coordinates(lines: np.ndarray) -> bool:
    """Whether the first line goes in equal steps, as the edge of a PSF does not, unless the next one does."""
    if len(lines) < 2 or not text.is_ramp(lines[0]) or text.is_ramp(lines[1]):
        return False
    # Three or four small counts may do so by chance.
    return lines.shape[1] > 4 or lines[0].min() < 0 or lines[0].max() > lines[1:].max()

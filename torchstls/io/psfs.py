"""Reading a PSF, from an image or from a matrix."""

import math
import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchstls.io import text
from torchstls.io.checks import Part, Request, reading, warn
from torchstls.io.colour import cmyk_to_rgb
from torchstls.io.coordinates import Coordinate, is_coordinate, is_ramp
from torchstls.io.line_shapes import aligned
from torchstls.io.picture import Picture
from torchstls.io.reading import read_pictures
from torchstls.psf import resample

MAX_TAPS = 1 << 28

_BARE = (".npy", ".npz")
"""In a bare array, three equal planes are not a grey picture in RGB."""


def read_psf(
    path: str | PathLike[str], *, part: Part = None, max_pixels: int = MAX_TAPS, like: Picture | None = None
) -> Tensor:
    """The taps in an image file, a .mat or .npz file, or a text or CSV matrix, as they are stored.

    The result is (h, w), after an axis for the file's channels and one for its planes where it has several.
    Alpha is ignored, and equal colour channels are one. `part` names a variable, a FITS HDU or a TIFF series;
    among several variables the default is the one called "psf". A line shape that has an axis of its own is
    put on the samples of the spectra `like`.
    """
    picture = read_psf_picture(Path(path), part, max_pixels)
    taps = picture.pixels
    if like and (own := picture.metadata.coordinates):
        line, ratio = aligned(torch.from_numpy(taps).squeeze(), own[0], like.metadata.coordinates)
        return resample(line, abs(ratio), ndim=1)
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
    is_text = isinstance(picture.header, text.Header)
    if is_text or (picture.metadata.layout == "YX" and 2 in taps.shape and max(taps.shape) > 4):
        with reading(path):
            picture = _without_coordinates(picture.replace(header=None) if is_text else picture, path)
        taps = picture.pixels
    taps = np.ascontiguousarray(taps, np.result_type(taps.dtype, np.float32))
    if not np.isfinite(taps).all():
        raise ValueError(f"{path}: the PSF has NaN or infinite values; replace them by zero")
    if not taps.any():
        raise ValueError(f"{path}: the PSF is all zero")
    return picture.replace(pixels=taps, alpha=None, missing=None)


def _lists_places(values: np.ndarray, headings: Sequence[str]) -> bool:
    """Whether the columns are such as x, y and value, by their heading or because two of them fill a grid."""
    rows, width = values.shape
    if not 3 <= width <= 5 or rows <= width:
        return False
    if {"x", "y"} <= {re.split(r"[^a-z0-9]", name.lower())[0] for name in headings}:
        return True
    for places in (values[:, :2], values[:, :3]):
        sides = [len(np.unique(column)) for column in places.T]
        if min(sides) > 1 and math.prod(sides) == rows == len(np.unique(places, axis=0)):
            return True
    return False


def _without_coordinates(picture: Picture, path: Path) -> Picture:
    """The taps, without offsets or wavelengths in the first row or column. A line shape keeps them aside."""
    values, headings = picture.pixels[0], picture.metadata.headings
    if _lists_places(values, headings):
        raise ValueError("it lists coordinates and values, a tap to a line; save the PSF as a matrix")
    if values.shape[1] == 2 and len(values) > 4 and is_ramp(values[:, 1]) and not is_ramp(values[:, 0]):
        values, headings = values[:, ::-1], headings[::-1]
    for corner in (0, 1):
        top, left = (_are_coordinates(each[:, corner:]) for each in (values, values.T))
        if top != left and not corner and len(values) == len(values.T):  # Most PSFs are square.
            edge = f"its first {'row' if top else 'column'} goes in equal steps, but is taken as taps"
            warn(path, f"{edge}; remove it if it holds coordinates")
        elif (top or left) and (not corner or (top and left)):
            taps = values[int(top) :, int(left) :]
            axis = Coordinate("".join(headings[:1]), values[0] if top else values[:, 0])
            is_line = top != left and 1 in taps.shape
            return picture.replace(pixels=taps[None], coordinates=(axis,) if is_line else ())
    for lines in (values, values.T):
        if len(lines) == 2 and lines.shape[1] > 4 and is_coordinate(lines[0]) and not is_coordinate(lines[1]):
            raise ValueError("its coordinates are not evenly spaced; resample the PSF to the image's pixels")
    return picture


def _are_coordinates(lines: np.ndarray) -> bool:
    """Whether the first line goes in equal steps, as the edge of a PSF does not, unless the next one does."""
    if len(lines) < 2 or not is_ramp(lines[0]) or is_ramp(lines[1]):
        return False
    # Three or four small counts may do so by chance.
    return lines.shape[1] > 4 or lines[0].min() < 0 or lines[0].max() > lines[1:].max()

"""Reading images of any format."""

import warnings
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from torchstls.io import formats, spectra
from torchstls.io.checks import MAX_PIXELS, Part, Request, reading
from torchstls.io.colour import unmultiplied
from torchstls.io.picture import Picture, relabelled

_BARE = (formats.NPY, formats.FITS)
"""The formats in which a matrix may be a table."""


def read_image(
    path: str | PathLike[str], *, axes: str | None = None, part: Part = None, max_pixels: int = MAX_PIXELS
) -> Picture:
    """The image or the spectra in a file, upright and on the file's own scale.

    A file that is damaged, truncated or too large raises a `ValueError` that names it and the cause.

    Args:
        path: The file, whose format is known by its content, or the folder of an OME-Zarr image.
        axes: What the file's axes are, such as "ZYX", where it does not say or is wrong.
        part: The number or name of a FITS HDU, a TIFF series, an OME image or a table's column. By default it
            is the first with an image.
        max_pixels: A file that declares more pixels is refused before any is decoded.
    """
    (picture,) = read_pictures(Path(path), Request(max_pixels, part, axes))
    if axes is None and formats.by_content(Path(path)) in _BARE and spectra.table_in(picture):
        warnings.warn(
            f"{path}: it looks like a table of wavelengths and spectra, which the command line keeps apart; "
            'if it is an image, give axes="YX"',
            stacklevel=2,
        )
    if picture._bayer:
        warnings.warn(
            f"{path}: it is a Bayer frame, so restore its four colours apart, as the command line does",
            stacklevel=2,
        )
    return picture


def read_pictures(path: Path, request: Request) -> list[Picture]:
    """The picture in a file, or if the request is for the whole file, one for each chip of a mosaic."""
    with reading(path):
        kind = formats.by_content(path)
        if kind is None:
            raise ValueError(f"it is not a {formats.NAMES} file")
        first = kind.module.read(path, request)
        return [
            _interpreted(each, path, kind, request) for each in (replace(first, _chips=()), *first._chips)
        ]


def _interpreted(picture: Picture, path: Path, kind: formats.Format, request: Request) -> Picture:
    """What does not depend on how the numbers were stored."""
    if request.axes is not None:
        picture = relabelled(picture, request.axes.upper(), keep_alpha=bool(kind.types))
    elif request.whole and kind in _BARE and (table := spectra.table_in(picture)):
        if kind is formats.FITS:  # Its parts are HDUs.
            picture = spectra.in_table(table, (), path, None, "save it as CSV with headings")
        else:
            picture = spectra.in_table(table, (), path, request.part)
    missing = _missing(picture)
    return replace(unmultiplied(picture), missing=missing if missing is not None and missing.any() else None)


def _missing(picture: Picture) -> np.ndarray | None:
    """Where a file that has a number for missing data has that number, or NaN."""
    storage, pixels = picture._storage, picture.pixels
    if storage is None or storage.blank is None:
        return None
    blank = np.array(storage.zero + storage.step * storage.blank).astype(pixels.dtype)
    return np.isnan(pixels) | (pixels == blank)

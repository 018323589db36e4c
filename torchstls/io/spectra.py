"""Tables of spectra. Their wavelengths and errors are set aside on reading, and put back on writing."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchstls.io.checks import Part, select
from torchstls.io.picture import Picture, joined, mapped, relabelled

_WAVELENGTH = re.compile(r"wave|lambda|loglam|λ|freq")
_COORDINATE = re.compile(rf"{_WAVELENGTH.pattern}|energy|shift|veloc|theta|m/z|time|index|pixel|\b(wl|nm)\b")
_ABOUT_THE_FLUX = re.compile(
    r"sigma|σ|uncert|^e_|err(ors?)?(?![a-z])|"
    r"(?<![a-z])(i?var|variance|std|stdd?ev|sd|unc|noise|snr|weight|mask|flags?|quality|dq)(?![a-z])"
)
_NARROW = 8
"""A bare array is taken for a table only if it is this many times longer than it is wide."""
_GAP = 1.5
"""A step this many times its neighbour is a missing sample, and no change of dispersion."""


def in_array(picture: Picture, path: Path, part: Part) -> Picture:
    """The spectra, if a bare array is a narrow table with a column of wavelengths. Else it is an image."""
    if picture._layout != "YX":
        return picture
    array = joined(picture)
    columns, layout = (array.T, "XQ") if array.shape[0] > array.shape[1] else (array, "QX")
    narrow = 1 < len(columns) <= min(_NARROW, columns.shape[1] / _NARROW)
    if not narrow or not 0 < sum(map(is_monotonic, columns)) < len(columns):
        return picture
    return in_table(relabelled(picture, layout), [""] * len(columns), path, part)


def in_table(table: Picture, headings: Sequence[str], path: Path, part: Part) -> Picture:
    """The columns of `table`, whose axes are QCX, that hold light."""
    columns, names = table.pixels[:, 0], [heading.casefold() for heading in headings]
    ordered = [n for n, column in enumerate(columns) if is_monotonic(column)]
    coordinates = [n for n in ordered if n == 0 or _is_even(columns[n]) or _COORDINATE.search(names[n])]
    if part is not None:
        chosen = [select(headings, part)]
    elif len(columns) == 1 and not (ordered and _COORDINATE.search(names[0])):
        chosen = [0]
    elif unsorted := [n for n, name in enumerate(names) if _WAVELENGTH.match(name) and n not in ordered]:
        raise ValueError(
            f"its column {headings[unsorted[0]]!r} is out of order or repeats a value; "
            "sort the rows, and put each spectrum in a file or a column of its own"
        )
    elif not coordinates:
        raise ValueError(
            "no column rises or falls throughout, as wavelengths would; sort the rows, or choose a column "
            "with --part, or give --axes XQ if each column is a spectrum, QX if each row is, YX for an image"
        )
    else:
        chosen = [
            n for n, name in enumerate(names) if n not in coordinates and not _ABOUT_THE_FLUX.search(name)
        ]
        if not chosen:
            raise ValueError("no column looks like a spectrum; choose one with --part, counting from 0")
        if chosen[1:] and not any(names):
            warnings.warn(
                f"{path}: its columns have no headings, so {len(chosen)} are taken as spectra; "
                "if some are errors, choose one with --part, counting from 0",
                stacklevel=2,
            )
    for n in coordinates:
        _check_steps(columns[n], path)
    return replace(mapped(table, lambda array: array[chosen]), _table=(table, chosen))


def whole(values: np.ndarray, like: Picture) -> tuple[np.ndarray, Picture]:
    """The values and the picture of the table that `like` came from, with `values` in their columns."""
    if like._table is None:
        return values, like
    table, chosen = like._table
    merged = table.pixels.astype(np.result_type(table.pixels, values))
    merged[chosen] = values
    return merged, table


def is_monotonic(column: np.ndarray) -> bool:
    return len(column) > 2 and bool((column[1:] > column[:-1]).all() or (column[1:] < column[:-1]).all())


def _is_even(column: np.ndarray) -> bool:
    steps = np.diff(column.astype(float))
    return bool(np.allclose(steps[1:], steps[:-1], rtol=0.05, atol=0))


def _check_steps(coordinates: np.ndarray, path: Path) -> None:
    steps = np.abs(np.diff(coordinates.astype(float)))
    for n in np.flatnonzero(np.abs(np.diff(np.log(steps))) > np.log(_GAP))[:1]:
        warnings.warn(
            f"{path}: the step between samples jumps near {coordinates[n + 1]:g}, and the PSF is in samples; "
            "resample the spectrum evenly, or split it there",
            stacklevel=2,
        )

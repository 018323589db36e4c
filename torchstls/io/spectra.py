"""Tables of spectra. Their wavelengths and errors are set aside on reading, and put back on writing."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchstls.io.checks import Part, select
from torchstls.io.picture import Picture, relabelled

_WAVELENGTH = re.compile(r"wave(?!form)|lambda|loglam|λ|freq")
_COORDINATE = re.compile(rf"{_WAVELENGTH.pattern}|energy|shift|veloc|theta|m/z|time|index|pixel|\b(wl|nm)\b")
_ABOUT_THE_FLUX = re.compile(
    r"sigma|σ|uncert|^e_|err(ors?)?(?![a-z])|"
    r"(?<![a-z])(i?var|variance|std|stdd?ev|sd|unc|noise|snr|weight|mask|flags?|quality|dq)(?![a-z])"
)
_NARROW = 8
"""A bare array is taken for a table only if it is this many times longer than it is wide."""
_GAP = 1.5
"""A step this many times its neighbour is a missing sample, and no change of dispersion."""
_DISPERSION = 8
"""The steps of a coordinate differ by less than this factor, and those of a decay or an edge by more."""
_BY_PART = "choose one with --part, counting from 0"


def table_in(picture: Picture) -> Picture | None:
    """The columns, if a bare array is a narrow table of coordinates and spectra."""
    if picture.metadata.layout != "YX":
        return None
    table = relabelled(picture, "XQ" if picture.pixels.shape[-2] > picture.pixels.shape[-1] else "QX")
    columns = table.pixels[:, 0]
    is_narrow = 1 < len(columns) <= min(_NARROW, columns.shape[1] / _NARROW)
    return table if is_narrow and 0 < sum(map(is_coordinate, columns)) < len(columns) else None


def in_table(
    table: Picture, headings: Sequence[str], path: Path, part: Part, remedy: str = _BY_PART
) -> Picture:
    """The columns of `table`, whose axes are QCX, that hold light. The `remedy` is how to choose one."""
    columns = table.pixels[:, 0]
    headings = headings or [""] * len(columns)
    names = [heading.casefold() for heading in headings]
    ordered = [n for n, column in enumerate(columns) if _is_monotonic(column)]
    coordinates = [n for n in ordered if is_coordinate(columns[n]) or _COORDINATE.search(names[n])]
    coordinates = coordinates or [n for n in ordered if n == 0]
    wavelengths = [n for n, name in enumerate(names) if _WAVELENGTH.match(name)]
    if part is not None:
        chosen = [select(headings, part)]
    elif len(columns) == 1 and not (ordered and _COORDINATE.search(names[0])):
        chosen = [0]
    elif wavelengths and not set(wavelengths) & set(ordered):
        raise ValueError(
            f"its column {headings[wavelengths[0]]!r} is out of order or repeats a value; sort the rows, and "
            "put each spectrum in a file or a column of its own, or if that column is the signal, give --part"
        )
    elif not coordinates:
        raise ValueError(
            "no column rises or falls steadily, as wavelengths would; sort the rows, or choose a column "
            "with --part, or give --axes XQ if each column is a spectrum, QX if each row is, YX for an image"
        )
    else:
        chosen = [
            n for n, name in enumerate(names) if n not in coordinates and not _ABOUT_THE_FLUX.search(name)
        ]
        if not chosen:
            raise ValueError(f"no column looks like a spectrum; {remedy}")
        if chosen[1:] and not any(names):
            warnings.warn(
                f"{path}: its columns have no headings, so {len(chosen)} are taken as spectra; "
                f"if some are errors, {remedy}",
                stacklevel=2,
            )
    for n in set(coordinates) - set(chosen):
        _check_steps(columns[n], path)
    return table.map(lambda array: array[chosen]).replace(table=(table, chosen))


def whole(values: np.ndarray, like: Picture) -> tuple[np.ndarray, Picture]:
    """The values and the picture of the table that `like` came from, with `values` in their columns."""
    if like.metadata.table is None:
        return values, like
    table, chosen = like.metadata.table
    merged = table.pixels.astype(np.result_type(table.pixels, values))
    merged[chosen] = values
    return merged, table


def keeps_coordinates(table: Picture, dtype: np.dtype) -> bool:
    """Whether this type holds them to a tenth of a step."""
    if dtype.kind != "f" or dtype.itemsize < 4:
        return dtype == table.pixels.dtype
    columns = filter(is_coordinate, table.pixels[:, 0].astype(float))
    return all(np.ptp(each.astype(dtype) - each) < np.abs(np.diff(each)).mean() / 10 for each in columns)


def is_coordinate(column: np.ndarray) -> bool:
    """Whether it rises or falls throughout, at much the same pace but for a few gaps."""
    if not _is_monotonic(column):
        return False
    slow, fast = np.quantile(np.abs(np.diff(column.astype(float))), [0.05, 0.95])
    return bool(fast < _DISPERSION * slow)


def _is_monotonic(column: np.ndarray) -> bool:
    return len(column) > 2 and bool((column[1:] > column[:-1]).all() or (column[1:] < column[:-1]).all())


def _check_steps(coordinates: np.ndarray, path: Path) -> None:
    steps = np.abs(np.diff(coordinates.astype(float)))
    for n in np.flatnonzero(np.abs(np.diff(np.log(steps))) > np.log(_GAP))[:1]:
        warnings.warn(
            f"{path}: the step between samples jumps near {coordinates[n + 1]:g}, and the PSF is in samples; "
            "resample the spectrum evenly, or split it there",
            stacklevel=2,
        )

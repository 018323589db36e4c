"""What the numbers of a text file are: spectra in columns or in rows, or a matrix."""

from pathlib import Path

import numpy as np

from torchstls.io import spectra
from torchstls.io.checks import Request, warn
from torchstls.io.coordinates import WAVELENGTH, is_coordinate, is_ramp
from torchstls.io.picture import Picture, assemble, relabelled
from torchstls.io.storage import Storage
from torchstls.io.text.table import Table, read_table

_SHORTEST = 8
"""Fewer numbers in a heading are labels, and no spectral axis."""


def read(path: Path, request: Request) -> Picture:
    table = read_table(path, request)
    if request.psf:
        return _picture(_as_taps(_without_labels(table)), "YX")
    rows, width = table.values.shape
    axes = request.axes and request.axes.upper()
    is_wide = width > max(rows, 2) and not table.headings
    is_labelled = _corner(table) or (is_wide and any(map(_is_axis, (table.values[0], table.values[:, 0]))))
    if axes and not (axes in ("XQ", "QX") and is_labelled):
        return relabelled(_picture(_without_labels(table), "XQ"), axes)
    if (axes or _direction(table, path, is_wide)) == "XQ":
        return spectra.in_columns(_picture(table, "XQ"), path, request.part)
    places = _corner(table) or int(_is_axis(table.values[1:, 0]))
    return spectra.in_rows(_picture(table, "QX"), path, request.part, places)


def _picture(table: Table, layout: str) -> Picture:
    storage = Storage(table.values.dtype, blank=np.nan)
    return assemble(table.values, layout, header=table, storage=storage, headings=table.headings)


def _corner(table: Table) -> int:
    """If the first row is numeric headings, how many cells before them are empty or words."""
    top = table.values[0]
    corner = int(np.isfinite(top).argmax())
    return corner if is_coordinate(top[corner:]) or _counts(top[corner:]) else 0


def _is_axis(numbers: np.ndarray) -> bool:
    return len(numbers) >= _SHORTEST and is_coordinate(numbers)


def _counts(numbers: np.ndarray) -> bool:
    """Whether they go 0, 1, 2 or 1, 2, 3."""
    return len(numbers) > 1 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _direction(table: Table, path: Path, is_wide: bool) -> str:
    """QX if each row is a spectrum, and XQ if each column is. They run the way that the coordinates do."""
    rows, width = table.values.shape
    across, down = _is_axis(table.values[0, _corner(table) or 1 :]), _is_axis(table.values[1:, 0])
    corner = "".join(table.headings[:1]).casefold()
    named = WAVELENGTH.match(corner) or corner.strip("[()]") in ("nm", "cm-1", "ev")
    remedy = "give --axes QX if each row is a spectrum, XQ if each column is, or YX for an image"
    if not across and is_wide:
        raise ValueError(f"it has more columns than rows, and no wavelengths in its first row; {remedy}")
    if not across or (rows >= width and ((named and down) or not (_corner(table) or down))):
        return "XQ"
    if not down:
        return "QX"
    if named or max(rows, width) < 2 * min(rows, width):
        raise ValueError(f"both its first row and its first column could be wavelengths; {remedy}")
    warn(path, f"its first row and column both go in order, and the longer is taken as wavelengths; {remedy}")
    return "QX" if width > rows else "XQ"


def _without_labels(table: Table) -> Table:
    """A matrix without the numbers that label its rows and columns, as pandas and R write them."""
    if corner := _corner(table):
        return table.without(1, corner)
    top, rest = table.values[0], table.values[1:]
    if len(top) > 2 and top[0] == 0 and _counts(top):
        if (rest % 1).any():
            return table.without(1, 0)
        if len(rest) == len(top):
            raise ValueError(f"line {table.lines[0]} may number the columns; remove it, or add a heading")
    spare = table.headings and (not table.headings[0] or len(top) == len(table.values) + 1)
    return table.without(0, 1) if spare and len(top) > 1 and _counts(table.values[:, 0]) else table


def _as_taps(table: Table) -> Table:
    for row in np.flatnonzero(np.isnan(table.values).any(1))[:1]:
        raise ValueError(f"{table.fault(table.lines[row])}; a PSF has no NaN, so write 0 for no light")
    if len(table.columns) > 2 and np.diff(table.columns).max() > 1 and not is_ramp(table.columns):
        raise ValueError(f"line {table.lines[0]}: there are words or empty cells among its taps")
    return table

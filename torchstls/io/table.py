"""Spectra as CSV or text. A new file is the old one, with other numbers in the cells that changed."""

from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from torchstls.io import spectra, text
from torchstls.io.checks import Request, check_size
from torchstls.io.encoding import read_lines
from torchstls.io.picture import Picture, assemble, joined


@dataclass(frozen=True)
class Header:
    table: text.Table
    lines: list[str]
    encoding: str


def read(path: Path, request: Request) -> Picture:
    if request.psf:
        from torchstls.io.psfs import read_matrix

        return read_matrix(path)
    table = text.read(path, spectra=True)
    check_size(table.values.shape, request.max_pixels)
    picture = assemble(table.values, "XQ", header=Header(table, *read_lines(path)))
    if request.axes:
        return picture
    if table.values.shape[1] > max(len(table.values), 2) and not table.heading:
        raise ValueError(
            "it has more columns than rows; save a spectrum in columns, "
            "or give --axes QX if each row is a spectrum, or YX for an image"
        )
    return spectra.in_table(picture, table.heading, path, request.part)


def write(file: BinaryIO, picture: Picture, tabs: bool = False) -> None:
    array, header = joined(picture), picture.header
    if header is None:
        file.write(_plain(array.T if picture.metadata.layout == "QX" else array, tabs).encode())
        return
    table, lines = header.table, list(header.lines)
    changed = (array != table.values.astype(array.dtype)) & ~(np.isnan(array) & np.isnan(table.values))
    digits = list(map(_digits, array.T))
    for line, numbers, fresh in zip(table.lines, array, changed, strict=True):
        cells = {table.columns[n]: _spelled(numbers[n], digits[n], table.mark) for n in np.flatnonzero(fresh)}
        if cells:
            lines[line - 1] = text.rewritten(lines[line - 1], table.delimiter, cells)
    file.write("".join(lines).encode(header.encoding, "surrogateescape"))


def _plain(array: np.ndarray, tabs: bool) -> str:
    if array.ndim > 2:
        raise ValueError(f"CSV cannot hold a {'×'.join(map(str, array.shape))} image; write a TIFF")
    comma = "," if array.dtype.kind == "f" else ", "  # A bare 1,25 could be one number.
    return "".join(
        ("\t" if tabs else comma).join(map(str, row)) + "\n" for row in array.reshape(len(array), -1)
    )


def _digits(column: np.ndarray) -> int:
    """More than any noise leaves, however large the offset that the signal rides on."""
    known = column[np.isfinite(column)].astype(float)
    spread = np.ptp(known) if known.size else 0
    return int(np.clip(9 + np.log10(np.abs(known).max() / spread), 9, 17)) if spread else 9


def _spelled(number: np.number, digits: int, mark: str) -> str:
    """Never with three digits after the mark, which may read as thousands."""
    plain = f"{number:.{digits}g}"
    return (plain + "0" * (plain[-4:-3] == "." and plain[-3:].isdigit())).replace(".", mark)

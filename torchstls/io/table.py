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
    headings = table.heading or [""] * table.values.shape[1]
    return spectra.in_table(picture, headings, path, request.part)


def write(file: BinaryIO, picture: Picture) -> None:
    array, header = joined(picture), picture.header
    if header is None:
        file.write(_plain(array.T if picture._layout == "QX" else array).encode())
        return
    table, lines = header.table, list(header.lines)
    changed = (array != table.values.astype(array.dtype)) & ~np.isnan(array)
    for line, numbers, fresh in zip(table.lines, array, changed, strict=True):
        if cells := {table.columns[n]: _spelled(numbers[n], table.mark) for n in np.flatnonzero(fresh)}:
            lines[line - 1] = text.rewritten(lines[line - 1], table.delimiter, cells)
    file.write("".join(lines).encode(header.encoding, "surrogateescape"))


def _plain(array: np.ndarray) -> str:
    if array.ndim > 2:
        raise ValueError(f"CSV cannot hold a {'×'.join(map(str, array.shape))} image; write a TIFF")
    return "".join(",".join(map(str, row)) + "\n" for row in array.reshape(len(array), -1))


def _spelled(number: np.number, mark: str) -> str:
    """With more digits than any noise leaves, and never three after the mark, which may read as thousands."""
    digits = f"{number:.9g}"
    return (digits + "0" * (digits[-4:-3] == "." and digits[-3:].isdigit())).replace(".", mark)

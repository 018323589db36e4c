"""A matrix in a text or CSV file, as MATLAB, ImageJ, NumPy, pandas or a spreadsheet saves it."""

import csv
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchstls.io.encoding import read_text

_PLAIN = r"(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?"
_GROUPED = r"[1-9]\d{0,2}(?P<group>[,.' ])\d{3}((?P=group)\d{3})*((?!(?P=group))[.,]\d+)?"
_NUMBER = re.compile(rf"[-+]?({_PLAIN}|{_GROUPED}|nan|inf)", re.IGNORECASE)
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# A spreadsheet's #DIV/0!, #N/A or #### is a bad cell, and no comment.
_COMMENT = re.compile(r"^\s*(%|#(?![A-Z/0¡¿]+[!?]|N/?[AV]\b|#+[,;\t])).*|\s#\s.*")
_DECIMAL_COMMA = r"[-+]?\d+,\d+([eE][-+]?\d+)?"


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read(path: Path) -> np.ndarray:
    """Titles, comments, labels and empty rows are passed over. What could be read two ways is refused."""
    text = (
        unicodedata.normalize("NFKC", read_text(path, errors="replace")).replace("−", "-").replace("’", "'")
    )
    if "\0" in text:
        raise ValueError("it is not a PNG, JPEG, TIFF, FITS, NumPy, MATLAB or text file")
    lines = {n: _COMMENT.sub("", line).rstrip() for n, line in enumerate(text.split("\n"), 1)}
    lines = {n: line for n, line in lines.items() if line.strip(' \t,;|"')}
    delimiter = _delimiter(lines)
    rows = _without_labels([_Row(n, _split(line, delimiter)) for n, line in lines.items()])
    _check_cells(rows)
    mark = _decimal_mark(rows, delimiter)
    digits = str.maketrans({mark: "."} | dict.fromkeys(set(",.' ") - {mark}))
    return np.array([[float(cell.translate(digits)) for cell in row.cells] for row in rows])


def _delimiter(lines: dict[int, str]) -> str:
    """What parts the cells, judged by the lines that hold only numbers, or else by the last line."""
    numeric = {n: line for n, line in lines.items() if re.fullmatch(r"""[-+\d\seE.,;|"']+""", line)}
    numeric = numeric or dict(list(lines.items())[-1:])
    sample = [line.strip(" \t,;|") for line in numeric.values()]
    for delimiter in ";|\t":
        if any(delimiter in line for line in sample):
            return delimiter
    if not any("," in line for line in sample):
        return " "
    words = [line.split() for line in sample]
    if all(re.fullmatch(rf"{_DECIMAL_COMMA}|[-+]?\d+", word) for line in words for word in line):
        if any(len(line) > 1 for line in words):
            return " "
        raise ValueError(
            f"line {next(iter(numeric))}: {sample[0]!r} could be two numbers, or one with a decimal comma; "
            "use decimal points, or semicolons between the columns"
        )
    return ","


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.strip(" \t,;|").split())
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _without_labels(rows: list[_Row]) -> list[_Row]:
    """Drop the titles above the matrix, and the empty columns and the row numbers to its left."""
    first = next((n for n, row in enumerate(rows) if not _is_title(row, len(rows[-1].cells))), None)
    if first is None:
        raise ValueError("it holds no matrix of numbers")
    heading, rows = rows[first - 1].cells if first else [], rows[first:]
    if _numbers_the_columns(rows):
        heading, rows = rows[0].cells, rows[1:]
    while all(len(row.cells) > 1 and not row.cells[0] for row in rows):
        heading, rows = heading[1:], [_Row(line, cells[1:]) for line, cells in rows]
    width, labels = len(rows[0].cells), [row.cells[0] for row in rows]
    unnamed = len(heading) == width and not heading[0]
    if width > 1 and (_counts(labels, 0) or _counts(labels, 1)):
        if unnamed:
            return [_Row(line, cells[1:]) for line, cells in rows]
        if len(rows) > 2 and width == len(rows) + 1 and heading:
            raise ValueError(f"line {rows[0].line}: the first column may number the rows; remove it if so")
    return rows


def _is_title(row: _Row, width: int) -> bool:
    """A row of numbers with a slip in it is not a title, so that it is reported and not dropped."""
    cells = [cell for cell in row.cells if cell]
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    if numbers == 0:
        return True
    worded = cells[0][0].isalpha() and not _NUMBER.fullmatch(cells[0])
    return (worded and len(row.cells) != width) or 2 * numbers < len(cells)


def _numbers_the_columns(rows: list[_Row]) -> bool:
    """Whether the first row is 0, 1, 2, ... as pandas writes it, or 1, 2, 3, ... after an empty corner."""
    (line, cells), rest = rows[0], rows[1:]
    if not rest or len(cells) < 3:
        return False
    if not cells[0] and rest[0].cells[0]:
        return _counts(cells[1:], 0) or _counts(cells[1:], 1)
    if not _counts(cells, 0):
        return False
    if not all(cell.isdigit() for row in rest for cell in row.cells):
        return True
    if len(rest) == len(cells):
        raise ValueError(f"line {line} may number the columns; remove it if so, or else write its 0 as 0.0")
    return False


def _counts(cells: list[str], start: int) -> bool:
    return cells == [str(start + n) for n in range(len(cells))]


def _check_cells(rows: list[_Row]) -> None:
    for line, cells in rows:
        for column, cell in enumerate(cells, 1):
            if not _NUMBER.fullmatch(cell):
                problem = (
                    f"{cell[:30]!r} is not a number" if cell else "the cell is empty; write 0 for no light"
                )
                raise ValueError(f"line {line}, column {column}: {problem}")
        if len(cells) != len(rows[0].cells):
            raise ValueError(
                f"line {line} has {len(cells)} numbers, but line {rows[0].line} has {len(rows[0].cells)}"
            )


def _decimal_mark(rows: list[_Row], delimiter: str) -> str:
    """Point or comma. The other one can only part thousands."""
    marked = [(line, cell) for line, cells in rows for cell in cells if "." in cell or "," in cell]
    doubtful = [(line, cell) for line, cell in marked if _COULD_BE_THOUSANDS.fullmatch(cell)]
    votes: dict[str, tuple[int, str]] = {}
    for line, cell in marked:
        if not _COULD_BE_THOUSANDS.fullmatch(cell):
            last = re.findall("[.,]", cell)[-1]
            votes.setdefault(last if cell.count(last) == 1 else ".,".replace(last, ""), (line, cell))
    if len(votes) > 1:
        (line, point), (other, comma) = votes["."], votes[","]
        raise ValueError(
            f"line {line} has {point!r} and line {other} has {comma!r}; use either decimal points or commas"
        )
    if votes:
        return next(iter(votes))
    # Only a spreadsheet parts thousands with a point, and then its smaller numbers are whole.
    whole = any(cell.isdigit() and int(cell) for row in rows for cell in row.cells)
    for line, cell in doubtful:
        if "," in cell or (whole and delimiter in ";\t"):
            raise ValueError(
                f"line {line}: {cell!r} could be a fraction or thousands; "
                "save the numbers without thousands separators, or with four decimals"
            )
    return "."

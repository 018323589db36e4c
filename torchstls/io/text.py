"""A matrix in a text or CSV file, as MATLAB, ImageJ, NumPy, pandas or a spreadsheet saves it."""

import csv
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchstls.io.encoding import read_text
from torchstls.io.formats import NAMES

_PLAIN = r"(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?"
_GROUPED = r"[1-9]\d{0,2}(?P<group>[,.' ])\d{3}((?P=group)\d{3})*((?!(?P=group))[.,]\d+)?"
_NUMBER = re.compile(rf"[-+]?({_PLAIN}|{_GROUPED}|nan|inf)", re.IGNORECASE)
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# A spreadsheet's #DIV/0!, #N/A or #### is a bad cell, and no comment.
_COMMENT = re.compile(r"^\s*(%|#(?![A-Z/0¡¿]+[!?]|N/?[AV]\b|#+[,;\t])).*|\s#\s.*")
_DECIMAL_COMMA = r"[-+]?\d+,\d+([eE][-+]?\d+)?"


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table(NamedTuple):
    values: np.ndarray
    heading: list[str]
    """A name for each column, or none."""
    lines: list[int]
    """The line that each row is on, from 1."""
    columns: list[int]
    """Which cell of its line each column is, from 0."""
    delimiter: str
    mark: str
    """The decimal point or comma."""


def read(path: Path, spectra: bool = False) -> Table:
    """Titles, comments, labels and empty rows are passed over. What could be read two ways is refused.

    Among `spectra`, so are columns of words, which in a matrix would be a slip.
    """
    text = _normalised(read_text(path, errors="replace"))
    if "\0" in text:
        raise ValueError("it is not text, nor in any other format that torchstls reads")
    every = text.split("\n")
    lines = {n: _uncommented(line) for n, line in enumerate(every, 1)}
    lines = {n: line for n, line in lines.items() if line.strip(' \t,;|"')}
    delimiter = _delimiter(lines)
    heading, rows = _without_labels([Row(n, _split(line, delimiter)) for n, line in lines.items()])
    left = len(_split(lines[rows[0].line], delimiter)) - len(rows[0].cells)
    if len(heading) < len(rows[0].cells):  # NumPy and most instruments write it as a comment.
        above = [line for line in every[: rows[0].line - 1] if line.strip(" \t#%-=")][-1:]
        heading = _split("".join(above).lstrip(" #%"), delimiter)
    width = max(len(row.cells) for row in rows)
    numeric = {n for row in rows for n, cell in enumerate(row.cells) if _NUMBER.fullmatch(cell)}
    words = set(range(width)) - numeric if spectra else set()
    _check_cells(rows, words, "nan for no data" if spectra else "0 for no light")
    kept = [n for n in range(width) if n not in words]
    rows = [Row(line, [cells[n] for n in kept]) for line, cells in rows]
    mark = _decimal_mark(rows, delimiter)
    digits = str.maketrans({mark: "."} | dict.fromkeys(set(",.' ") - {mark}))
    values = np.array([[float(cell.translate(digits)) for cell in row.cells] for row in rows])
    heading = [heading[n] for n in kept] if len(heading) == width else []
    return Table(values, heading, [row.line for row in rows], [left + n for n in kept], delimiter, mark)


def rewritten(line: str, delimiter: str, cells: Mapping[int, str]) -> str:
    """A line of a table, with other text in some of its cells."""
    plain, end = _normalised(line), 0
    line = line if len(line) == len(plain) else plain
    for column, old in enumerate(_split(_uncommented(plain.rstrip("\x1a\0")), delimiter)[: max(cells) + 1]):
        start, new = plain.index(old.replace('"', '""'), end), cells.get(column)
        if new is not None:
            new = f'"{new}"' if delimiter in new and line[start - 1 : start] != '"' else new
            line, plain = (each[:start] + new + each[start + len(old) :] for each in (line, plain))
        end = start + len(new or old)
    return line


def is_ramp(numbers: Sequence[float] | np.ndarray) -> bool:
    """Whether they go in equal steps, as coordinates do. In a long row, rounding may show."""
    steps = np.diff(numbers)
    return (
        len(steps) > 1
        and steps[0] != 0
        and np.allclose(steps, steps.mean(), 0.1 if len(steps) > 3 else 1e-6, 0)
    )


def _normalised(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("−", "-").replace("’", "'")


def _uncommented(line: str) -> str:
    return _COMMENT.sub("", line).rstrip()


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
        above = [line for n, line in lines.items() if n < next(iter(numeric))]
        if above and re.fullmatch(r"[^,]*[^,\s],[^,\s][^,]*", above[-1]):  # Two headings, and not a sentence.
            return ","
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


def _without_labels(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The heading and the matrix, without the titles above and the empty columns and row numbers beside."""
    first = next((n for n, row in enumerate(rows) if not _is_title(row, len(rows[-1].cells))), None)
    if first is None:
        raise ValueError(f"it is not a {NAMES.replace(' text,', '')} file, and holds no matrix of numbers")
    above, rows = [row.cells for row in rows[:first]][-2:], rows[first:]
    heading = above[-1] if above else []
    if above[1:] and len(above[0]) == len(heading):  # Names, and under them units.
        heading = [" ".join(pair).strip() for pair in zip(*above, strict=True)]
    if _numbers_the_columns(rows):
        heading, rows = rows[0].cells, rows[1:]
    while all(len(row.cells) > 1 and not row.cells[0] for row in rows):
        heading, rows = heading[1:], [Row(line, cells[1:]) for line, cells in rows]
    width, labels = len(rows[0].cells), [row.cells[0] for row in rows]
    unnamed = len(heading) == width and not heading[0]
    if width > 1 and (_counts(labels, 0) or _counts(labels, 1)):
        if unnamed:
            return heading[1:], [Row(line, cells[1:]) for line, cells in rows]
        if len(rows) > 2 and width == len(rows) + 1 and heading:
            raise ValueError(f"line {rows[0].line}: the first column may number the rows; remove it if so")
    return heading, rows


def _is_title(row: Row, width: int) -> bool:
    """A row of numbers with a slip in it is not a title, so that it is reported and not dropped."""
    cells = [cell for cell in row.cells if cell]
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    if numbers == 0:
        return True
    worded = cells[0][0].isalpha() and not _NUMBER.fullmatch(cells[0])
    return (worded and len(row.cells) != width) or 2 * numbers < len(cells)


def _numbers_the_columns(rows: list[Row]) -> bool:
    """Whether the first row is 0, 1, 2, ... as pandas writes it, or coordinates after a corner."""
    (line, cells), rest = rows[0], rows[1:]
    if not rest or len(cells) < 3:
        return False
    if not _NUMBER.fullmatch(cells[0]) and rest[0].cells[0]:
        plain = all(re.fullmatch(f"[-+]?{_PLAIN}", cell) for cell in cells[1:])
        ramp = plain and is_ramp([float(cell.replace(",", ".")) for cell in cells[1:]])
        return ramp or (not cells[0] and (_counts(cells[1:], 0) or _counts(cells[1:], 1)))
    if not _counts(cells, 0):
        return False
    if not all(cell.isdigit() for row in rest for cell in row.cells):
        return True
    if len(rest) == len(cells):
        raise ValueError(f"line {line} may number the columns; remove it if so, or else write its 0 as 0.0")
    return False


def _counts(cells: list[str], start: int) -> bool:
    return cells == [str(start + n) for n in range(len(cells))]


def _check_cells(rows: list[Row], words: set[int], empty: str) -> None:
    """Outside the columns of `words`, each row must have the same cells, all numbers."""
    counts = []
    for line, cells in rows:
        for column, cell in enumerate(cells):
            if column not in words and not _NUMBER.fullmatch(cell):
                problem = f"{cell[:30]!r} is not a number" if cell else f"the cell is empty; write {empty}"
                raise ValueError(f"line {line}, column {column + 1}: {problem}")
        counts.append(sum(column not in words for column in range(len(cells))))
        if counts[-1] != counts[0]:
            raise ValueError(f"line {line} has {counts[-1]} numbers, but line {rows[0].line} has {counts[0]}")


def _decimal_mark(rows: list[Row], delimiter: str) -> str:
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

"""The types of option values. Each takes the text as typed, and says what it expected if that is wrong."""

import math
from argparse import ArgumentTypeError
from pathlib import Path

from torchstls.io.formats import SUFFIXES, suffix_of, writer_of


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def level(text: str) -> float:
    if not 0 <= _number(text) < math.inf:
        raise ArgumentTypeError(f"expected a number that is zero or positive, such as 0.01, not {text!r}")
    return float(text)


def count(text: str) -> int:
    if not (_number(text) >= 1 and _number(text).is_integer()):
        raise ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}")
    return int(float(text))


def bounds(text: str) -> tuple[float | None, float | None]:
    sides = [side.strip() for side in text.split(",")]
    if len(sides) == 2:
        low, high = _number(sides[0] or "-inf"), _number(sides[1] or "inf")
        if low < high:
            return None if low == -math.inf else low, None if high == math.inf else high
    raise ArgumentTypeError(f"expected LOW,HIGH in that order, such as 0,255 or 0,inf, not {text!r}")


def part(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def suffix(text: str) -> str:
    ending = "." + text.lower().removeprefix(".")
    name = Path("image" + ending)
    if writer_of(name) is None or ending.removeprefix(".ome") != suffix_of(name):
        raise ArgumentTypeError(f"expected one of {SUFFIXES.replace('.', '')} or ome.tif, not {text!r}")
    return ending

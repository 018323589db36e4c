"""`--psf-grid`: PSFs that vary over the frame, from files or from the image's stars."""

import math
from argparse import ArgumentTypeError

from torch import Tensor

AS_STORED = "file"


def cells(text: str) -> tuple[int, ...]:
    """The option's value. It is empty if the file's own axes are to say."""
    sides = [] if text.lower() == AS_STORED else text.lower().replace("x", ",").split(",")
    if len(sides) not in (0, 2) or not all(side.isdecimal() and int(side) > 0 for side in sides):
        raise ArgumentTypeError(f"expected ROWS,COLUMNS, such as 5,5, or nothing, not {text!r}")
    return tuple(map(int, sides))


def arranged(taps: Tensor, sides: tuple[int, ...], channels: int) -> Tensor:
    """Files' taps (frames, channels, planes, h, w), row by row, as (rows, columns, channels, h, w)."""
    stacks, size = [n for n in taps.shape[:3] if n > 1], taps.shape[3:]
    if not sides and len(stacks) != 2:
        raise ValueError(
            "the PSF's file is not (rows, columns, h, w); say how many there are, as in --psf-grid 5,5"
        )
    sides = sides or tuple(stacks)
    if math.prod(stacks) == math.prod(sides):
        return taps.reshape(*sides, 1, *size)
    if taps.shape[1] == channels and math.prod(stacks) == math.prod(sides) * channels:
        return taps.transpose(1, 2).reshape(*sides, channels, *size)
    raise ValueError(
        f"--psf-grid {sides[0]},{sides[1]} needs {math.prod(sides)} PSFs, but there are {math.prod(stacks)}"
    )

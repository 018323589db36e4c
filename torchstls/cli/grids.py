"""`--psf-grid`: PSFs that vary over the frame, from files or from the image's stars."""

import math
from argparse import ArgumentTypeError

import torch
from torch import Tensor

from torchstls.io.picture import Picture, joined
from torchstls.psf.support import resized

AS_STORED = "file"


def cells(text: str) -> tuple[int, ...]:
    """The option's value. It is empty if the file's own axes are to say."""
    sides = [] if text.lower() == AS_STORED else text.lower().replace("x", ",").split(",")
    if len(sides) not in (0, 2) or not all(side.isdecimal() and int(side) > 0 for side in sides):
        raise ArgumentTypeError(f"expected ROWS,COLUMNS, such as 5,5, or nothing, not {text!r}")
    return tuple(map(int, sides))


def stacked(picture: Picture) -> Tensor:
    """A file's PSFs in their stored order, with any channels that it names just before the plane."""
    order = (
        picture.metadata.layout
        if picture.header is None
        else picture.metadata.layout.replace("C", "")[:-2] + "CYX"
    )
    return torch.from_numpy(joined(picture, order).copy())


def arranged(files: list[Tensor], sides: tuple[int, ...], channels: int) -> Tensor:
    """(rows, columns, channels, h, w). Without `sides`, those of one file's first two axes."""
    stored = () if files[1:] else tuple(n for n in files[0].shape[:-2] if n > 1)
    if not sides and len(stored) < 2:
        raise ValueError(
            "the PSF is not one file of (rows, columns, h, w); say how many, as in --psf-grid 5,5"
        )
    sides = sides or stored[:2]
    if len(stored) > 1 and stored[:2] != sides and math.prod(stored[:2]) == math.prod(sides):
        raise ValueError(f"the PSF's file holds a grid of {stored[0]},{stored[1]}; leave out the numbers")
    size = tuple(max(file.shape[axis] for file in files) for axis in (-2, -1))
    taps, count = torch.cat([resized(file, size).reshape(-1, *size) for file in files]), math.prod(sides)
    if len(taps) != count and (len(taps), files[0].shape[-3:-2]) != (count * channels, (channels,)):
        raise ValueError(f"--psf-grid {sides[0]},{sides[1]} needs {count} PSFs, but there are {len(taps)}")
    return taps.view(*sides, -1, *size)

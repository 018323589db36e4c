"""Cut an image into overlapping tiles that leave no seam."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._tensors import Shape

PIXELS = {1: 2**19, 2: 2**19, 3: 2**22}
"""About how many pixels of each channel are solved at once. More is slower on a CPU, despite less overlap."""
STRIDE = 8
"""The network, the search for defects and the floor under sources all work on blocks that divide this."""


class Span(NamedTuple):
    """Along one axis: a tile reads from `first` to `last`, and gives the result from `start` to `stop`."""

    first: int
    start: int
    stop: int
    last: int

    @property
    def read(self) -> range:
        return range(self.first, self.last)

    @property
    def place(self) -> slice:
        """Where the result goes in the image."""
        return slice(self.start, self.stop)

    @property
    def core(self) -> slice:
        """Where it lies in the tile."""
        return slice(self.start - self.first, self.stop - self.first)

    @property
    def alone(self) -> "Span":
        """The same span, in an image that holds only what it reads."""
        return Span(*(place - self.first for place in self))


Tile = tuple[Span, ...]


def margin_for(size: Shape) -> Shape:
    """How far along each axis a tile must overlap its neighbours to leave no seam, for a PSF of `size`.

    The last check looks 40 pixels each way.
    A stack's PSF is mostly faint wings, and a margin costs it the most.
    """
    return tuple(max(48, k + 32, 3 * k // 2) if len(size) < 3 else k // 2 + 8 for k in size)


def cover(shape: Shape, margin: Shape, periodic: bool) -> Iterator[Tile]:
    counts = [1] * len(shape)

    def side(axis: int) -> float:
        return shape[axis] / counts[axis] + 2 * margin[axis] * (counts[axis] > 1)

    while math.prod(map(side, range(len(shape)))) > PIXELS[len(shape)]:
        # Cut where the margins waste the least, unless they would be most of a tile.
        axis = max(range(len(shape)), key=lambda a: shape[a] / (counts[a] + 1) / margin[a])
        if shape[axis] / (counts[axis] + 1) < 3 * margin[axis]:
            break
        counts[axis] += 1
    return itertools.product(*map(spans, shape, counts, margin, [periodic] * len(shape)))


def spans(length: int, count: int, margin: int, periodic: bool) -> list[Span]:
    """Nearly equal pieces, which start on whole blocks so that all are treated alike."""
    cuts = [length * k // count // STRIDE * STRIDE for k in range(count)] + [length]
    margin = math.ceil(margin / STRIDE) * STRIDE * (count > 1)
    low, high = (-margin, length + margin) if periodic else (0, length)
    return [Span(max(a - margin, low), a, b, min(b + margin, high)) for a, b in itertools.pairwise(cuts)]


def rim(tile: Tile, size: Shape, device: torch.device) -> Tensor:
    """The pixels that a PSF of `size` connects to what lies beyond a cut, where no boundary rule holds."""
    felt = torch.zeros((), dtype=torch.bool, device=device)
    for (first, start, stop, last), k in zip(tile, size, strict=True):
        place = torch.arange(first, last, device=device)
        felt = felt[..., None] | (place < min(first + k // 2, start)) | (place >= max(last - k // 2, stop))
    return felt

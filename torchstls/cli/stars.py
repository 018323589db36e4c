"""`--psf stars` and `beads`: a PSF from the image itself."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchstls.io.picture import Picture
from torchstls.psf import extract

NAMES = ("stars", "beads")
_SIZE, _LARGEST = 25, 101
_WIDTHS = 5
"""Unless its size is given, a PSF holds this many full widths at half maximum."""
_SEARCHED = {1: (2**22,), 2: (4096, 4096), 3: (128, 512, 512)}
"""Sources are sought in no more than this of the image's middle, which bounds the memory."""

Light = Callable[[Picture, tuple[slice, ...]], Tensor]
"""For a window, the first frame's (channels, *space) in linear light, with NaN at bad and clipped pixels."""


class Extracted:
    def __init__(self, text: str) -> None:
        self._name, _, sides = text.lower().partition(":")
        self.takes_volumes = self._name == "beads"
        if sides and not all(side.isdecimal() for side in sides.split(",")):
            raise ValueError(f"--psf {text}: {self._name} takes SIZE, Y,X or Z,Y,X, in whole pixels")
        self._size = tuple(map(int, sides.split(","))) if sides else ()

    def __call__(self, picture: Picture, ndim: int, light: Light) -> tuple[Tensor, str]:
        """The PSFs (channels, *space), and a note."""
        if picture._bayer:
            raise ValueError(
                f"--psf {self._name} cannot measure a Bayer frame; give a model, such as moffat:2"
            )
        shape = picture.pixels.shape[-ndim:]
        middle = (
            slice(max(n - k, 0) // 2, (n + k) // 2) for n, k in zip(shape, _SEARCHED[ndim], strict=True)
        )
        image = light(picture, tuple(middle))

        def bounded(sides: list[int]) -> tuple[int, ...]:
            return tuple(min(k | 1, _LARGEST, n - 1 | 1) for k, n in zip(sides, shape, strict=True))

        size = (self._size * ndim if len(self._size) == 1 else self._size) or bounded([_SIZE] * ndim)
        try:
            taps = extract(image, size, ndim=ndim)
            wanted = bounded([max(_WIDTHS * _width(taps, axis), size[axis]) for axis in range(-ndim, 0)])
            if not self._size and wanted != size:
                taps = extract(image, size := wanted, ndim=ndim)
        except ValueError as error:
            remedy = f" (this was --psf {self._name}:{','.join(map(str, size))})"
            raise ValueError(
                f"{error}{remedy}; or give a PSF file or a model, such as gaussian:1.5"
            ) from None
        return taps, f"PSF of {'×'.join(map(str, size))} from its {self._name}"


def _width(taps: Tensor, axis: int) -> int:
    """The most taps along an axis at which any channel's PSF has half of its peak."""
    profiles = taps.movedim(axis, 1).unsqueeze(-1).flatten(2).amax(2)
    return int(torch.count_nonzero(profiles > profiles.amax(1, True) / 2, 1).max())

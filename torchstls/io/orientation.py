"""The orientation tag of EXIF and TIFF. Pictures are turned upright, since a PSF is given as one sees it."""

from dataclasses import replace

import numpy as np

from torchstls.io.picture import Picture

ORIENTATION = 274

_MARK = b"Exif\0\0"
_FLIPS = {2: (-1,), 3: (-2, -1), 4: (-2,), 5: (), 6: (-1,), 7: (-2, -1), 8: (-2,)}


def upright(picture: Picture, orientation: int) -> Picture:
    """The picture as a viewer shows it. Orientations from 5 up exchange rows and columns."""
    if orientation not in _FLIPS:
        return picture

    def turn(array: np.ndarray) -> np.ndarray:
        return np.flip(array.swapaxes(-2, -1) if orientation > 4 else array, _FLIPS[orientation]).copy()

    alpha = None if picture.alpha is None else turn(picture.alpha)
    dpi = picture.dpi[::-1] if picture.dpi and orientation > 4 else picture.dpi
    return replace(picture, pixels=turn(picture.pixels), alpha=alpha, dpi=dpi)


def with_exif(picture: Picture, block: bytes | None) -> Picture:
    """The picture upright, with the rest of its EXIF block."""
    if not block:
        return picture
    from PIL import Image

    exif = Image.Exif()
    try:
        exif.load(block)
    except SyntaxError:  # Viewers pass over a block that is not EXIF, and show the picture as it is stored.
        return picture
    orientation = exif.pop(ORIENTATION, 1)
    if orientation not in _FLIPS:  # Untouched, a camera maker's notes keep their offsets.
        return replace(picture, _exif=_MARK + block.removeprefix(_MARK))
    return replace(upright(picture, orientation), _exif=exif.tobytes())

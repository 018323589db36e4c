"""Camera raw files, by LibRaw through rawpy, developed to linear sRGB and no further."""

from pathlib import Path
from typing import Any

import numpy as np

from torchstls.io.checks import Request, check_size, require
from torchstls.io.picture import Picture, assemble
from torchstls.io.tiff import exif

rawpy = require("rawpy", "camera raw files")

SATURATION = 0.995 * 65535
"""The clipping level is scaled to 65535, and rounding in the development can leave it just below."""

_PILE = 16
"""So many pixels at the very same highest count were clipped there; noise would have parted them."""
_LOWEST_CLIP = 0.75
"""Of the level that a file states, the least that a sensor may really clip at. It is LibRaw's figure."""


def read(path: Path, request: Request) -> Picture:
    try:
        with rawpy.RawPy() as raw:
            raw.open_file(str(path))
            check_size((raw.sizes.raw_height, raw.sizes.raw_width), request.max_pixels)
            raw.unpack()
            array = raw.postprocess(
                gamma=(1, 1),
                no_auto_bright=True,
                use_camera_wb=True,
                output_bps=16,
                user_sat=_clipping_level(raw),
                adjust_maximum_thr=0,
            )
    except rawpy.LibRawFileUnsupportedError:
        raise ValueError("LibRaw does not know this raw format; convert it to DNG or TIFF") from None
    colour = "rgb" if array.shape[-1] == 3 else "grey"
    return assemble(array, "YXC", colour=colour, saturation=SATURATION, raw=True, exif=_exif(path))


def _clipping_level(raw: Any) -> int:
    """The count above black at which the sensor clips, which is often below the top of its range."""
    stated = min([raw.white_level, *filter(None, raw.camera_white_level_per_channel or ())])
    counts = raw.raw_image_visible
    top = int(counts.max())
    piled = _LOWEST_CLIP * stated < top < stated and np.count_nonzero(counts == top) >= _PILE
    return (top if piled else stated) - min(raw.black_level_per_channel)


def _exif(path: Path) -> bytes | None:
    """The camera's notes, where the file is a kind of TIFF. LibRaw has turned the picture upright."""
    with open(path, "rb") as file:
        return exif.read(file)

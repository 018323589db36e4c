"""JPEG, by Pillow."""

import io
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, JpegImagePlugin

from torchstls.io.checks import check_complete, check_size
from torchstls.io.orientation import with_exif
from torchstls.io.picture import Colour, Picture, assemble, plane

QUALITY = 98
"""With colour at full resolution, this keeps the fine detail that deblurring has just recovered."""

_MODES: dict[Colour, str] = {"grey": "L", "rgb": "RGB", "cmyk": "CMYK"}
_END_OF_IMAGE = b"\xff\xd9"


@dataclass(frozen=True)
class Header:
    notes: dict[str, bytes]


def read(path: Path, max_pixels: int) -> Picture:
    raw = path.read_bytes()
    stream = io.BytesIO(raw)
    # `Image.open` would apply Pillow's own, much lower limit, which can be changed only for a whole process.
    with JpegImagePlugin.JpegImageFile(stream) as image:
        check_size(image.size[::-1], max_pixels)
        if raw.find(_END_OF_IMAGE, stream.tell()) < 0:
            raise ValueError("it is truncated: it ends before its last row")
        check_complete(image.width * image.height / 64 / 8, len(raw))  # A block takes at least a bit.
        array, info = np.array(image), image.info
        colour = next(colour for colour, mode in _MODES.items() if mode == image.mode)
    notes = {
        key: info[key] for key in ("comment", "xmp") if b":Orientation" not in info.get(key, b":Orientation")
    }
    picture = assemble(
        array,
        "YXC"[: array.ndim],
        colour=colour,
        dpi=(float(info["dpi"][0]), float(info["dpi"][1])) if "dpi" in info else None,
        profile=info.get("icc_profile"),
        header=Header(notes),
    )
    return with_exif(picture, info.get("exif"))


def write(file: BinaryIO, picture: Picture) -> None:
    array = plane(replace(picture, alpha=None), "JPEG")
    if picture.alpha is not None:
        warnings.warn("JPEG has no alpha channel, so it is left out; PNG and TIFF keep it", stacklevel=3)
    traits: dict[str, Any] = {"dpi": picture.dpi, "icc_profile": picture.profile, "exif": picture._exif}
    traits = {key: value for key, value in traits.items() if value}
    traits |= picture.header.notes if picture.header else {}
    image, buffer = Image.frombytes(_MODES[picture.colour], array.shape[1::-1], array.data), io.BytesIO()
    # Given a real file, Pillow writes past Python's buffer, and a short write on a full disk can go unseen.
    image.save(buffer, "JPEG", quality=QUALITY, subsampling="4:4:4", **traits)
    file.write(buffer.getbuffer())

"""BMP, by Pillow."""

from pathlib import Path
from typing import BinaryIO

from PIL import BmpImagePlugin

from torchstls.io import pillow
from torchstls.io.checks import Request, check_complete, check_size
from torchstls.io.colour import cmyk_to_rgb
from torchstls.io.instrument import whole_dots
from torchstls.io.picture import Picture

_METRE = 1 / 0.0254
_LONGEST_RUN = 128
"""Two bytes of run-length code fill at most 255 pixels."""


def read(path: Path, request: Request) -> Picture:
    with BmpImagePlugin.BmpImageFile(path) as image:
        check_size(image.size[::-1], request.max_pixels)
        check_complete(image.width * image.height / _LONGEST_RUN, path.stat().st_size)
        dpi = image.info.get("dpi", (0, 0))
        return pillow.decoded(image, dpi=dpi if all(dpi) else None)


def write(file: BinaryIO, picture: Picture) -> None:
    picture = cmyk_to_rgb(picture) if picture.colour == "cmyk" else picture
    dpi = picture.dpi if whole_dots(picture.dpi, _METRE, 2**31 - 1) else (0, 0)
    file.write(pillow.encoded(picture, "BMP", dpi=dpi))

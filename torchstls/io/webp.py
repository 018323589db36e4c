"""WebP, by Pillow. It is written without loss."""

from pathlib import Path
from typing import BinaryIO

from PIL import WebPImagePlugin

from torchstls.io import pillow
from torchstls.io.checks import Request, check_size
from torchstls.io.colour import cmyk_to_rgb
from torchstls.io.orientation import with_notes
from torchstls.io.picture import Picture


def read(path: Path, request: Request) -> Picture:
    with WebPImagePlugin.WebPImageFile(path) as image:
        check_size(image.size[::-1], request.max_pixels)
        if image.is_animated:
            raise ValueError("it is an animated WebP; save its frames as separate files, or as a TIFF stack")
        return with_notes(pillow.decoded(image), image.info.get("exif"), image.info.get("xmp"))


def write(file: BinaryIO, picture: Picture) -> None:
    if picture.colour == "cmyk":
        picture = cmyk_to_rgb(picture)
    elif picture.colour == "grey":  # It is stored as RGB, which a grey profile does not describe.
        picture = picture.replace(profile=None)
    notes = {"icc_profile": picture.profile, "exif": picture.metadata.exif, "xmp": picture.metadata.xmp}
    file.write(pillow.encoded(picture, "WebP", alpha=True, lossless=True, exact=True, **notes))

"""The image formats. A file that is read is known by its content, and one that is written by its name."""

import importlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...]
    types: tuple[str, ...] = ()
    """The types that it can hold, narrowest first, if it cannot hold them all."""
    parts: bool = False
    """Whether one file can hold several images."""

    @property
    def module(self) -> Any:
        """Has `read(path, max_pixels[, part])`, `write(file, picture)`, and the class of its `Header`."""
        return importlib.import_module(f"torchstls.io.{self.name.lower()}")


FORMATS = (
    Format("PNG", (".png",), (b"\x89PNG\r\n\x1a\n",), ("uint8", "uint16")),
    Format("JPEG", (".jpg", ".jpeg", ".jpe", ".jfif"), (b"\xff\xd8\xff",), ("uint8",)),
    Format("TIFF", (".tif", ".tiff", ".btf", ".tf8"), (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), parts=True),
    Format(
        "FITS",
        (".fits", ".fit", ".fts", ".fz", ".fits.gz", ".fit.gz"),
        (b"SIMPLE  =", b"\x1f\x8b"),
        parts=True,
    ),
    Format("npy", (".npy",), (b"\x93NUMPY",)),
)


def by_content(path: Path) -> Format | None:
    with open(path, "rb") as file:
        start = file.read(16)
    if not start:
        raise ValueError("the file is empty")
    return next((each for each in FORMATS if start.startswith(each.signatures)), None)


def suffix_of(path: Path) -> str:
    """The ending that names the format of an image, or "" if there is none."""
    name = path.name.lower()
    return next((suffix for each in FORMATS for suffix in each.suffixes if name.endswith(suffix)), "")


def by_name(path: Path) -> Format:
    for each in FORMATS:
        if suffix_of(path) in each.suffixes:
            return each
    suffixes = ", ".join(each.suffixes[0] for each in FORMATS)
    raise ValueError(f"{path}: the name of an image must end in one of {suffixes}")

"""The image formats. A file that is read is known by its content, and one that is written by its name."""

import importlib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchstls.io import foreign, packing


@dataclass(frozen=True)
class Format:
    name: str
    code: str
    """The module that reads and writes it."""
    suffixes: tuple[str, ...]
    signature: bytes | None = None
    """A pattern for the start of a file."""
    types: tuple[str, ...] = ()
    """For a format of photographs, the types that it can hold, narrowest first."""
    side: int = 2**63
    """The most pixels that it can hold along an axis."""
    read_only: tuple[str, ...] = ()
    """The suffixes of files that are read as this format, and never written."""

    @property
    def module(self) -> Any:
        """Has `read(path, request)`, `write(file, picture)`, and the class of its `Header`."""
        return importlib.import_module(f"torchstls.io.{self.code}")


_CAMERAS = "3fr arw cr2 cr3 crw dcr dng erf iiq kdc mos mrw nef nrw orf pef raf rw2 rwl sr2 srf srw x3f"
_FITS = [name + end for name in (".fits", ".fit", ".fts") for end in ("", ".fz", *packing.SUFFIXES)]

TIFF = Format(
    "TIFF", "tiff", (".tif", ".tiff", ".btf", ".tf8"), rb"II[*+]\0|MM\0[*+]", read_only=(".lsm", ".stk")
)
FITS = Format("FITS", "fits", (*_FITS, ".fz"), rb"SIMPLE  =")
NPY = Format("npy", "npy", (".npy",), rb"\x93NUMPY")
TEXT = Format("CSV", "table", (".csv", ".tsv", ".txt", ".dat"))
ZARR = Format("OME-Zarr", "omezarr", (".zarr",))
RAW = Format("camera raw", "raw", (), read_only=tuple(f".{name}" for name in _CAMERAS.split()))
FORMATS = (
    Format("PNG", "png", (".png",), rb"\x89PNG\r\n\x1a\n", ("uint8", "uint16"), side=10**6),
    Format("JPEG", "jpeg", (".jpg", ".jpeg", ".jpe", ".jfif"), rb"\xff\xd8\xff", ("uint8",), side=65500),
    TIFF,
    FITS,
    Format("WebP", "webp", (".webp",), rb"RIFF.{4}WEBP", ("uint8",), side=16383),
    Format("BMP", "bmp", (".bmp",), rb"BM.{12}[\x0c-\x7c]\0\0\0", ("uint8",)),
    NPY,
    TEXT,
    ZARR,
    RAW,
)

NAMES = ", ".join(each.name for each in FORMATS[:-1]) + f" or {FORMATS[-1].name}"
SUFFIXES = ", ".join(each.suffixes[0] for each in FORMATS if each.suffixes)

_START = 512
"""Enough bytes for any signature."""


def by_content(path: Path) -> Format | None:
    """The format of a file, or None if nothing tells. One that is known and not read raises."""
    if is_store(path):
        return ZARR
    with open(path, "rb") as file:
        start = file.read(_START)
    if not start:
        raise ValueError("the file is empty")
    found = next((f for f in FORMATS if f.signature and re.match(f.signature, start, re.DOTALL)), None)
    if found in (None, TIFF) and suffix_of(path) in RAW.read_only:  # Most cameras wrap their data in TIFF.
        return RAW
    if found is None and packing.is_packed(start):
        with packing.opened(path) as file:
            found = FITS if file.read(9) == FITS.signature else None
    if found is None:
        foreign.refuse(path, start)
    return found or (TEXT if suffix_of(path) in TEXT.suffixes else None)


def is_store(path: Path) -> bool:
    """Whether this is the folder of a Zarr group or array."""
    return path.is_dir() and any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def suffix_of(path: Path) -> str:
    """The ending that names the format of an image, or "" if there is none."""
    name = path.name.lower()
    return next((end for each in FORMATS for end in each.suffixes + each.read_only if name.endswith(end)), "")


def writer_of(path: Path) -> Format | None:
    return next((each for each in FORMATS if suffix_of(path) in each.suffixes), None)


def by_name(path: Path) -> Format:
    kind = writer_of(path)
    if kind is None:
        raise ValueError(f"{path}: the name of an output must end in one of {SUFFIXES}")
    return kind

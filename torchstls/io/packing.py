"""Whole files under gzip, bzip2 or xz, as archives hand out FITS."""

import bz2
import gzip
import lzma
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, BinaryIO

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_PACKERS: dict[str, Any] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", fileobj=file, mtime=0),
    ".bz2": lambda file: bz2.open(file, "wb"),  # noqa: SIM115
    ".xz": lambda file: lzma.open(file, "wb"),  # noqa: SIM115
}

SUFFIXES = tuple(_PACKERS)


def is_packed(start: bytes) -> bool:
    return start.startswith(tuple(_OPENERS))


def opened(path: Path) -> BinaryIO:
    """The content of a file, whether it is packed or not."""
    with open(path, "rb") as file:
        start = file.read(8)
    return next((opener for mark, opener in _OPENERS.items() if start.startswith(mark)), open)(path, "rb")


def packed(file: BinaryIO, name: Path) -> AbstractContextManager[BinaryIO]:
    """A stream into `file` that packs as its name says."""
    return _PACKERS.get(name.suffix.lower(), nullcontext)(file)

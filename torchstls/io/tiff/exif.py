"""EXIF in a TIFF, where it is directories of the file itself, which tifffile cannot write."""

import struct
from typing import Any, BinaryIO

import tifffile
from PIL import Image, TiffImagePlugin

_WORDS = (271, 272, 306, 315, 33432)
"""Make, model, date, artist and copyright, which sit among the tags of the image."""
_EXIF, _GPS, _INTEROPERABILITY, _MAKER_NOTE = 34665, 34853, 40965, 37500


def read(file: BinaryIO) -> bytes | None:
    """The block that JPEG would hold. One that cannot be read is no reason to refuse the image."""
    found, block = Image.Exif(), Image.Exif()
    try:
        file.seek(0)
        found.load_from_fp(file)
        block.update({code: found[code] for code in _WORDS if code in found} | _directories(found))
        return block.tobytes() if block else None
    except Exception:
        return None


def tags(block: bytes | None) -> list[tuple[Any, ...]]:
    """Tags for tifffile to write: the words, and for each directory a stand-in that sorts where it will."""
    exif = _parsed(block)
    words = [(code, "s", 0, exif[code].encode(), True) for code in _WORDS if isinstance(exif.get(code), str)]
    return words + [(code - 1, "I", 1, 0, True) for code in _directories(exif)]


def append(file: BinaryIO, block: bytes | None) -> None:
    """Add the directories to a finished file that was written with `tags`, and point its stand-ins there."""
    for code, entries in _directories(_parsed(block)).items():
        file.seek(0)
        with tifffile.TiffFile(file, name="") as tiff:
            place, order, big = tiff.pages.first.tags[code - 1].offset, tiff.byteorder, tiff.is_bigtiff
        file.seek(0)
        directory = TiffImagePlugin.ImageFileDirectory_v2(file.read(16 if big else 8), group=code)
        directory.update(entries)
        file.write(bytes(file.seek(0, 2) % 2))
        start = file.tell()
        file.write(directory.tobytes(start))
        file.seek(place)
        file.write(struct.pack(order + ("HHQQ" if big else "HHII"), code, 16 if big else 4, 1, start))


def _parsed(block: bytes | None) -> Image.Exif:
    exif = Image.Exif()
    exif.load(block or b"")
    return exif


def _directories(exif: Image.Exif) -> dict[int, dict[int, Any]]:
    """The exposure and the place, without the entries that point into the file they came from."""
    found = {code: dict(exif.get_ifd(code)) for code in (_EXIF, _GPS) if code in exif}
    for entries in found.values():
        entries.pop(_INTEROPERABILITY, None)
        entries.pop(_MAKER_NOTE, None)
    return {code: entries for code, entries in found.items() if entries}

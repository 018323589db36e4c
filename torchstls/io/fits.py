"""FITS, by astropy. The other HDUs of a file are carried over byte for byte."""

import gzip
import io
import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchstls.io.checks import DEFLATE_RATIO, Part, check_complete, check_size, require, select
from torchstls.io.picture import Picture, from_array, joined
from torchstls.io.storage import Storage

fits = require("astropy.io.fits", "FITS files")

_SCALING = ("BSCALE", "BZERO", "BLANK")


@dataclass(frozen=True)
class Header:
    cards: Any
    before: bytes = b""
    after: bytes = b""
    compression: str | None = None


def read(path: Path, max_pixels: int, part: Part) -> Picture:
    with open(path, "rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    opener: Any = gzip.open if zipped else open
    with opener(path, "rb") as file, fits.open(path, memmap=False, do_not_scale_image_data=True) as hdus:
        index = _choose(hdus, part, max_pixels)
        hdu, place = hdus[index], hdus.fileinfo(index)
        end = place["datLoc"] + place["datSpan"]
        compression = hdu.compression_type if isinstance(hdu, fits.CompImageHDU) else None
        if compression is None:
            end_of_data = place["datLoc"] + math.prod(hdu.shape) * abs(hdu.header["BITPIX"]) // 8
            check_complete(end_of_data / (DEFLATE_RATIO if zipped else 1), path.stat().st_size)
        elif not zipped:
            check_complete(end, path.stat().st_size)
        cards, before = hdu.header.copy(), file.read(place["hdrLoc"])
        file.seek(end)
        header = Header(cards, before, file.read(), compression)
        if len(header.after) % 2880 and header.after.startswith(b"XTENSION"):
            raise ValueError("it is truncated: its last extension is incomplete")
        if others := [
            n for n, other in enumerate(hdus) if n != index and _is_twin(other, hdu) and part is None
        ]:
            warnings.warn(
                f"{path}: HDU {index} is used, and not HDU {', '.join(map(str, others))}; choose with --part",
                stacklevel=4,
            )
        values, storage = _physical(np.asarray(hdu.data), cards)
    layout = "Q" * (values.ndim - 2) + "YX"[-values.ndim :]
    return from_array(values, layout, header=header, _storage=storage)


def write(file: BinaryIO, picture: Picture) -> None:
    header, storage = picture.header or Header(fits.Header()), picture._storage
    layout = picture._layout
    array = joined(picture, None if picture.header else "".join(a for a in picture.axes if a in layout))
    array = np.ascontiguousarray(array, np.float32 if array.dtype == np.float16 else array.dtype)
    cards = header.cards.copy()
    for key in _SCALING:
        cards.remove(key, ignore_missing=True)

    if header.compression:
        # Quantising floats, as the usual methods do, would add noise to the result.
        lossless = array.dtype.kind in "iu" and array.itemsize <= 4 and header.compression.startswith("RICE")
        hdu = fits.CompImageHDU(
            array, cards, compression_type="RICE_1" if lossless else "GZIP_2", quantize_level=0
        )
    else:
        hdu = (fits.ImageHDU if header.before else fits.PrimaryHDU)(array, cards)
    if "EXTEND" in cards and not header.before:
        hdu.header.set("EXTEND", cards["EXTEND"], cards.comments["EXTEND"], after=f"NAXIS{array.ndim}")
    step, zero = (storage.step, storage.zero) if storage else (1, 0)
    if storage:
        hdu.header.update({key: header.cards[key] for key in _SCALING if key in header.cards})
    for key, extreme in (("DATAMIN", np.nanmin), ("DATAMAX", np.nanmax)):
        if key in cards:
            hdu.header[key] = zero + step * extreme(array).item()

    buffer = io.BytesIO()
    hdus = fits.HDUList([fits.PrimaryHDU(), hdu] if header.before else [hdu])
    hdus.writeto(buffer, output_verify="silentfix+ignore", checksum="CHECKSUM" in cards or "DATASUM" in cards)
    file.writelines([header.before, buffer.getbuffer()[2880 if header.before else 0 :], header.after])


def _choose(hdus: Any, part: Part, max_pixels: int) -> int:
    """The HDU asked for, or else the first with an image."""
    wanted = None if part is None else select([hdu.name for hdu in hdus], part)
    for index, hdu in enumerate(hdus):
        if wanted in (None, index) and _has_image(hdu):
            check_size(hdu.shape, max_pixels)
            return index
    raise ValueError("it holds no image, or is truncated" if part is None else f"HDU {part} holds no image")


def _has_image(hdu: Any) -> bool:
    return bool(hdu.is_image and hdu.shape and math.prod(hdu.shape))


def _is_twin(other: Any, hdu: Any) -> bool:
    """Whether `other` is another exposure or chip, rather than this one's errors or flags."""
    return _has_image(other) and (other.name == hdu.name if other.name else other.shape == hdu.shape)


def _physical(numbers: np.ndarray, cards: Any) -> tuple[np.ndarray, Storage | None]:
    """The values that a file's numbers stand for, and how to get the numbers back if they differ."""
    numbers = numbers.astype(numbers.dtype.newbyteorder("="), copy=False)
    step, zero, whole = cards.get("BSCALE", 1), cards.get("BZERO", 0), numbers.dtype.kind in "iu"
    storage = Storage(numbers.dtype, step=step, zero=zero, blank=cards.get("BLANK") if whole else None)
    missing = np.False_ if storage.blank is None else numbers == storage.blank
    if step == 1 and not missing.any():
        if zero == 0:
            return numbers, None if storage.blank is None else storage
        # FITS has unsigned bytes and signed wider integers. The others are offset by half their range.
        other = np.dtype(np.int8 if numbers.itemsize == 1 else f"u{numbers.itemsize}")
        if whole and zero == np.iinfo(other).min - np.iinfo(numbers.dtype).min:
            return numbers.view(other) ^ other.type(zero), None if storage.blank is None else storage
    values = zero + step * numbers.astype(np.float64)
    values[missing] = np.nan
    return values, storage

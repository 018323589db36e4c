"""NumPy's .npy files, and .npz archives of them."""

import math
import zipfile
from pathlib import Path
from types import SimpleNamespace
from typing import IO, BinaryIO

import numpy as np
from numpy.lib import format as npy_format

from torchstls.io.checks import Request, check_complete, check_size, select_psf
from torchstls.io.picture import Picture, from_array, joined


def read(path: Path, request: Request) -> Picture:
    with open(path, "rb") as file:
        if file.peek(2)[:2] != b"PK":
            return from_array(_load(file, path.stat().st_size, request.max_pixels))
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise ValueError("it is a zip archive with no NumPy arrays; save a spreadsheet as CSV")
        member = members[select_psf([each.filename.removesuffix(".npy") for each in members], request.part)]
        with archive.open(member) as array:
            return from_array(_load(array, member.file_size, request.max_pixels))


def write(file: BinaryIO, picture: Picture) -> None:
    # Given a real file, NumPy writes past Python's buffer and loses the cause of an error.
    npy_format.write_array(SimpleNamespace(write=file.write), joined(picture), allow_pickle=False)


def _load(file: IO[bytes], size: int, max_pixels: int) -> np.ndarray:
    first = npy_format.read_magic(file) == (1, 0)
    shape, _, dtype = (npy_format.read_array_header_1_0 if first else npy_format.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded; save an array of numbers")
    check_size(shape, max_pixels)
    check_complete(file.tell() + math.prod(shape) * dtype.itemsize, size)
    file.seek(0)
    return npy_format.read_array(file, allow_pickle=False)

"""Reading and writing images of any format."""

import gzip
from contextlib import nullcontext
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from torchstls.io import formats
from torchstls.io.atomic import atomic_write
from torchstls.io.checks import MAX_PIXELS, Part, reading
from torchstls.io.colour import white_level
from torchstls.io.picture import Picture, check_plane, from_array, relabelled
from torchstls.io.storage import Storage


class Written(NamedTuple):
    dtype: np.dtype
    scale: float
    """What the values were multiplied by, to keep white as white in another type."""
    clipped: int
    """How many values did not fit the type."""


def read_image(
    path: str | PathLike[str], *, axes: str | None = None, part: Part = None, max_pixels: int = MAX_PIXELS
) -> Picture:
    """The image in a PNG, JPEG, TIFF, FITS or .npy file, upright and on the file's own scale.

    A file that is damaged, truncated or too large raises a `ValueError` that names it and the cause.

    Args:
        path: The file, whose format is known by its content.
        axes: What the file's axes are, such as "ZYX", where it does not say or is wrong.
        part: The number or name of a FITS HDU or a TIFF series. By default it is the first with an image.
        max_pixels: A file that declares more pixels is refused before any is decoded.
    """
    path = Path(path)
    with reading(path):
        kind = formats.by_content(path)
        if kind is None:
            raise ValueError("it is not a PNG, JPEG, TIFF, FITS or .npy file")
        picture = kind.module.read(path, max_pixels, *[part] * kind.parts)
        return picture if axes is None else relabelled(picture, axes.upper())


def write_image(
    path: str | PathLike[str],
    image: Tensor | np.ndarray,
    *,
    like: Picture | None = None,
    dtype: DTypeLike | None = None,
    overwrite: bool = False,
) -> Written:
    """Save an image in the format that its name gives. The file appears whole or not at all.

    Args:
        path: The new file. Its folder is made if it is missing.
        image: Values of the shape and scale of `like.pixels`. Without `like` it is (h, w) or (..., C, h, w).
        like: The picture whose type, alpha, axes, pixel size, profile and header the file keeps, as far as
            its format can hold them.
        dtype: Another type. Values stay as they are, except that white stays white between 8 and 16 bits,
            from floats in [0, 1] to either, and where PNG or JPEG cannot hold the type.
        overwrite: Whether to replace a file that exists, instead of raising `FileExistsError`.

    Returns:
        The `dtype` written, the `scale` that the values were multiplied by, and how many were `clipped`.
    """
    path, values = Path(path), _array(image)
    kind = formats.by_name(path)
    if like is None:
        layout = ("Q" * values.ndim + "CYX")[-values.ndim :]
        like = from_array(values, layout.replace("C", "Q") if values.shape[-3:-2] > (4,) else layout)
        values = like.pixels
    elif values.shape != like.pixels.shape:
        raise ValueError(f"{path}: the image has shape {values.shape}, but `like` has {like.pixels.shape}")
    try:
        picture, written = _packed(values, like, kind, None if dtype is None else np.dtype(dtype))
        zipped = path.suffix.lower() == ".gz"
        with (
            atomic_write(path, overwrite) as file,
            gzip.GzipFile("", "wb", fileobj=file, mtime=0) if zipped else nullcontext(file) as stream,
        ):
            kind.module.write(stream, picture)
    except ValueError as error:
        raise ValueError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from error
    return written


def check_writable(path: Path, like: Picture, dtype: DTypeLike | None = None) -> None:
    """Raise now what `write_image` would raise after a long solve, if the format cannot hold the picture."""
    kind = formats.by_name(path)
    kind.module  # noqa: B018  (Its library may be missing.)
    _choose_type(like, kind, None if dtype is None else np.dtype(dtype))
    if kind.types:
        check_plane(like, kind.name)


def _array(image: Tensor | np.ndarray) -> np.ndarray:
    if isinstance(image, Tensor):
        return (image.float() if image.dtype == torch.bfloat16 else image).numpy(force=True)
    return np.asarray(image)


def _packed(
    values: np.ndarray, like: Picture, kind: formats.Format, dtype: np.dtype | None
) -> tuple[Picture, Written]:
    """`like` with the numbers that the new file holds, and without what belongs to another format."""
    native = isinstance(like.header, getattr(kind.module, "Header", ()))
    if native and dtype is None and like._storage:
        storage, scale = like._storage, 1.0
    else:
        chosen, scale = _choose_type(like, kind, dtype)
        storage = Storage(chosen)
    pixels = np.empty_like(like.pixels, storage.dtype)  # In the file's order, so that writing copies nothing.
    clipped, alpha = storage.pack(values, pixels, scale), None
    if like.alpha is not None:
        alpha, before = np.empty_like(like.alpha, storage.dtype), like._storage or Storage(like.alpha.dtype)
        storage.pack(like.alpha, alpha, _opaque(storage) / _opaque(before))
    picture = replace(
        like,
        pixels=pixels,
        alpha=alpha,
        header=like.header if native else None,
        _storage=storage if storage is like._storage else None,
    )
    return picture, Written(storage.dtype, scale, clipped)


def _opaque(storage: Storage) -> float:
    return 1.0 if storage.dtype.kind == "f" else storage.limits[1]


def _choose_type(like: Picture, kind: formats.Format, asked: np.dtype | None) -> tuple[np.dtype, float]:
    """The type to write, and the factor that takes values to it."""
    given = like.pixels.dtype
    if asked is not None and (asked.kind not in "uif" or (kind.types and asked.name not in kind.types)):
        raise ValueError(f"{kind.name} cannot hold {asked}, only {' or '.join(kind.types) or 'real numbers'}")
    dtype = given if asked is None else asked
    if kind.types and dtype.name not in kind.types:
        dtype = np.dtype(kind.types[-1])
    if dtype not in (np.uint8, np.uint16):
        return dtype, 1.0
    white = white_level(like)
    has_white = white == 1 if given.kind == "f" else given in (np.uint8, np.uint16) and given != dtype
    return dtype, np.iinfo(dtype).max / white if has_white or kind.types else 1.0

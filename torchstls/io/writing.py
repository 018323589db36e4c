"""Writing images of any format."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from torchstls.io import formats, packing, spectra
from torchstls.io.atomic import atomic_folder, atomic_write
from torchstls.io.colour import coverage, linear_to_srgb, white_level
from torchstls.io.picture import Picture, check_plane, from_array, mapped
from torchstls.io.storage import Loss, Storage, holds

_CORNER = 16
"""The side of the piece of a picture that a rehearsal writes."""


class Written(NamedTuple):
    dtype: np.dtype
    scale: float
    """What the values were multiplied by, to keep white as white in another type."""
    clipped: int
    """How many values did not fit the type."""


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
            from floats in [0, 1] to either, and where a format of photographs cannot hold the type.
        overwrite: Whether to replace a file that exists, instead of raising `FileExistsError`.

    Returns:
        The `dtype` written, the `scale` that the values were multiplied by, and how many were `clipped`.
    """
    values = _array(image)
    if like is None:
        layout = ("Q" * values.ndim + "CYX")[-values.ndim :]
        like = from_array(values, layout.replace("C", "Q") if values.shape[-3:-2] > (4,) else layout)
        values = like.pixels
    elif values.shape != like.pixels.shape:
        raise ValueError(f"{path}: the image has shape {values.shape}, but `like` has {like.pixels.shape}")
    output = Output(Path(path), None if dtype is None else np.dtype(dtype))
    return output.write([values], [like], overwrite)[0]


@dataclass(frozen=True)
class Output:
    """A file to be written, in the type of its pictures or in `dtype`."""

    path: Path
    dtype: np.dtype | None = None

    @property
    def kind(self) -> formats.Format:
        return formats.by_name(self.path)

    def write(
        self, images: Sequence[np.ndarray], likes: Sequence[Picture], overwrite: bool
    ) -> tuple[Written, float]:
        """Save an image for each picture of one file. Also returns the overshoot of its `Loss`."""
        with self._named():
            self._check(likes)
            storage, scale = self.storage(likes[0])
            if self.kind is formats.ZARR:
                with atomic_folder(self.path, overwrite) as folder:
                    values, like = self._with_gaps(images[0], likes[0], storage), self._bare(likes[0], scale)
                    loss = self.kind.module.write(folder, values, like, storage, scale)
            else:
                picture, loss = self._packed(images, likes)
                with atomic_write(self.path, overwrite) as file:
                    self._encode(file, picture)
        return Written(storage.dtype, scale, loss.clipped), loss.overshoot

    def rehearse(self, likes: Sequence[Picture]) -> None:
        """Raise now what `write` would raise after a long solve, by writing a corner of each to memory."""
        with self._named():
            self._check(likes)
            if self.kind is formats.ZARR:
                self.storage(likes[0])
                self.kind.module.layout_of(likes[0])
                return
            corners = [
                mapped(like, lambda array: array[..., :_CORNER, :_CORNER]) if "Y" in like.axes else like
                for like in likes
            ]
            corners = [replace(like, missing=None) for like in corners]
            picture, _ = self._packed([np.zeros(like.pixels.shape) for like in corners], corners)
            self._encode(io.BytesIO(), picture)

    def storage(self, like: Picture) -> tuple[Storage, float]:
        """How the file will hold the values of this picture, and what they are first multiplied by."""
        kind, given, stored = self.kind, like.pixels.dtype, like._storage
        if self._is_native(like) and self.dtype is None and stored:
            return stored, 1.0
        dtype = given if self.dtype is None else self.dtype
        if kind.types and self.dtype is None and dtype.name not in kind.types:
            dtype = np.dtype(kind.types[-1])
        if dtype.kind not in "uif" or (kind.types and dtype.name not in kind.types):
            held = f"{' or '.join(kind.types)}; write a TIFF" if kind.types else "real numbers"
            raise ValueError(f"{kind.name} cannot hold {dtype}, only {held}")
        scale = 1.0
        if dtype in (np.uint8, np.uint16):
            white = white_level(like)
            has_white = white == 1 if given.kind == "f" else given in (np.uint8, np.uint16) and given != dtype
            scale = np.iinfo(dtype).max / white if has_white or kind.types else 1.0
        blank = None
        if kind is formats.TIFF and self._is_native(like) and stored and stored.blank is not None:
            blank = np.nan if dtype.kind == "f" else stored.blank * scale
        return Storage(dtype, blank=blank if blank is not None and holds(dtype, blank) else None), scale

    def _check(self, likes: Sequence[Picture]) -> None:
        kind, like = self.kind, likes[0]
        if likes[1:] and kind is not formats.FITS:
            raise ValueError(f"only FITS can hold {len(likes)} chips; write that, or choose one with --part")
        if kind.types:
            check_plane(like, kind.name)
        if max(like.pixels.shape) > kind.side:
            raise ValueError(f"{kind.name} cannot hold over {kind.side:,} pixels along a side; write a TIFF")
        is_store = kind is formats.ZARR and formats.is_store(self.path)
        if self.path.is_dir() and not (is_store and kind.module.is_image(self.path)):
            what = "a store that is more than one image" if is_store else "a folder"
            raise ValueError(f"it is {what}, which is never replaced; choose another output")
        if like._table:
            storage, scale = self.storage(like)
            kept = storage is like._storage or spectra.keeps_coordinates(like._table[0], storage.dtype)
            if scale != 1 or not kept:
                raise ValueError(f"{storage.dtype} cannot hold the wavelengths; write CSV with no --dtype")

    def _is_native(self, like: Picture) -> bool:
        return isinstance(like.header, getattr(self.kind.module, "Header", ()))

    def _bare(self, like: Picture, scale: float) -> Picture:
        """`like` without what belongs to another format, and with any display range on the new scale."""
        header: Any = like.header if self._is_native(like) else None
        if scale != 1 and hasattr(header, "rescaled"):
            header = header.rescaled(scale)
        return replace(like, header=header)

    def _packed(self, images: Sequence[np.ndarray], likes: Sequence[Picture]) -> tuple[Picture, Loss]:
        """The picture of the numbers that the file holds."""
        pictures, losses = zip(*map(self._packed_chip, images, likes), strict=True)
        return replace(pictures[0], _chips=pictures[1:]), reduce(Loss.plus, losses)

    def _packed_chip(self, values: np.ndarray, like: Picture) -> tuple[Picture, Loss]:
        storage, scale = self.storage(like)
        values, like = spectra.whole(values, like)
        values = self._with_gaps(values, like, storage)
        if like._linear and storage.dtype.kind != "f" and (self.kind.types or self.kind is formats.TIFF):
            white = white_level(like)
            values = white * linear_to_srgb(torch.tensor(values, dtype=torch.float32) / white).numpy()
        if like._premultiplied and self._is_native(like):
            values = values * coverage(like)
        pixels = np.empty_like(like.pixels, storage.dtype)  # In the file's order, so writing copies nothing.
        loss, alpha = storage.pack(values, pixels, scale), None
        if like.alpha is not None:
            alpha, plain = np.empty_like(like.alpha, storage.dtype), replace(storage, blank=None)
            before = replace(like._storage or Storage(like.alpha.dtype), blank=None)
            plain.pack(like.alpha, alpha, plain.opaque / before.opaque)
        return replace(self._bare(like, scale), pixels=pixels, alpha=alpha, _storage=storage), loss

    def _with_gaps(self, values: np.ndarray, like: Picture, storage: Storage) -> np.ndarray:
        """A gap that was not filled stays a gap."""
        if like.missing is None or not (gaps := like.missing & (values == like.pixels)).any():
            return values
        if storage.marks_missing:
            return np.where(gaps, np.nan, values)
        warnings.warn(
            f"{self.path}: {gaps.sum():,} missing pixels will pass for data; float32 keeps them as NaN",
            stacklevel=2,
        )
        return values

    def _encode(self, file: BinaryIO, picture: Picture) -> None:
        name, module = self.path.name.lower(), self.kind.module
        with packing.packed(file, self.path) as stream:
            if name.endswith(".fz"):
                module.write(stream, picture, tiled=True)
            elif name.endswith(".tsv"):
                module.write(stream, picture, tabs=True)
            elif self.kind is formats.TIFF and Path(name).stem.endswith(".ome"):
                module.write(stream, picture, as_ome=True)
            else:
                module.write(stream, picture)

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.path}: {str(error).removeprefix(f'{self.path}: ')}") from error


def _array(image: Tensor | np.ndarray) -> np.ndarray:
    if isinstance(image, Tensor):
        return (image.float() if image.dtype == torch.bfloat16 else image).numpy(force=True)
    return np.asarray(image)

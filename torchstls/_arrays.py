"""Tensors and NumPy arrays as users have them, of any real type, which are converted a piece at a time."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = Tensor | np.ndarray


def as_array(values: Any, name: str, axes: int) -> Array:
    """`values` with at least `axes` axes, not copied if they are a tensor or an array."""
    array = values.detach() if isinstance(values, Tensor) else np.asarray(values)
    if array.is_complex() if isinstance(array, Tensor) else array.dtype.kind not in "biuf":
        found = array.dtype if hasattr(values, "dtype") else type(values).__name__
        raise TypeError(f"the {name} must be a tensor or an array of real numbers, not {found}")
    if array.ndim < axes or 0 in array.shape:
        raise ValueError(
            f"the {name} needs at least {axes} axes, none empty, but has shape {tuple(array.shape)}"
        )
    return array


def working_type(array: Array) -> torch.dtype:
    wide = array.dtype == torch.float64 if isinstance(array, Tensor) else array.dtype.str[1:] in ("f8", "f16")
    return torch.float64 if wide else torch.float32


def to_tensor(array: Array) -> Tensor:
    """`array` in float32, or in float64 if it has that."""
    if isinstance(array, Tensor):
        return array.to(working_type(array))
    return torch.from_numpy(
        np.array(array, "f8" if working_type(array) == torch.float64 else "f4", order="C")
    )


def device_of(values: Any) -> torch.device:
    return values.device if isinstance(values, Tensor) else torch.device("cpu")


def unpack(image: Any) -> tuple[Any, Any, Any]:
    """The pixels, mask and deviation of a NumPy masked array, or of Astropy's `CCDData` or `NDData`."""
    if isinstance(image, np.ma.MaskedArray):
        return image.data, None if image.mask is np.ma.nomask else image.mask, None
    if not (hasattr(image, "uncertainty") and hasattr(image, "data")):
        return image, None, None
    deviation = None
    if (uncertainty := image.uncertainty) is not None:
        from astropy.nddata import StdDevUncertainty

        with np.errstate(divide="ignore"):
            uncertainty = uncertainty.represent_as(StdDevUncertainty)
        deviation = uncertainty.array if image.unit is None else uncertainty.quantity.to_value(image.unit)
    return image.data, image.mask, deviation

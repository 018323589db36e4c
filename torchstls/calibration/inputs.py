"""An image with what it states of its own pixels, checked and laid out as a list of independent parts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstls._arrays import Array, as_array, device_of, to_tensor
from torchstls._tensors import Scalar, Shape, batch_shape, broadcasts, check_weight, per_problem


class Pixels(NamedTuple):
    """Tensors (parts, channels, *space) on the image's device."""

    values: Tensor
    """Zero where they are not `seen`."""
    seen: Tensor
    deviation: Tensor | None
    """The noise of each pixel, if that is stated."""


@dataclass(frozen=True)
class Batch:
    """Views whose axes are the parts, the channels that share a PSF, and space. Arrays stay as they are."""

    image: Array
    masks: tuple[Array, ...]
    deviation: Array | None
    shape: Shape
    """The axes of the batch, and one more for the channels if each has its own PSF, or else of length 1."""
    lead: Shape
    """The axes before space that the result has."""

    @staticmethod
    def of(
        image: Any, ndim: int, psf_lead: Shape, masks: Sequence[Any] = (), deviation: Any = None
    ) -> "Batch":
        image, stated_mask, stated_deviation = unpack(image)
        pixels = as_array(image, "image", ndim)
        pixels = image if isinstance(image, Tensor) else pixels  # With its gradient.
        given, size = tuple(pixels.shape), tuple(pixels.shape[-ndim:])
        if ndim == 2 and len(given) >= 3 and given[-1] in (3, 4) and given[-3] > 16:
            raise ValueError(
                f"the image has shape {given}, but its channels must come before its rows and columns; "
                "use image.movedim(-1, -3) or numpy.moveaxis(image, -1, -3)"
            )
        try:
            lead = np.broadcast_shapes(given[:-ndim], psf_lead)
        except ValueError:
            raise ValueError(
                f"the PSF's leading axes {psf_lead} do not broadcast against the image's shape {given}: "
                "the axis before space is channels; for a stack pass ndim=3, and for frames psf_frames=True"
            ) from None
        channels, apart = (lead or (1,))[-1], (psf_lead or (1,))[-1]
        shape = (*lead[:-1], apart)

        def laid_out(array: Array, name: str) -> Array:
            if not broadcasts(array.shape, given):
                raise ValueError(
                    f"the {name} has shape {tuple(array.shape)}, which does not fit the image's {given}"
                )
            full = (*lead, *size)
            spread = array.expand(full) if isinstance(array, Tensor) else np.broadcast_to(array, full)
            return spread.reshape(math.prod(shape), channels // apart, *size)

        bad = tuple(
            laid_out(as_array(mask, "mask", 0), "mask") for mask in (*masks, stated_mask) if mask is not None
        )
        deviation = stated_deviation if deviation is None else deviation
        spread = None if deviation is None else laid_out(as_array(deviation, "noise", 0), "noise")
        return Batch(laid_out(pixels, "image"), bad, spread, shape, lead)

    @property
    def size(self) -> Shape:
        return tuple(self.image.shape[2:])

    def read(self, parts: Sequence[int], window: Sequence[range]) -> Pixels:
        """These parts within a window, which wraps round the image's edges."""
        device = device_of(self.image)

        def taken(array: Array) -> Tensor:
            ranges: list[Sequence[int]] = [parts, range(array.shape[1]), *window]
            is_run = [
                list(at) == list(range(at[0], at[0] + len(at))) if k == 0 else True
                for k, at in enumerate(ranges)
            ]
            is_view = [
                run and at[0] >= 0 and at[-1] < n
                for run, at, n in zip(is_run, ranges, array.shape, strict=True)
            ]
            views = (
                slice(at[0], at[-1] + 1, getattr(at, "step", 1)) if view else slice(None)
                for at, view in zip(ranges, is_view, strict=True)
            )
            sizes, array = array.shape, array[tuple(views)]
            for axis in (axis for axis, view in enumerate(is_view) if not view):
                index: Any = [k % sizes[axis] for k in ranges[axis]]
                array = array[
                    (slice(None),) * axis
                    + (torch.tensor(index, device=array.device) if isinstance(array, Tensor) else index,)
                ]
            return to_tensor(array).to(device)

        values = taken(self.image)
        seen = torch.ones_like(values, dtype=torch.bool)
        for mask in self.masks:
            seen = seen & (taken(mask) == 0)
        deviation = None if self.deviation is None else taken(self.deviation).to(values)
        if deviation is not None:
            seen = seen & (deviation >= 0) & (deviation < math.inf)
            deviation = torch.where(seen, deviation, 0)
        return Pixels(torch.where(seen, values, 0), seen, deviation)

    def each(self, name: str, value: Scalar | None, like: Tensor) -> Tensor | None:
        """For each part, a setting that has one value in all or one for each problem."""
        if value is None:
            return None
        given = (
            torch.as_tensor(value, device=like.device)
            if isinstance(value, np.ndarray | list)
            else check_weight(name, value)
        )
        spread = like.new_empty(()).expand(self.shape)
        return per_problem(name, given, spread, 0).detach().expand(self.shape).flatten()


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


def is_map(noise: Any, image: Any, ndim: int) -> bool:
    """Whether a noise level is an array over pixels or channels, and not one number for each problem."""
    if not isinstance(noise, Tensor | np.ndarray):
        return False
    shape = tuple(getattr(unpack(image)[0], "shape", None) or np.shape(image))
    like, given = torch.empty(shape, device="meta"), torch.empty(noise.shape, device="meta")
    return noise.ndim >= ndim and batch_shape(given, like, ndim) is None

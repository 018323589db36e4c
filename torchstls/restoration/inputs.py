"""The arguments of `restore`, checked and laid out as a list of independent parts."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstls._arrays import Array, as_array, to_tensor
from torchstls._tensors import Scalar, Shape, check_weight, per_problem


@dataclass(frozen=True)
class Batch:
    """Views of an image and its mask. Their axes are `shape`, the channels that share a PSF, and space."""

    image: Array
    mask: Array | None
    shape: Shape
    """The axes of the batch, and one more for the channels if each has its own PSF, or else of length 1."""
    lead: Shape
    """The axes before space that the result has."""

    @staticmethod
    def of(image: Any, mask: Any, ndim: int, psf_lead: Shape) -> "Batch":
        pixels = as_array(image, "image", ndim)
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

        def laid_out(array: Array) -> Array:
            full = (*lead, *size)
            spread = array.expand(full) if isinstance(array, Tensor) else np.broadcast_to(array, full)
            return spread.reshape(*shape, channels // apart, *size)

        if mask is None:
            return Batch(laid_out(pixels), None, shape, lead)
        bad = as_array(mask, "mask", 0)
        if len(bad.shape) > len(given) or any(
            n not in (1, m) for n, m in zip(bad.shape[::-1], given[::-1], strict=False)
        ):
            raise ValueError(f"the mask has shape {tuple(bad.shape)}, which does not fit the image's {given}")
        return Batch(laid_out(pixels), laid_out(bad), shape, lead)

    def part(self, k: int) -> tuple[Array, Array | None]:
        index: Any = tuple(map(int, np.unravel_index(k, self.shape)))
        return self.image[index], None if self.mask is None else self.mask[index]

    def each(self, name: str, value: Scalar | None) -> list[float | None]:
        """For each part, a setting that has one value in all or one for each problem."""
        if value is None:
            return [None] * math.prod(self.shape)
        like = torch.empty((), dtype=torch.float64).expand(self.shape)
        given = torch.tensor(value) if isinstance(value, np.ndarray | list) else check_weight(name, value)
        values = per_problem(name, given, like, 0).expand(self.shape).flatten().tolist()
        return [float(check_weight(name, one)) for one in values]


def check_pixels(image: Array, mask: Array | None) -> None:
    """Refuse an image (C, *space) that has nothing to go on, or NaN where it is not masked."""
    good, rows = 0, max(2**22 * image.shape[1] // math.prod(image.shape), 1)
    for at in range(0, image.shape[1], rows):
        pixels = to_tensor(image[:, at : at + rows])
        if mask is not None:
            pixels = pixels[to_tensor(mask[:, at : at + rows]).to(pixels.device) == 0]
        if not pixels.isfinite().all():
            raise ValueError(
                "the image has NaN or infinite pixels; to have them filled in, pass mask=~image.isfinite()"
            )
        good += pixels.numel()
    if not good:
        raise ValueError("the mask hides every pixel of an image; it is true at the bad pixels only")

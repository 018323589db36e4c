"""An image with what it states of its own pixels, checked and laid out as a list of independent samples."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstls._arrays import Array, as_array, device_of, to_tensor, unpack
from torchstls._tensors import Scalar, Shape, batch_shape, broadcasts, check_weight, per_problem

_AT_ONCE = 2**22
"""About how many values `Batch.map` has in memory."""

BLOCK = {1: (2**22,), 2: (2048, 2048), 3: (64, 256, 256)}
"""A pass over an image takes blocks of up to this shape, whatever else is in the batch."""

Window = Sequence[range]


class Pixels(NamedTuple):
    """Tensors (samples, channels, *space) on the image's device."""

    values: Tensor
    """Zero where they are not `valid`."""
    valid: Tensor
    deviation: Tensor | None
    """The noise of each pixel, if that is stated."""

    @staticmethod
    def of(device: torch.device, image: Array, deviation: Array | None, *masks: Array) -> "Pixels":
        values = to_tensor(image).to(device)
        valid = torch.ones_like(values, dtype=torch.bool)
        for mask in masks:
            valid = valid & (to_tensor(mask).to(device) == 0)
        if deviation is None:
            return Pixels(torch.where(valid, values, 0), valid, None)
        noise = to_tensor(deviation).to(values)
        valid = valid & (noise >= 0) & (noise < math.inf)
        return Pixels(torch.where(valid, values, 0), valid, torch.where(valid, noise, 0))


Measure = Callable[[Pixels], Tensor]
"""It gives (samples, channels, ...), and takes each channel by itself."""


@dataclass(frozen=True)
class Batch:
    """Views whose axes are the samples, the channels that share a PSF, and space. Arrays stay as they are."""

    image: Array
    masks: tuple[Array, ...]
    deviation: Array | None
    shape: Shape
    """The axes of the batch, and one more for the channels if each has its own PSF, or else of length 1."""
    lead: Shape
    """The axes before space that the result has."""
    device: torch.device
    """Where pixels go as they are read."""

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
        if deviation is not None:
            levels = as_array(deviation, "noise", 0)
            deviation = laid_out(deviation if isinstance(deviation, Tensor) else levels, "noise")
        return Batch(laid_out(pixels, "image"), bad, deviation, shape, lead, device_of(pixels))

    @property
    def size(self) -> Shape:
        return tuple(self.image.shape[2:])

    def read(self, samples: Sequence[int], window: Window) -> Pixels:
        """These samples within a window, which wraps round the image's edges."""
        return Pixels.of(self.device, *self._cut(samples, range(self.image.shape[1]), *window))

    def map(self, samples: Sequence[int], measures: Sequence[tuple[Measure, Window]]) -> list[Tensor]:
        """Each measure of its window, from as many samples and channels at a time as memory allows."""
        channels = range(self.image.shape[1])
        planes = max(_AT_ONCE // max(math.prod(map(len, window)) for _, window in measures), 1)
        groups = _pieces(samples, max(planes // len(channels), 1))
        columns = _pieces(channels, planes)
        cuts = itertools.product(measures, groups, columns)
        found = iter(self._measure((measure, self._cut(*some, *window)) for (measure, window), *some in cuts))
        return [torch.cat([torch.cat([next(found) for _ in columns], 1) for _ in groups]) for _ in measures]

    def _measure(self, cuts: Iterable[tuple[Measure, list[Any]]]) -> list[Tensor]:
        return [measure(Pixels.of(self.device, *arrays)) for measure, arrays in cuts]

    def _cut(self, *places: Sequence[int]) -> list[Any]:
        """The arguments of `Pixels.of`, at these places along each axis."""
        return [None if x is None else _taken(x, places) for x in (self.image, self.deviation, *self.masks)]

    def each(
        self, name: str, value: Scalar | None, like: Tensor, samples: Sequence[int] | None = None
    ) -> Tensor | None:
        """For each sample, a setting that has one value in all or one for each problem."""
        if value is None:
            return None
        is_array = isinstance(value, np.ndarray | list)
        given = torch.as_tensor(value, device=like.device) if is_array else check_weight(name, value)
        values = (
            per_problem(name, given, like.new_empty(()).expand(self.shape), 0).expand(self.shape).flatten()
        )
        return values if samples is None else values[rows(samples, like.device)]

    def share(self, x: Tensor, samples: Sequence[int], window: Window | None = None) -> Tensor:
        """What concerns these samples, within this window, of a tensor that broadcasts against the image.

        The axes of space are cut only where they have the image's size, so a kernel stays whole.
        """
        ndim = len(self.size)
        if x.ndim > ndim:
            if not broadcasts(x.shape[:-ndim], (1, 1, *self.lead)):
                raise ValueError(
                    f"a setting of shape {tuple(x.shape)} does not fit the leading axes {self.lead}"
                )
            x = x.expand(1, 1, *self.lead, *x.shape[-ndim:]).reshape(*self.image.shape[:2], *x.shape[-ndim:])
            x = x[rows(samples, x.device)]
        places = [range(n) for n in x.shape]
        for axis, span, n in zip(
            range(-1, -1 - x.ndim, -1), (window or ())[::-1], self.size[::-1], strict=False
        ):
            places[axis] = span if x.shape[axis] == n else places[axis]
        return _taken(x, places)


def rows(places: Sequence[int], device: torch.device) -> slice | Tensor:
    """An index for these places. It is built on the device, since a copy to a GPU would wait for it."""
    runs = [list(run) for _, run in itertools.groupby(enumerate(places), lambda pair: pair[1] - pair[0])]
    spans = [(run[0][1], run[-1][1] + 1) for run in runs]
    return (
        slice(*spans[0]) if len(spans) == 1 else torch.cat([torch.arange(*s, device=device) for s in spans])
    )


def partition(length: int, most: int) -> list[range]:
    count = math.ceil(length / most)
    return [range(length * k // count, length * (k + 1) // count) for k in range(count)]


def blocks_of(size: Shape) -> list[list[range]]:
    return list(map(partition, size, BLOCK[len(size)]))


def _pieces(places: Sequence[int], most: int) -> list[Sequence[int]]:
    return [places[at : at + most] for at in range(0, len(places), most)]


def _taken(array: Any, places: Sequence[Sequence[int]]) -> Any:
    """A view along each axis where that will do, and a copy of no more than is asked for along the others."""
    shape, views = array.shape, list(map(_as_slice, places, array.shape))
    array = array[tuple(view or slice(None) for view in views)]
    for axis in (axis for axis, view in enumerate(views) if view is None):
        wrapped = [k % shape[axis] for k in places[axis]]
        index = rows(wrapped, array.device) if isinstance(array, Tensor) else wrapped
        array = array[(*[slice(None)] * axis, index)]
    return array


def _as_slice(places: Sequence[int], length: int) -> slice | None:
    run = places if isinstance(places, range) else range(places[0], places[0] + len(places))
    is_run = run is places or list(run) == list(places)
    return slice(run.start, run.stop, run.step) if is_run and run[0] >= 0 and run[-1] < length else None


def is_map(noise: Any, image: Any, ndim: int) -> bool:
    """Whether a noise level is an array over pixels or channels, and not one number for each problem."""
    if not isinstance(noise, Tensor | np.ndarray):
        return False
    shape = tuple(getattr(unpack(image)[0], "shape", None) or np.shape(image))
    like, given = torch.empty(shape, device="meta"), torch.empty(noise.shape, device="meta")
    return noise.ndim >= ndim and batch_shape(given, like, ndim) is None

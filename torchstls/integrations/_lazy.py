"""Dask arrays as a `Batch`, and as overlapping tiles."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import torch
from torch import Tensor

from torchstls._tensors import Shape
from torchstls.calibration.inputs import Batch, Measure, Pixels, Window
from torchstls.restoration import tiles

Place = tuple[slice, ...]
"""A block's place along the axes before space."""


class LazyBatch(Batch):
    """Its arrays are Dask's. What is asked of them is computed at once, by the cluster if there is one."""

    def read(self, samples: Sequence[int], window: Window) -> Pixels:
        return Pixels.of(self.device, *dask.compute(*self._cut(samples, range(self.image.shape[1]), *window)))

    def _measure(self, cuts: Iterable[tuple[Measure, list[Any]]]) -> list[Tensor]:
        tasks = [dask.delayed(_measured)(node(measure), *arrays) for measure, arrays in cuts]
        return [torch.tensor(found, device=self.device) for found in dask.compute(*tasks)]


def _measured(measure: Measure, *arrays: Any) -> np.ndarray:
    return measure(Pixels.of(torch.device("cpu"), *arrays)).numpy()


def node(value: Any) -> Any:
    """A value that a graph holds once, and that Dask does not look into."""
    return dask.delayed(value, name=f"torchstls-{uuid.uuid4().hex}", traverse=False)


def as_lazy(array: Any) -> da.Array:
    if isinstance(array, da.Array):
        return array
    array = array.numpy(force=True) if isinstance(array, Tensor) else array
    array = array if hasattr(array, "shape") else np.asarray(array)
    return da.from_array(array, getattr(array, "chunks", None) or "auto")


def outline(array: Any) -> np.ndarray:
    """An array of the same shape and type that takes no memory, for the checks that need no values."""
    return np.broadcast_to(np.zeros((), array.dtype), array.shape)


def cut(x: Any, place: Place, size: Shape, window: Window = ()) -> Any:
    """The share at `place` of a tensor that broadcasts against an image of this `size`. Anything else stays.

    As in `Batch.share`, the `window` wraps round, and cuts only the axes that are as long as the image's.
    """
    if not isinstance(x, Tensor):
        return x
    for axis, at in zip(range(x.ndim - len(size))[::-1], place[::-1], strict=False):
        x = x[(*[slice(None)] * axis, at)] if x.shape[axis] > 1 else x
    for axis, span, n in zip(range(x.ndim)[::-1], window[::-1], size[::-1], strict=False):
        x = x.index_select(axis, torch.tensor(span, device=x.device) % n) if x.shape[axis] == n else x
    return x.detach()


def map_tiles(
    function: Callable[..., np.ndarray],
    layers: Sequence[da.Array],
    lead: Shape,
    spans: Sequence[Sequence[tiles.Span]],
    dtype: Any,
    *shared: Any,
) -> da.Array:
    """The array whose blocks are `function(place, tile, *shared, *what the tile reads of each layer)`.

    `lead` are the chunks of the axes before space, and the `place` is along those axes.
    """
    chunks = (*lead, *(tuple(span.stop - span.start for span in axis) for axis in spans))
    layers = [layer.rechunk(chunks) for layer in layers]
    depth = {n: axis[-1].start - axis[-1].first for n, axis in enumerate(spans, len(lead))}
    edge = "periodic" if any(axis[0].first < 0 for axis in spans) else "none"
    return da.map_blocks(
        _on_tile,
        node((function, lead, spans)),
        *shared,
        *(da.overlap.overlap(layer, depth, edge) for layer in layers),
        name=f"{function.__name__}-{uuid.uuid4().hex}",
        chunks=layers[0].chunks,
        meta=np.empty((0,) * len(chunks), dtype),
    )


def _on_tile(plan: Any, *arguments: Any, block_id: Shape) -> np.ndarray:
    function, lead, spans = plan
    place = tuple(slice(k * n, (k + 1) * n) for k, n in zip(block_id, lead, strict=False))
    tile = tuple(axis[k] for axis, k in zip(spans, block_id[len(lead) :], strict=True))
    return function(place, tile, *arguments)

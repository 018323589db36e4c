"""`restore` for Dask and Zarr arrays that are larger than memory."""

import copy
import math
import sys
import uuid
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchstls._arrays import to_tensor, unpack, working_type
from torchstls._tensors import Shape, check_count
from torchstls.calibration import notices
from torchstls.calibration.calibrate import calibrate_batch, given_psf, joined, shape_of
from torchstls.calibration.inputs import Batch, Window, is_map
from torchstls.calibration.measure.stated import batch_of, stated_model
from torchstls.calibration.overrides import with_choices, with_noise, with_weight
from torchstls.calibration.record import Calibration, Numbers, Selection
from torchstls.calibration.settings import Boundary, Settings
from torchstls.noise.base import with_tensors
from torchstls.restoration import check, tiles
from torchstls.restoration.restorer import Restorer

try:
    import dask.array as da
    from dask.graph_manipulation import bind
except ImportError as error:
    raise ImportError('this module needs Dask; install it with `pip install "dask[array]" zarr`') from error

from torchstls.integrations._lazy import LazyBatch, Place, as_lazy, cut, map_tiles, node, outline

__all__ = ["calibrate", "restore"]

_SIDE = {1: 1 << 20, 2: 1024, 3: 128}
"""By the number of axes, the side of a tile unless one is given."""
_WHOLE = 1 << 24
"""An image of up to this many values is handed whole to the task that calibrates it."""


def restore(
    image: Any,
    psf: Any = None,
    *,
    boundary: Boundary = "unknown",
    ndim: int = 2,
    bounds: tuple[float | None, float | None] | None = None,
    mask: Any = None,
    fused: bool = False,
    tile: int | None = None,
    overlap: int | None = None,
    device: torch.device | str = "cpu",
    **estimation: Any,
) -> da.Array:
    """The restored image as a lazy array with the chunks of `image`, in float32, or float64 for float64.

    Each independent image is calibrated as `ts.restore` would, from the same pixels. All its tiles share that
    calibration, and overlap so that no seam shows.

    Args:
        image: A Dask or Zarr array, or anything else that Dask can slice, with axes as in `ts.restore`.
        psf: In memory or None, as in `ts.restore`; or a `Calibration`, and then nothing is read until it is
            computed.
        boundary, ndim, bounds, fused: As in `ts.restore`.
        mask: True at bad pixels. It broadcasts to the image, and may be lazy too. NaN and infinite
            pixels are added to it, with a warning.
        tile: About how many pixels one task restores along each axis of space.
        overlap: How far a tile reaches into its neighbours. By default the first image is calibrated now to
            find that out, so bad data raise now. With a number, nothing is read until it is computed.
        device: Where each worker solves.
        estimation: Any other argument of `ts.restore`. A map of the `noise` may be lazy.
    """
    settings = Settings(boundary=boundary, ndim=ndim, bounds=bounds, fused=fused, **estimation)
    side = _SIDE[ndim] if tile is None else check_count("tile", tile)
    job, layers = _Job.of(image, psf, mask, settings, torch.device(device))
    given, count = layers[0], math.prod(job.shape[:-1])
    if overlap is None and not job.known:
        first = _calibrations(job, layers).blocks[(0,) * given.ndim].compute()
        job = replace(job, known={0: _told(first)[0]})
    if overlap is None:
        margin = _margin([one for found in job.known.values() for one in found._choices])
        job = replace(job, guessed_margin=margin)
    else:
        margin = (check_count("overlap", overlap),) * ndim

    calibrations = _calibrations(job, layers, tell=True)
    if len(job.known) < count and given.size > count * _WHOLE:
        layers = bind(layers, calibrations)  # Or their chunks would fill the memory while they wait.
    channels, size = given.shape[-ndim - 1], given.shape[-ndim:]
    spans = [_spans(n, side, reach, boundary == "periodic") for n, reach in zip(size, margin, strict=True)]
    # Only the colours of a photograph are solved together. Other channels share a task if they are small.
    together = max(side**ndim // math.prod(size), 3 if channels == 3 and ndim == 2 else 1)
    lead = (*[1] * (len(job.shape) - 1), min(together, channels))
    dtype = np.float64 if working_type(outline(given)) == torch.float64 else np.float32
    restored = map_tiles(_restore_tile, layers, lead, spans, dtype, node(job), calibrations)
    restored = restored.rechunk(given.chunks)
    return restored if job.lead else restored[0]


def calibrate(
    image: Any, psf: Any = None, *, mask: Any = None, device: torch.device | str = "cpu", **settings: Any
) -> Calibration:
    """What `ts.Restorer(**settings).calibrate` finds, computed now by Dask. `restore` takes it as its PSF."""
    job, layers = _Job.of(image, psf, mask, Settings(**settings), torch.device(device))
    found, apart = _told(_calibrations(job, layers).compute()), job.shape[-1]
    batch = Batch.of(
        outline(layers[0]).reshape(*job.lead, *layers[0].shape[-job.ndim :]), job.ndim, job.psf_lead
    )
    samples = [range(k * apart, (k + 1) * apart) for k in range(len(found))]
    pieces = [(at, one._estimates, one._choices) for at, one in zip(samples, found, strict=True)]
    return joined(batch, pieces, job.psf_shape)


@dataclass(frozen=True)
class _Job:
    """What every task knows. The layers are the image with a channel axis, its mask, and any noise map."""

    restorer: Restorer
    device: torch.device
    shape: Shape
    lead: Shape
    size: Shape
    """These three are the whole `Batch`'s."""
    psf_shape: Shape
    taps: Tensor | None
    each: dict[str, Tensor]
    """The settings that have a value for each image."""
    known: dict[int, Calibration] = field(default_factory=dict)
    """By image, the calibrations that need not be made."""
    guessed_margin: Shape = ()

    @staticmethod
    def of(
        image: Any, psf: Any, mask: Any, settings: Settings, device: torch.device
    ) -> tuple["_Job", list[da.Array]]:
        """Whatever is wrong with the arguments' shapes is raised here."""
        if settings.views:
            raise ValueError("views=True needs all the views in memory; use ts.restore")
        ndim, (pixels, stated_mask, deviation) = settings.ndim, unpack(image)
        pixels, masks = as_lazy(pixels), [as_lazy(x) for x in (mask, stated_mask) if x is not None]
        if pixels.ndim < ndim or not pixels.size > 0:
            raise ValueError(
                f"the image needs at least {ndim} axes of known, non-zero length, not {pixels.shape}"
            )
        if isinstance(pixels._meta, np.ma.MaskedArray):
            pixels, masks = da.ma.getdata(pixels), [*masks, da.ma.getmaskarray(pixels)]
        if hasattr(settings.noise, "shape"):
            noise = as_lazy(settings.noise)
            if is_map(outline(noise), pixels, ndim):
                deviation, settings = noise, replace(settings, noise=0.0)  # The layer takes its place.
            else:
                settings = replace(settings, noise=to_tensor(np.asarray(noise)))
        elif (model := stated_model(settings)) and batch_of(
            outline(pixels), None, settings, ()
        ).deviation is not None:
            deviation = model.core.sigma
        deviation = None if deviation is None else as_lazy(deviation)

        taps = None if isinstance(psf, Calibration) else given_psf(psf, settings)
        taps = None if taps is None else taps.detach().cpu()
        psf_shape = psf._psf_shape if isinstance(psf, Calibration) else shape_of(taps, settings)
        stated = None if deviation is None else outline(deviation)
        batch = Batch.of(outline(pixels), ndim, psf_shape[:-ndim], list(map(outline, masks)), stated)
        bad = reduce(da.logical_or, [x != 0 for x in masks]) if masks else da.zeros_like(pixels, dtype=bool)
        if pixels.dtype.kind == "f":
            bad = da.map_blocks(_with_non_finite, *da.broadcast_arrays(bad, pixels), dtype=bool)
        full = (*(batch.lead or (1,)), *batch.size)
        layers = [da.broadcast_to(x, full) for x in (pixels, bad, deviation) if x is not None]

        apart, like, known = batch.shape[-1], torch.empty(0, dtype=torch.float64, device="cpu"), {}
        each = {
            name: values[::apart]
            for name in ("noise", "psf_noise", "weight")
            if not isinstance(value := getattr(settings, name), nn.Module)
            and (values := batch.each(name, value, like)) is not None
        }
        if isinstance(psf, Calibration):
            found = with_choices(psf.to("cpu", working_type(batch.image)).spread(batch), settings)
            known = {k: found[at] if at else found for k, at in enumerate(np.ndindex(found.batch_shape))}
        with torch.device("cpu"):
            restorer = Restorer(**vars(settings))
        return _Job(
            restorer, device, batch.shape, batch.lead, batch.size, psf_shape, taps, each, known
        ), layers

    @property
    def ndim(self) -> int:
        return self.restorer.settings.ndim

    @property
    def psf_lead(self) -> Shape:
        return self.psf_shape[: -self.ndim]

    def restorer_at(self, place: Place, window: Window = ()) -> Restorer:
        """On the worker's device, with the settings for some channels of one image, within a `window`."""
        is_there = all(x.device == self.device for x in self.restorer.parameters())
        restorer = copy.copy(self.restorer) if is_there else copy.deepcopy(self.restorer).to(self.device)
        settings, share = restorer.settings, partial(cut, place=place, size=self.size, window=window)
        k = np.ravel_multi_index([at.start for at in place[:-1]], self.shape[:-1]) if place[:-1] else 0
        own: dict[str, Any] = {name: float(values[k]) for name, values in self.each.items()}
        if isinstance(settings.noise, nn.Module):
            own["noise"] = with_tensors(settings.noise, share)
        if settings.bounds:
            own["bounds"] = tuple(map(share, settings.bounds))
        restorer.settings = replace(settings, **own)
        return restorer

    def batch(self, blocks: Sequence[Any]) -> Batch:
        """Some channels of one image, from the layers' blocks, which may be lazy."""
        lead = tuple(blocks[0].shape[: -self.ndim])
        index = (*[0] * (len(lead) - 1), *((slice(None), None) if self.shape[-1] > 1 else (None,)))
        image, mask, *deviation = (block[index] for block in blocks)
        kind = LazyBatch if isinstance(image, da.Array) else Batch
        return kind(image, (mask,), next(iter(deviation), None), (*lead[:-1], len(image)), lead, self.device)


def _with_non_finite(mask: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Left unmasked, one NaN would spread over its whole tile."""
    bad = mask | ~np.isfinite(pixels)
    if (bad != mask).any():
        _warn("the image has NaN or infinite pixels that are not in the mask; they are filled in")
    return bad


def _spans(length: int, side: int, margin: int, periodic: bool) -> list[tiles.Span]:
    """Cuts along one axis. A tile reaches only into the next one, which must hold its rounded margin."""
    return tiles.spans(length, max(length // max(side, margin + 2 * tiles.STRIDE), 1), margin, periodic)


def _margin(selections: Sequence[Selection]) -> Shape:
    return tiles.margin_for(tuple(map(max, zip(*(one.psf_size for one in selections), strict=True))))


def _calibrations(job: _Job, layers: list[da.Array], tell: bool = False) -> da.Array:
    """An array with a chunk for each image, which holds what was found, and any warnings not yet told.

    A large image needs few of its pixels, and so does a known calibration, so their tasks get lazy layers.
    """
    images, rank = job.shape[:-1], layers[0].ndim
    chunks = (*((1,) * n for n in images), *[(1,)] * (job.ndim + 1))
    numbers = da.from_array(np.arange(math.prod(images)).reshape(list(map(len, chunks))), chunks)
    if len(job.known) == numbers.size or layers[0].size > numbers.size * _WHOLE:
        source = [node(_Unread(layers))]
    else:
        source = [layer.rechunk((*[1] * len(images), *[-1] * (job.ndim + 1))) for layer in layers]
    name, meta = f"calibrate-{uuid.uuid4().hex}", np.empty((0,) * rank, object)
    return da.map_blocks(_calibrate, node(job), tell, numbers, *source, name=name, chunks=chunks, meta=meta)


@dataclass(frozen=True)
class _Unread:
    layers: list[da.Array]


def _calibrate(job: _Job, tell: bool, number: np.ndarray, *blocks: Any) -> np.ndarray:
    k, result = number.item(), np.empty(number.shape, object)
    index = tuple(map(int, np.unravel_index(k, job.shape[:-1])))
    place = (*(slice(at, at + 1) for at in index), slice(None))
    if isinstance(blocks[0], _Unread):
        blocks = tuple(layer[place] for layer in blocks[0].layers)
    restorer, batch = job.restorer_at(place), job.batch(blocks)
    settings = restorer.settings
    with notices.collected() as said:
        if (
            k in job.known
        ):  # Here, and not in each tile, so that all tiles share what a stated noise amounts to.
            found = with_weight(with_noise(job.known[k].to(job.device), batch, settings), batch, settings)
        else:
            taps = cut(job.taps, (*place, *[slice(None)] * (2 * settings.psf_grid)), job.size)
            found = calibrate_batch(batch, taps, settings, restorer.network)
    messages = [
        f"image {list(index)}: " * (math.prod(job.shape[:-1]) > 1) + notice.message for notice in said
    ]
    while tell and messages:
        _warn(messages.pop(0))
    result.flat[0] = found.to("cpu"), messages
    return result


def _warn(message: str) -> None:
    """On a cluster, this reaches the client."""
    getattr(sys.modules.get("distributed"), "warn", warnings.warn)(message)


def _told(calibrations: np.ndarray) -> list[Calibration]:
    """What each task found. Its warnings are given here, in the caller's process."""
    for _, messages in calibrations.flat:
        for message in messages:
            notices.warn(message)
    return [found for found, _ in calibrations.flat]


@torch.no_grad()
def _restore_tile(
    place: Place, tile: tiles.Tile, job: _Job, calibration: np.ndarray, *blocks: np.ndarray
) -> np.ndarray:
    (found, _), channels = calibration.item(), place[-1]
    numbers, selections = found.to(job.device)._estimates, found._choices
    if job.shape[-1] > 1:
        numbers, selections = numbers.of(range(len(selections))[channels]), selections[channels]
    else:
        numbers = Numbers(*(cut(x, (channels,), job.size) if x.ndim == job.ndim + 2 else x for x in numbers))
    needed = _margin(selections)
    if job.guessed_margin and any(
        2 * have < need for have, need in zip(job.guessed_margin, needed, strict=True)
    ):
        _warn(
            f"an image's PSF is far wider than the first's, so its tiles may show; give overlap={max(needed)}"
        )
    restorer = job.restorer_at(place, [span.read for span in tile])
    batch = job.batch([to_tensor(block).to(job.device) for block in blocks])
    restored = restorer.solve(batch, numbers, selections, (tile, job.size))
    with notices.collected() as said:
        check.report(restored.support)
    for notice in said:
        _warn(f"in one tile: {notice.message}")
    core: Any = (..., *(span.core for span in tile))
    return restored.image[core].numpy(force=True).copy()

"""`restore` for Dask and Zarr arrays that are larger than memory."""

import itertools
import math
from typing import Any

import numpy as np
import torch

from torchstls._arrays import to_tensor
from torchstls._tensors import Shape, check_choice, check_count
from torchstls.restoration import tiles
from torchstls.restoration.calibration import Calibration, calibrate
from torchstls.restoration.deconvolve import deconvolve
from torchstls.restoration.network import STRIDE

try:
    import dask.array as da
except ImportError as error:
    raise ImportError('this module needs Dask; install it with `pip install "dask[array]" zarr`') from error

__all__ = ["restore"]

_SIDE = {1: 1 << 20, 2: 1024, 3: 128}
"""By the number of axes, the side of a window to estimate from, and of a tile unless one is given."""

_WHOLE = 1 << 22
"""An image of up to this many pixels is estimated from all of them."""


def restore(
    image: Any,
    psf: Any,
    *,
    boundary: str = "unknown",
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

    Each independent image gets one estimate of its noise, weight and PSF, from the most detailed of a few
    windows. All its tiles share that estimate, and overlap so that no seam shows.

    Args:
        image: A Dask or Zarr array, or anything else that Dask can slice, with axes as in `ts.restore`.
        psf: One PSF for all the images, or one for each channel, in memory.
        boundary, ndim, bounds, fused: As in `ts.restore`.
        mask: True at bad pixels. It broadcasts to the image, and may be lazy too.
        tile: About how many pixels one task restores along each axis of space.
        overlap: How far a tile reaches into its neighbours. By default the first estimate is made now to
            find that out, so a bad argument raises now. With a number, nothing is read until it is computed.
        device: Where each worker solves.
        estimation: `noise`, `psf_noise`, `weight`, `recenter`, `psf_frames` and `prior`, as in `ts.restore`.
    """
    check_choice("ndim", ndim, tuple(_SIDE))
    check_choice("boundary", boundary, ("unknown", "periodic", "reflexive", "zero"))
    given, taps = _lazy(image), psf.numpy(force=True) if isinstance(psf, torch.Tensor) else np.asarray(psf)
    if given.ndim < ndim or not given.size > 0:
        raise ValueError(f"the image needs at least {ndim} axes of known, non-zero length, not {given.shape}")
    if not ndim <= taps.ndim - bool(estimation.get("psf_frames")) <= ndim + 1:
        raise ValueError(f"the PSF needs {ndim} axes, or one more for channels, but has shape {taps.shape}")
    layers = [given] if mask is None else [given, da.broadcast_to(_lazy(mask).astype(bool), given.shape)]

    estimates = _estimates(layers, taps, ndim, device, estimation)
    if overlap is None:
        margin = estimates.blocks[(0,) * given.ndim].compute().item().margin
    else:
        margin = (check_count("overlap", overlap),) * ndim
    side = _SIDE[ndim] if tile is None else check_count("tile", tile)
    periodic, lead = boundary == "periodic", given.ndim - ndim
    spans = [_spans(n, side, reach, periodic) for n, reach in zip(given.shape[lead:], margin, strict=True)]
    chunks = _per_image(given, ndim) + tuple(tuple(span.stop - span.start for span in axis) for axis in spans)
    layers = [layer.rechunk(chunks) for layer in layers]
    depth = {n: axis[-1].start - axis[-1].first for n, axis in enumerate(spans, lead)}
    restored = da.map_blocks(
        _restore_tile,
        estimates,
        *(da.overlap.overlap(layer, depth, "periodic" if periodic else "none") for layer in layers),
        spans=spans,
        device=device,
        options={"boundary": boundary, "bounds": bounds, "fused": fused},
        chunks=layers[0].chunks,
        meta=np.empty((0,) * given.ndim, np.float64 if given.dtype.str[1:] == "f8" else np.float32),
    )
    return restored.rechunk(given.chunks)


def _lazy(array: Any) -> da.Array:
    if isinstance(array, da.Array):
        return array
    array = array.numpy(force=True) if isinstance(array, torch.Tensor) else array
    return da.from_array(array, getattr(array, "chunks", None) or "auto")


def _spans(length: int, side: int, margin: int, periodic: bool) -> list[tiles.Span]:
    """Cuts along one axis. A tile reaches only into the next one, which must hold its rounded margin."""
    return tiles.spans(length, max(length // max(side, margin + 2 * STRIDE), 1), margin, periodic)


def _per_image(array: da.Array, ndim: int) -> Shape:
    """Chunks for the axes before space: independent images apart, and channels together."""
    return ((1,) * array.ndim + (-1,))[ndim + 1 :] if array.ndim > ndim else ()


def _estimates(
    layers: list[da.Array], psf: np.ndarray, ndim: int, device: Any, options: dict[str, Any]
) -> da.Array:
    """A `Calibration` for each image, in an array with a chunk for each that broadcasts over its tiles."""
    image, shape = layers[0], layers[0].shape[-ndim:]
    size = [min(n, max(_SIDE[ndim], 2 * k)) for n, k in zip(shape, psf.shape[-ndim:], strict=True)]
    size = list(shape) if math.prod(shape) <= _WHOLE else size
    # The middle of each third of the last two axes, and the middle of a volume's depth.
    sixths = [(3,), (1, 3, 5), (1, 3, 5)][-ndim:]
    starts = [
        sorted({min(max(n * sixth // 6 - side // 2, 0), n - side) for sixth in places})
        for n, side, places in zip(shape, size, sixths, strict=True)
    ]
    windows = [
        layer[(..., *(slice(at, at + side) for at, side in zip(corner, size, strict=True)))]
        for corner in itertools.product(*starts)
        for layer in layers
    ]
    return da.map_blocks(
        _estimate,
        *(window.rechunk(_per_image(image, ndim) + (-1,) * ndim) for window in windows),
        psf=psf,
        masked=len(layers) > 1,
        device=device,
        options=options | {"ndim": ndim},
        chunks=(1,) * image.ndim,
        meta=np.empty((0,) * image.ndim, object),
    )


def _estimate(
    *windows: np.ndarray, psf: np.ndarray, masked: bool, device: Any, options: dict[str, Any]
) -> np.ndarray:
    pairs = zip(windows[::2], windows[1::2], strict=True) if masked else ((w, None) for w in windows)
    window, mask = max(pairs, key=lambda pair: _detail(*pair))
    bad = None if mask is None else to_tensor(mask).to(device) != 0
    calibration = calibrate(to_tensor(window).to(device), to_tensor(psf).to(device), mask=bad, **options)
    return np.full((1,) * window.ndim, calibration, object)


def _detail(window: np.ndarray, mask: np.ndarray | None) -> float:
    """The energy of differences over a few pixels, which blurred edges raise and noise raises evenly."""
    values = window[..., ::4].astype(np.float64)
    if mask is not None:
        values[mask[..., ::4]] = np.nan
    return float(np.nansum(np.diff(values) ** 2))


def _restore_tile(
    estimate: np.ndarray,
    pixels: np.ndarray,
    mask: np.ndarray | None = None,
    *,
    spans: list[list[tiles.Span]],
    device: Any,
    options: dict[str, Any],
    block_id: Shape,
) -> np.ndarray:
    calibration: Calibration = estimate.item()
    tile = tuple(axis[index] for axis, index in zip(spans, block_id[-len(spans) :], strict=True))
    bad = None if mask is None else to_tensor(mask).to(device) != 0
    if options["boundary"] != "unknown" and (rim := tiles.rim(tile, calibration.size, device)).any():
        bad = rim if bad is None else bad | rim
    restored = deconvolve(to_tensor(pixels).to(device), calibration, mask=bad, **options)
    for axis, span in enumerate(tile, -len(tile)):
        restored = restored.narrow(axis, span.start - span.first, span.stop - span.start)
    return restored.numpy(force=True).copy()

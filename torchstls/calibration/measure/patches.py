"""The most detailed patches of an image of any size, from which everything else is estimated."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchstls._tensors import Shape
from torchstls.calibration.inputs import BLOCK, Batch, Pixels, Window, partition
from torchstls.transforms.patches import slopes

_SIDE = {1: 4096, 2: 192, 3: 64}
"""By the number of axes: a patch holds enough for a spectrum, and costs a fraction of a tile."""
_MOST_PATCHES = {1: 4, 2: 4, 3: 2}
_MOST_VALUES = 2**22
"""An image with very many channels has fewer patches, so that they hold about this much."""


def patches(
    batch: Batch, samples: Sequence[int], psf_size: Shape, most: int | None = None
) -> tuple[Pixels, Tensor]:
    """Tensors (samples, patches, channels, *space). The most detailed is first, and a small image is whole.

    Half are the very best, for the PSF. The others span the rest of the image, for the noise. The second
    result is the corner (samples, axes) of each sample's first patch.
    """
    ndim, spans = len(psf_size), []
    for n, k in zip(batch.size, psf_size, strict=True):
        side = max(_SIDE[ndim], (3 if ndim < 3 else 2) * k)
        count = 1 if n < 1.55 * side else math.ceil(n / side)
        starts = [(n - side) * j // max(count - 1, 1) // 16 * 16 for j in range(count)]  # On a JPEG's blocks.
        spans.append([range(n)] if count == 1 else [range(at, at + side) for at in starts])
    boxes = list(itertools.product(*spans))
    if len(boxes) == 1:
        whole: Any = (None if x is None else x.detach()[:, None] for x in batch.read(samples, boxes[0]))
        return Pixels(*whole), torch.zeros(len(samples), ndim, dtype=torch.long, device=batch.device)

    values = batch.image.shape[1] * math.prod(map(len, boxes[0]))
    most = most or min(_MOST_PATCHES[ndim], max(_MOST_VALUES // values, 1))
    orders = _details(batch, samples, spans).argsort(dim=1, descending=True, stable=True)
    stride = max((len(boxes) - most // 2) // (most - most // 2), 1)
    chosen = torch.cat([orders[:, : most // 2], orders[:, most // 2 :: stride]], 1)[:, :most].tolist()
    read = [
        batch.read([sample], boxes[k]) for sample, order in zip(samples, chosen, strict=True) for k in order
    ]
    layers: Any = (
        None if x[0] is None else torch.cat(x).detach().unflatten(0, (len(samples), -1))
        for x in zip(*read, strict=True)
    )
    corners = [[span.start for span in boxes[order[0]]] for order in chosen]
    return Pixels(*layers), torch.tensor(corners, device=batch.device)


def _details(batch: Batch, samples: Sequence[int], spans: list[list[range]]) -> Tensor:
    """(samples, boxes), from every other pixel. Boxes that lie in one block are read together."""
    runs = [
        [axis[run.start : run.stop] for run in partition(len(axis), max(most // len(axis[0]), 1))]
        for axis, most in zip(spans, BLOCK[len(spans)], strict=True)
    ]
    blocks = [list(itertools.product(*block)) for block in itertools.product(*runs)]
    windows = [[range(a.start, b.stop, 2) for a, b in zip(x[0], x[-1], strict=True)] for x in blocks]
    measures = [(partial(_in_boxes, boxes), window) for boxes, window in zip(blocks, windows, strict=True)]
    details = torch.cat(batch.map(samples, measures), 2).mean(1).amin(-1)
    corners = [[span.start for span in box] for boxes in blocks for box in boxes]
    return details[:, torch.tensor(sorted(range(len(corners)), key=corners.__getitem__), device=batch.device)]


def _in_boxes(boxes: Sequence[Window], pixels: Pixels) -> Tensor:
    """The slopes (samples, channels, boxes, axes), given every other pixel from the first box's corner on."""

    def halved(span: range, first: range) -> slice:
        return slice((span.start - first.start) // 2, (span.stop - first.start + 1) // 2)

    places: Any = [(..., *map(halved, box, boxes[0])) for box in boxes]
    values, valid = (torch.stack([x[at] for at in places], 2) for x in (pixels.values, pixels.valid))
    return slopes(values, valid, len(boxes[0]))

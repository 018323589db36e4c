"""What a TIFF file hands on to the next."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Header:
    axes: str
    """As tifffile names them, with S for the samples of one pixel."""
    photometric: int
    extrasamples: tuple[int, ...] = ()
    kind: str = "shaped"
    """Which description gives the axes: that of "imagej", of "ome", or tifffile's own."""
    description: str = ""
    series: int = 0
    """Which of the images in an OME description this is."""
    metadata: dict[str, Any] = field(default_factory=dict)
    byteorder: Any = None
    compression: int = 1
    predictor: bool = False
    tile: tuple[int, int] | None = None
    resolution: Any = None
    unit: int | None = None
    colormap: np.ndarray | None = None
    inverted: bool = False
    """Whether the file counts from white."""
    bilevel: bool = False
    tags: tuple[Any, ...] = ()

"""Where Dask runs the tiles of an OME-Zarr image."""

from collections.abc import Iterator
from contextlib import contextmanager

from torchstls.cli import console
from torchstls.io.checks import require


@contextmanager
def scheduled(address: str | None) -> Iterator[None]:
    """On the cluster whose scheduler has this address, or else here, a tile at a time on torch's threads."""
    if address is None:
        with require("dask", "OME-Zarr images").config.set(scheduler="synchronous"):
            yield
        return
    try:
        client = require("distributed", "clusters").Client(address)
    except (OSError, ValueError) as error:
        raise ValueError(f"--scheduler {address}: no Dask scheduler answers there ({error})") from None
    with client:
        if not client.nthreads():
            console.warn(f"waiting for workers to join {address}")
        yield

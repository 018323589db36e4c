"""A calibration's warnings, which a caller can collect to name their file, or to send them elsewhere."""

import itertools
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class Notice(NamedTuple):
    message: str
    sample: int | None
    """The sample of the batch that it is about, or None for all."""


_collector: ContextVar[list[Notice] | None] = ContextVar("notices", default=None)


def warn(message: str, sample: int | None = None) -> None:
    """The warning is from the line that called into this package."""
    if (notices := _collector.get()) is not None:
        notices.append(Notice(message, sample))
        return
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe()))
    inside = itertools.takewhile(lambda name: name.partition(".")[0] in ("torchstls", "torch"), modules)
    warnings.warn(message, stacklevel=len(list(inside)) + 1)


@contextmanager
def collected() -> Iterator[list[Notice]]:
    """Unlike `warnings.catch_warnings`, this leaves other threads alone."""
    notices: list[Notice] = []
    token = _collector.set(notices)
    try:
        yield notices
    finally:
        _collector.reset(token)

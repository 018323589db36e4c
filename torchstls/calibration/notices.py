"""A calibration's warnings, which a caller can collect to name their file, or to send them elsewhere."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class Notice(NamedTuple):
    message: str
    part: int | None
    """The part of the batch that it is about, or None for all."""


_collector: ContextVar[list[Notice] | None] = ContextVar("notices", default=None)


def warn(message: str, part: int | None = None, *, stacklevel: int = 1) -> None:
    if (notices := _collector.get()) is None:
        warnings.warn(message, stacklevel=stacklevel + 1)
    else:
        notices.append(Notice(message, part))


@contextmanager
def collected() -> Iterator[list[Notice]]:
    """Unlike `warnings.catch_warnings`, this leaves other threads alone."""
    notices: list[Notice] = []
    token = _collector.set(notices)
    try:
        yield notices
    finally:
        _collector.reset(token)

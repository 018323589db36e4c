"""What the command line prints: results on standard output, and each problem as a line on standard error."""

import errno
import logging
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

_OPTIONS = re.compile(
    r"`?\b(recenter|psf_frames|psf_noise|bounds|boundary|prior|ndim)=(True)?`?( \(--[\w-]+\))?"
)
_FOR_PYTHON = re.compile(r" \(\w+= in Python\)|(?<=\()\w+, (?=--)")
_subjects: ContextVar[tuple[str, ...]] = ContextVar("subjects", default=())


def say(message: str) -> None:
    _print(message, sys.stdout)


def complain(message: str, kind: str = "error") -> None:
    _print(f"torchstls: {kind}: {' '.join(message.split())}", sys.stderr)


def warn(message: str) -> None:
    complain(message, "warning")


def _print(line: str, stream: Any) -> None:
    """One write, so that the lines of several ranks do not mix, of whatever characters a name may have."""
    encoding = stream.encoding or "utf-8"
    tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding) + "\n", stream, end="")
    stream.flush()


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA has a type for it. The CPU and MPS allocators, and FFT libraries, raise `RuntimeError`."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    signs = "out of memory|can't allocate memory|not enough memory|ALLOC_FAILED|bad_alloc"
    return isinstance(error, RuntimeError) and bool(re.search(signs, str(error), re.IGNORECASE))


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


def is_expected(error: BaseException) -> bool:
    """Whether the cause is in the input or the machine. Anything else is a bug, and keeps its traceback."""
    return isinstance(error, ValueError | OSError | ImportError) or is_out_of_memory(error)


def explain(error: BaseException) -> str:
    if is_out_of_memory(error):
        return (
            "out of memory; use a device with more, or restore it as OME-Zarr, which takes a tile at a time"
        )
    if isinstance(error, OSError) and error.filename is not None:
        remedy = "; the disk is full, so free some space and run the command again" * is_disk_full(error)
        return f"{error.filename}: {error.strerror}{remedy}"
    return _as_options(str(error)) if is_expected(error) else f"{type(error).__name__}: {error}"


def _as_options(message: str) -> str:
    """The library's messages name its keywords, and here the remedy is the option of the same name."""
    message = _FOR_PYTHON.sub("", message.replace("mask=~image.isfinite()", "--mask nan"))
    return _OPTIONS.sub(lambda match: f"--{match[1].replace('_', '-')} ", message).replace(" ,", ",")


@contextmanager
def about(files: Iterable[Path]) -> Iterator[None]:
    """This thread's warnings name these files, unless they name one already."""
    token = _subjects.set(tuple(dict.fromkeys(map(str, files))))
    try:
        yield
    finally:
        _subjects.reset(token)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each distinct warning once, as a line with no source code."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        line, names = _as_options(str(message)), _subjects.get()
        if names and not any(name in line for name in names):
            line = f"{', '.join(names)}: {line}"
        if line not in seen:
            seen.add(line)
            warn(line)

    # A decoder's remarks on a damaged file would come ahead of the one line that says what is wrong.
    logs = [logging.getLogger(name) for name in ("tifffile", "imagecodecs")]
    levels = [log.level for log in logs]
    with warnings.catch_warnings():
        warnings.showwarning = show
        warnings.simplefilter("always", UserWarning)  # The same words may be about another file.
        warnings.filterwarnings("ignore", module="astropy|PIL")
        for log in logs:
            log.setLevel(logging.CRITICAL)
        try:
            yield
        finally:
            for log, level in zip(logs, levels, strict=True):
                log.setLevel(level)

"""Files that appear whole or not at all."""

import errno
import hashlib
import os
import secrets
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_write(path: Path, overwrite: bool = False) -> Iterator[BinaryIO]:
    """A hidden draft beside `path`, which takes that name once it is complete and on the disk."""
    target = path.resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"{path}: it is not a regular file, so it cannot be replaced")
    with _draft(path) as draft:
        with open(draft, "xb+") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if overwrite:
            draft.replace(target)
        else:
            _publish(draft, target)


@contextmanager
def atomic_folder(path: Path, overwrite: bool = False) -> Iterator[Path]:
    """The same for a folder. One that it replaces is deleted only once the new one has its name."""
    target = path.resolve()
    with _draft(path) as old, _draft(path) as draft:
        if target.exists() and not overwrite:
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))
        yield draft
        try:
            if overwrite and target.exists():
                target.rename(old)
            draft.rename(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)


def check_places(paths: Iterable[Path]) -> None:
    """Raise now if a file of any of these names could not be made. Nothing is left behind."""
    tried: set[Path] = set()
    for path in paths:
        target = Path(os.path.realpath(path))
        folder = _nearest_folder(target)
        with _blaming(path):
            for name in target.relative_to(folder).parts:
                with suppress(FileNotFoundError):
                    (folder / name).lstat()  # The file system says whether the name is too long.
            if target.exists() and not target.is_file() and path.suffix.lower() != ".zarr":
                raise ValueError(f"{path}: it is not a regular file, so it cannot be replaced")
            if folder not in tried:
                tempfile.TemporaryFile(dir=folder).close()
                tried.add(folder)


def room_for(path: Path) -> int:
    """The bytes that are free where this file would be."""
    return shutil.disk_usage(_nearest_folder(Path(os.path.realpath(path)))).free


def remove_drafts(paths: Iterable[Path]) -> None:
    """Delete what a killed process left while it was writing any of `paths`."""
    stems: defaultdict[Path, set[str]] = defaultdict(set)
    for target in map(Path.resolve, paths):
        stems[target.parent].add(_draft_stem(target))
    for folder, wanted in stems.items():
        for draft in folder.glob(".torchstls-*"):
            if draft.stem in wanted:
                _remove(draft)


@contextmanager
def _draft(path: Path) -> Iterator[Path]:
    """A hidden name beside `path`. Whatever still has that name at the end is deleted."""
    target = path.resolve()
    draft = target.with_name(f"{_draft_stem(target)}.{secrets.token_hex(4)}")
    try:
        with _blaming(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            yield draft
    finally:
        _remove(draft)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """An error names the file that was asked for, and not its draft."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


def _nearest_folder(target: Path) -> Path:
    return next(folder for folder in target.parents if os.path.exists(folder))


def _remove(draft: Path) -> None:
    with suppress(OSError):
        if draft.is_dir():
            shutil.rmtree(draft)
        else:
            draft.unlink()


def _draft_stem(target: Path) -> str:
    """A digest stands for the name, which may itself be as long as the file system allows."""
    return f".torchstls-{hashlib.blake2s(os.fsencode(target.name), digest_size=8).hexdigest()}"


def _publish(draft: Path, target: Path) -> None:
    """Unlike a rename, a link fails if another process has taken the name meanwhile."""
    try:
        os.link(draft, target)
    except OSError:  # The name is taken, or the file system has no links, as on a camera's card.
        if target.exists():
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST)) from None
        draft.replace(target)

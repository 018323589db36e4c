"""Files that appear whole or not at all."""

import errno
import hashlib
import os
import secrets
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
    draft = target.with_name(f"{_draft_stem(target)}.{secrets.token_hex(4)}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if overwrite:
            draft.replace(target)
        else:
            _publish(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def remove_drafts(paths: Iterable[Path]) -> None:
    """Delete what a killed process left while it was writing any of `paths`."""
    stems: defaultdict[Path, set[str]] = defaultdict(set)
    for target in map(Path.resolve, paths):
        stems[target.parent].add(_draft_stem(target))
    for folder, wanted in stems.items():
        for draft in folder.glob(".torchstls-*"):
            if draft.stem in wanted:
                draft.unlink(missing_ok=True)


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

"""Which file becomes which. The whole plan is checked before anything is read or written."""

import glob
import os
import re
import sys
from argparse import Namespace
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from torchstls.io.formats import by_name, suffix_of

FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")

_EXTRAS = {"save_psf": ".psf.npy", "figure": ".figure.png"}


@dataclass(frozen=True)
class Job:
    source: Path
    outputs: dict[str, Path]
    """By the option that asks for each: "output", "save_psf" or "figure"."""


@dataclass(frozen=True)
class Plan:
    jobs: list[Job]
    to_folder: bool


def plan(options: Namespace, protected: Iterable[Path]) -> Plan:
    """A job for each input, in an order that every rank agrees on. `protected` files are also being read."""
    output, inputs = Path(options.output), {_identity(path): path for path in protected}
    sources: dict[str, tuple[Path, Path]] = {}
    for text in options.inputs:
        for source, name in _expand(text, output, inputs):
            sources.setdefault(os.path.abspath(source), (source, name))
    to_folder = _is_folder(options.output, len(sources))
    if not to_folder:
        _check_single(options, len(sources))
    extras = {key: Path(text) for key in _EXTRAS if (text := getattr(options, key, None))}
    jobs = []
    for source, name in sources.values():
        name = _renamed(name, options.format)
        outputs = {
            key: place / f"{name}{_EXTRAS[key]}" if to_folder else place for key, place in extras.items()
        }
        jobs.append(Job(source, outputs | {"output": output / name if to_folder else output}))
    _check_names(extras, output, to_folder)
    _check_nothing_is_lost(jobs, inputs | {_identity(job.source): job.source for job in jobs})
    return Plan(jobs, to_folder)


def matches(pattern: str) -> list[Path]:
    """The files that a glob matches. A name that exists is taken as it is, whatever its characters."""
    if os.path.lexists(pattern) or not _is_glob(pattern):
        return []
    return [path for path in map(Path, sorted(glob.glob(pattern, recursive=True))) if path.is_file()]


def _is_glob(text: str) -> bool:
    return bool(re.search(r"[*?[]", text))


def _expand(text: str, output: Path, helpers: Container[object]) -> Iterator[tuple[Path, Path]]:
    """Each file that an input names, and its name in an output folder. A search skips the PSF and mask."""
    root = Path(text)
    if root.is_dir():
        found = [
            path for path in sorted(root.iterdir()) if not path.name.startswith(".") and not path.is_dir()
        ]
    elif os.path.lexists(text) or not _is_glob(text):
        yield root, Path(root.name)
        return
    else:
        found, root = matches(text), next(folder for folder in root.parents if not _is_glob(str(folder)))
        if not root.resolve().is_relative_to(output.resolve()) and output.is_dir():
            # The results of an earlier run are not inputs to this one.
            found = [path for path in found if not path.resolve().is_relative_to(output.resolve())]
    images = [path for path in found if suffix_of(path) and _identity(path) not in helpers]
    if not images:
        raise ValueError(f"{text}: no PNG, JPEG, TIFF, FITS or .npy files there")
    for path in images:
        name = path.relative_to(root)
        yield path, Path(name.name) if ".." in name.parts else name


def _is_folder(text: str, count: int) -> bool:
    path = Path(text)
    return (
        text.endswith(("/", os.sep)) or path.is_dir() or not (suffix_of(path) if count > 1 else path.suffix)
    )


def _renamed(name: Path, suffix: str | None) -> Path:
    if suffix is None:
        return name
    return name.with_name(name.name[: len(name.name) - len(suffix_of(name))] + suffix)


def _check_single(options: Namespace, count: int) -> None:
    if count > 1:
        raise ValueError(
            f"there are {count} inputs, so -o must be a folder, such as {Path(options.output).stem}/"
        )
    kind = by_name(Path(options.output))
    if options.format and options.format not in kind.suffixes:
        raise ValueError(f"--format {options.format[1:]} disagrees with the name {options.output}")


def _check_names(extras: dict[str, Path], output: Path, to_folder: bool) -> None:
    if to_folder:
        for place in (output, *extras.values()):
            if not place.is_dir() and place.exists():
                raise ValueError(f"{place} is a file, and a folder is needed for the outputs")
        for key, place in extras.items():
            if not place.is_dir() and (suffix_of(place) or place.suffix in FIGURE_SUFFIXES):
                raise ValueError(f"-o is a folder, so --{key.replace('_', '-')} must be one too, not {place}")
        return
    if "save_psf" in extras:
        by_name(extras["save_psf"])
    if "figure" in extras:
        check_figure_name(extras["figure"])


def check_figure_name(path: Path) -> None:
    if path.suffix.lower() not in FIGURE_SUFFIXES:
        raise ValueError(f"{path}: the name of a figure must end in one of {', '.join(FIGURE_SUFFIXES)}")


def _check_nothing_is_lost(jobs: list[Job], inputs: dict[object, Path]) -> None:
    makers: dict[object, Path] = {}
    for job in jobs:
        for path in job.outputs.values():
            identity = _identity(path)
            if identity in inputs:
                raise ValueError(f"{path} would replace the input {inputs[identity]}; choose another output")
            if identity in makers:
                raise ValueError(
                    f"the results of {makers[identity]} and {job.source} would both be written to {path}; "
                    "give them different outputs"
                )
            makers[identity] = job.source


def _identity(path: Path) -> object:
    """Equal for two names of one file, through links, or in another case where case does not count."""
    if os.path.exists(path) and (status := path.stat()).st_ino:
        return status.st_dev, status.st_ino
    name = os.path.realpath(path)
    return name if sys.platform == "linux" else name.casefold()

"""The commands and their options."""

import argparse
import sys
from collections.abc import Sequence
from typing import NoReturn, get_args

import torchstls
from torchstls.calibration.settings import Boundary, Effort, Prior
from torchstls.cli import blur, config, console, demo, grids, restore, values
from torchstls.io import formats
from torchstls.io.checks import MAX_PIXELS

_TYPES = ("uint8", "uint16", "uint32", "int8", "int16", "int32", "float16", "float32", "float64")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        console.complain(f"{message} (see `{self.prog} --help`)")
        self.exit(2)


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """The options of one command, whose `run` carries it out. Typed ones win over those of a config file."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    parser = _Parser(prog="torchstls", description="Deblur images whose PSF is only roughly known.")
    parser.add_argument("--version", action="version", version=f"torchstls {torchstls.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary, add_options, run in (
        ("restore", "sharpen images, given a rough PSF or none", _restore_options, restore.run),
        ("blur", "blur images with a PSF", _blur_options, blur.run),
        ("demo", "restore three bundled photographs and draw the result", _demo_options, demo.run),
    ):
        command = commands.add_parser(
            name, help=summary, description=summary.capitalize().replace("psf", "PSF") + "."
        )
        command.set_defaults(run=run)
        add_options(command)
    if not arguments or arguments[0] not in ("restore", "blur"):
        return parser.parse_args(arguments or ["--help"])

    name, *arguments = arguments
    command = commands.choices[name]
    options = typed = command.parse_intermixed_args(arguments)
    if typed.config:
        settings = config.read(typed.config, name, command)
        if typed.psf:  # A repeated --psf adds to its default, and should replace that of the file.
            settings.pop("psf", None)
        options = command.parse_intermixed_args(arguments, argparse.Namespace(**settings))
        options.inputs = typed.inputs or settings.get("inputs")
    if not options.inputs and len(typed.psf or ()) == 2:  # `--psf psf.npy photo.png`
        options.inputs = [options.psf.pop()]
    for key, need in (("inputs", "an input, ahead of --psf"), ("psf", "--psf"), ("output", "-o")):
        if not (getattr(options, key) or (key, name) == ("psf", "restore")):
            command.error(f"{name} needs {need}")
    return options


def _file_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="*", metavar="INPUT", help=f"{formats.NAMES} files, folders, or globs")
    add(
        "--psf",
        nargs="+",
        action="extend",
        help="a file, a file for each channel, several frames of one PSF, or a model: gaussian:SIGMA, "
        "moffat:WIDTH,BETA, disk:RADIUS, motion:LENGTH,ANGLE or airy:WIDTH; widefield, confocal or airy from "
        "the file's optics, or as in widefield:na=1.4,wavelength=520; or stars or beads, from the image",
    )
    add("-o", "--output", metavar="OUT", help="a file, or a folder in which the inputs keep their names")
    add("--overwrite", action="store_true", help="replace outputs that exist; inputs are never replaced")
    add("--config", metavar="FILE.toml", help="read options from a file; those typed here win")

    add = parser.add_argument_group("files").add_argument
    add(
        "--format",
        type=values.suffix,
        help="for a folder, a suffix such as png, ome.tif or zarr (default: the input's)",
    )
    add("--dtype", choices=_TYPES, metavar="TYPE", help=f"{', '.join(_TYPES)} (default: the input's)")
    add("--linear", action="store_true", help="work in linear light, for sRGB photographs")
    add(
        "--ndim",
        type=int,
        choices=(1, 2, 3),
        help="axes of space: 3 takes a stack as a volume (default: the PSF's)",
    )
    add("--axes", help="the input's axes, such as ZYX or TYX, where its file does not say")
    add(
        "--part",
        type=values.part,
        help="the input's FITS HDU, TIFF series, OME image or column, by number or name",
    )
    add("--psf-part", type=values.part, metavar="PART", help="the same for the PSF, or its MATLAB variable")
    add(
        "--psf-frames",
        action="store_true",
        help="the PSF's files, or its file's planes, are frames of one PSF",
    )
    add(
        "--psf-sampling",
        type=values.sampling,
        metavar="N",
        help="the PSF's samples to a pixel of the image, or Y,X or Z,Y,X (default: as their files state)",
    )
    add(
        "--max-pixels",
        type=values.count,
        default=MAX_PIXELS,
        metavar="N",
        help=f"refuse a file that declares more pixels (default: {MAX_PIXELS:,})",
    )

    add = parser.add_argument_group("running").add_argument
    add("--device", default="auto", help="cpu, cuda, cuda:1, mps, or auto for the best there is (default)")
    add(
        "--batch-size",
        type=values.count,
        default=8,
        metavar="N",
        help="the most equal-sized images to solve at once (default: 8)",
    )
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _restore_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "restoration", "Noise levels and the weight are estimated unless given."
    ).add_argument
    add(
        "--noise",
        type=values.noise,
        metavar="S",
        help="the deviation of the image's noise, in its units, or poisson:GAIN,OFFSET,READ",
    )
    add(
        "--saturation",
        type=values.saturation,
        metavar="LEVEL",
        help="the value at which the image is clipped; inf if it is not",
    )
    add(
        "--keep-defects",
        action="store_true",
        help="do not fill in hot pixels, particle tracks and dead columns",
    )
    add(
        "--psf-noise",
        type=values.level,
        metavar="S",
        help="that of each tap of a PSF of sum 1; 0 trusts the PSF",
    )
    add(
        "--psf-size",
        type=values.count,
        metavar="N",
        help="with no --psf, the most pixels that the blur spans (default: a fifth of the image, up to 127)",
    )
    add(
        "--psf-grid",
        type=grids.cells,
        nargs="?",
        const=(),
        metavar="ROWS,COLUMNS",
        help="the PSF varies: its planes or files cover the frame row by row, or stars are measured in so "
        "many cells; a file of (rows, columns, h, w) needs no numbers",
    )
    add("--weight", type=values.level, metavar="W", help="the weight of the image prior; more is smoother")
    add(
        "--boundary",
        choices=get_args(Boundary),
        default="unknown",
        help="what lies beyond the frame (default: unknown)",
    )
    add(
        "--bounds", type=values.bounds, metavar="LOW,HIGH", help="keep the result within these, such as 0,inf"
    )
    add(
        "--mask",
        metavar="FILE|NAME|nan",
        help="an image, or a FITS extension of the input such as DQ, that is non-zero at bad pixels; "
        "or nan to fill in the NaN and missing ones",
    )
    add("--recenter", action="store_true", help="move an off-centre PSF to the centre, and say by how much")
    add("--prior", choices=get_args(Prior), default="auto", help="the image prior (default: auto)")
    add("--network", metavar="FILE", help="weights that you trained, in place of the learned prior's")
    add("--effort", choices=get_args(Effort), default="normal", help="time against quality (default: normal)")
    add(
        "--calibration",
        metavar="FILE|first",
        help="use one PSF, noise and prior for all frames, so that they do not flicker: those that "
        "--save-calibration wrote, or those of the first frame",
    )
    add(
        "--save-calibration",
        metavar="FILE",
        help="calibrate on the first frame, for all, and write that down",
    )
    add(
        "--fused",
        choices=("auto", "on", "off"),
        default="auto",
        help="compile the TV prior's kernels; auto does if the job is long enough to repay it (default)",
    )
    add("--save-psf", metavar="FILE", help="write the corrected PSF; a folder if -o is one")
    add("--figure", metavar="FILE.png", help="draw input, result and both PSFs; a folder if -o is one")
    add("--scheduler", metavar="ADDRESS", help="restore OME-Zarr on the Dask cluster with this scheduler")
    # These abbreviations are older than the options that would make them ambiguous.
    add("--c", dest="config", help=argparse.SUPPRESS)
    add("--s", "--sa", "--sav", "--save", "--save-", dest="save_psf", help=argparse.SUPPRESS)
    _file_options(parser)


def _blur_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("blur").add_argument
    add(
        "--boundary",
        choices=tuple(blur.BLURS),
        default="reflexive",
        help="what lies beyond the frame (default: reflexive)",
    )
    add(
        "--noise",
        type=values.level,
        default=0.0,
        metavar="S",
        help="add Gaussian noise, in the image's units",
    )
    add("--seed", type=int, default=0, help="with each file's name, this fixes its noise (default: 0)")
    _file_options(parser)


def _demo_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", default="demo.png", metavar="FILE.png", help="the figure (default: demo.png)")
    add("--overwrite", action="store_true", help="replace the file even if the demo did not write it")
    add("--device", default="auto", help="cpu, cuda, cuda:1, mps, or auto for the best there is (default)")

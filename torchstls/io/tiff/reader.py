"""Reading TIFF."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, PHOTOMETRIC, RESUNIT

from torchstls.io.checks import DEFLATE_RATIO, Part, check_complete, check_size, select
from torchstls.io.orientation import ORIENTATION, upright
from torchstls.io.picture import COLOURS, Colour, Picture, assemble
from torchstls.io.storage import Storage
from torchstls.io.tiff.header import Header

_COLOURS: dict[int, Colour] = {
    PHOTOMETRIC.MINISWHITE: "grey",
    PHOTOMETRIC.MINISBLACK: "grey",
    PHOTOMETRIC.PALETTE: "grey",
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.YCBCR: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
}
_PER_INCH = {RESUNIT.INCH: 1, RESUNIT.CENTIMETER: 2.54, RESUNIT.MILLIMETER: 25.4, RESUNIT.MICROMETER: 25400}
_MOST_EXPANSION = {
    COMPRESSION.NONE: 1,
    COMPRESSION.PACKBITS: 64,
    COMPRESSION.ADOBE_DEFLATE: DEFLATE_RATIO,
    COMPRESSION.DEFLATE: DEFLATE_RATIO,
    COMPRESSION.LZW: 2**12,
    COMPRESSION.ZSTD: 2**15,
}
_STILL_TRUE = (
    *(
        "DocumentName",
        "Make",
        "Model",
        "PageName",
        "XPosition",
        "YPosition",
        "DateTime",
        "Artist",
        "Copyright",
    ),
    *("WhitePoint", "PrimaryChromaticities", "XMP", "IJMetadataByteCounts", "IJMetadata"),
    *("ModelPixelScaleTag", "ModelTiepointTag", "ModelTransformationTag", "GeoKeyDirectoryTag"),
    *("GeoDoubleParamsTag", "GeoAsciiParamsTag", "GDAL_NODATA"),
)


def read(path: Path, max_pixels: int, part: Part) -> Picture:
    # Micro-Manager's files are also OME-TIFF, which is the form that we can write.
    with tifffile.TiffFile(path, is_mmstack=False) as tiff:
        if not tiff.pages:
            raise ValueError("it is truncated: it has no directory of images")
        check_size((tiff.pages.first.imagelength, tiff.pages.first.imagewidth), max_pixels)
        _check_directories(tiff)
        stack = _choose(tiff, part, path)
        series, page = stack[0], stack[0].keyframe
        shape, axes = (
            ((len(stack), *series.shape), "Q" + series.axes) if stack[1:] else (series.shape, series.axes)
        )
        check_size([n for n, axis in zip(shape, axes, strict=True) if axis != "S"], max_pixels)
        for each in stack:
            _check_pages(each)
        if page.photometric not in _COLOURS:
            model = getattr(page.photometric, "name", page.photometric)
            raise ValueError(f"its colour model, {model}, is not supported; convert it to RGB or grey")
        array = np.stack([each.asarray() for each in stack]) if stack[1:] else series.asarray()
        header = _header(tiff, series, axes)
        # ImageJ and OME take no notice of the orientation tag.
        orientation = page.tags.valueof(ORIENTATION, 1) if header.kind == "shaped" else 1
        if orientation > 4 and header.resolution:
            header = replace(header, resolution=header.resolution[::-1])
        if orientation > 1:  # XMP may repeat the tag, and a viewer would turn the picture again.
            header = replace(header, tags=tuple(tag for tag in header.tags if b":Orientation" not in tag[3]))
        return upright(_picture(array, page, header), orientation)


def _choose(tiff: tifffile.TiffFile, part: Part, path: Path) -> list[Any]:
    """The series to read. Frames that were appended one by one are a series each, and form a stack."""
    every = tiff.series
    if part is not None:
        return [every[select([series.name or "" for series in every], part)]]
    images = [series for series in every if not series.keyframe.is_reduced] or every
    if not tiff.is_ome and len({(series.shape, series.dtype) for series in images}) == 1:
        return images
    if len(images) > 1:
        warnings.warn(
            f"{path}: only the first of its {len(images)} images is used; choose with --part", stacklevel=5
        )
    return images[:1]


def _check_directories(tiff: tifffile.TiffFile) -> None:
    """tifffile only logs a broken chain of pages, and goes on with those that it has."""
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    link = tiff.filehandle.read(tiff.tiff.offsetsize)
    if any(link) or len(link) < tiff.tiff.offsetsize:
        raise ValueError(f"it is truncated: it breaks off after {len(tiff.pages)} of its pages")
    if (tiff.is_imagej or tiff.is_shaped) and tiff.series[0].kind == "generic":
        raise ValueError("it is truncated: it has fewer planes than its description says")


def _check_pages(series: Any) -> None:
    """tifffile would fill missing planes and strips with zeros."""
    key = series.keyframe
    needed = key.size * key.bitspersample / 8 if isinstance(key.bitspersample, int) else 0
    if series.dataoffset is not None:
        check_complete(series.dataoffset + series.nbytes, key.parent.filehandle.size)
        return
    for page in series:
        if page is None or len(page.dataoffsets) < math.prod(key.chunked):
            raise ValueError("it is truncated: some of its planes or strips are missing")
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        check_complete(max(ends), page.parent.filehandle.size)
        if all(page.databytecounts) and not key.is_subsampled:  # A sparse file leaves out empty tiles.
            check_complete(needed / _MOST_EXPANSION.get(key.compression, math.inf), sum(page.databytecounts))


def _header(tiff: tifffile.TiffFile, series: Any, axes: str) -> Header:
    page, kind = series.keyframe, series.kind if series.kind in ("imagej", "ome") else "shaped"
    resolution = page.tags.valueof("XResolution"), page.tags.valueof("YResolution")
    known = all(isinstance(ratio, tuple) and len(ratio) == 2 and all(ratio) for ratio in resolution)
    notes = tiff.shaped_metadata[0] if series.kind == "shaped" and tiff.shaped_metadata else {}
    foreign = kind == "shaped" and (
        tiff.is_imagej or tiff.is_ome or page.description == page.shaped_description
    )
    return Header(
        axes=axes,
        photometric=page.photometric if "PhotometricInterpretation" in page.tags else PHOTOMETRIC.MINISBLACK,
        extrasamples=page.extrasamples,
        kind=kind,
        description="" if foreign else tiff.pages.first.description if kind == "ome" else page.description,
        series=tiff.series.index(series),
        metadata={key: value for key, value in notes.items() if key not in ("shape", "axes", "truncated")},
        byteorder=tiff.byteorder,
        compression=page.compression,
        predictor=page.predictor > 1,
        tile=(page.tilelength, page.tilewidth) if page.is_tiled else None,
        resolution=resolution if known else None,
        unit=page.resolutionunit if known else None,
        bilevel=page.bitspersample == 1,
        tags=tuple(page.tags[name].astuple() for name in _STILL_TRUE if name in page.tags),
    )


def _picture(array: np.ndarray, page: Any, header: Header) -> Picture:
    """Turn the stored samples into intensities or inks."""
    bits, storage = page.bitspersample, None
    # To ImageJ and OME the numbers are measurements, and a palette or an inversion only shows them.
    measured = header.kind != "shaped"
    if header.photometric == PHOTOMETRIC.PALETTE and measured:
        header = replace(header, colormap=page.colormap)
    elif header.photometric == PHOTOMETRIC.PALETTE:
        array = _palette(page.colormap)[array.view(np.uint8) if array.dtype == bool else array]
        header = replace(header, axes=header.axes + "S", photometric=PHOTOMETRIC.RGB, bilevel=False)
    elif header.photometric == PHOTOMETRIC.YCBCR:
        if page.compression not in (COMPRESSION.JPEG, COMPRESSION.OJPEG):  # Whose decoder gives RGB.
            array = _from_ycbcr(array, header.axes.index("S"))
        header = replace(header, photometric=PHOTOMETRIC.RGB)
    elif array.dtype.kind in "bu" and isinstance(bits, int):
        if bits < 8:
            array, bits = (array * (255 / (2**bits - 1))).round().astype(np.uint8), 8
        elif bits < 8 * array.itemsize:
            storage = Storage(array.dtype, bits)
        if header.photometric == PHOTOMETRIC.MINISWHITE and not measured and not header.extrasamples:
            array, header = array.dtype.type(2**bits - 1) - array, replace(header, inverted=True)

    colour = _COLOURS[header.photometric]
    samples = array.shape[header.axes.index("S")] if "S" in header.axes else 1
    # Extra samples of no stated meaning are bands of a grey image, but beside colours they are left alone.
    alphas = sum(map(bool, header.extrasamples)) if colour == "grey" else samples - COLOURS[colour]
    if alphas < 0:
        raise ValueError(f"it has {samples} samples a pixel, too few for {colour.upper()}")
    dpi = None
    if header.unit in _PER_INCH:
        dpi = tuple(dots * _PER_INCH[RESUNIT(header.unit)] for dots in page.resolution)
    traits = {"colour": colour, "dpi": dpi, "profile": page.iccprofile, "header": header, "_storage": storage}
    layout = header.axes.replace("I", "Q")
    layout = layout.replace("C", "E").replace("S", "C") if "S" in layout else layout
    return assemble(array, layout, alphas, **traits)


def _palette(colormap: np.ndarray) -> np.ndarray:
    """The colours as rows, in 8 bits unless they need 16. Writers widen a byte by 1, 256 or 257."""
    for factor in (257, 256, 1):
        if not (colormap % factor).any() and colormap.max() // factor < 256:
            return (colormap.T // factor).astype(np.uint8)
    return colormap.T


def _from_ycbcr(array: np.ndarray, axis: int) -> np.ndarray:
    if array.dtype != np.uint8:
        raise ValueError("YCbCr is supported only in 8 bits; convert it to RGB")
    array = np.moveaxis(array, axis, -1)
    image = Image.frombytes("YCbCr", (array.shape[-2], math.prod(array.shape[:-2])), array.tobytes())
    return np.moveaxis(np.array(image.convert("RGB")).reshape(array.shape), -1, axis)

"""Formats that people bring and that are not read, so that they are named and never called damaged."""

import re
from pathlib import Path

_CONVERT = "convert it to TIFF"
_BIOFORMATS = "convert it to OME-TIFF or OME-Zarr, as Bio-Formats does"
_UNPACK = "unpack it first"

_FORMATS = (
    # The name, the suffixes, how the content starts, and the remedy.
    ("AVIF", ".avif", rb".{4}ftypavi", _CONVERT),
    ("HEIC", ".heic .heif .hif", rb".{4}ftyp(hei|hev|mif1|msf1)", _CONVERT),
    ("video", ".mp4 .mov .avi .mkv .ser", rb".{4}ftyp|RIFF.{4}AVI |LUCAM-REC", "save its frames as TIFF"),
    ("GIF", ".gif", rb"GIF8[79]a", _CONVERT),
    ("JPEG 2000", ".jp2 .j2k", rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", _CONVERT),
    ("JPEG XL", ".jxl", rb"\0\0\0\x0cJXL |\xff\x0a", _CONVERT),
    ("Photoshop", ".psd .psb", rb"8BPS\0", _CONVERT),
    ("OpenEXR", ".exr", rb"v/1\x01", _CONVERT),
    ("Radiance", ".hdr", rb"#\?RADIANCE", _CONVERT),
    ("Netpbm", ".pbm .pgm .ppm .pnm .pfm", rb"P[1-7Ff]\r?\n", _CONVERT),
    ("Targa", ".tga", None, _CONVERT),
    ("headerless raw", ".raw", None, _CONVERT),
    ("DICOM", ".dcm", rb".{128}DICM", _CONVERT),
    ("NIfTI", ".nii .nii.gz", rb".{344}n\+1\0", _CONVERT),
    ("NRRD", ".nrrd", rb"NRRD0", _CONVERT),
    ("MRC", ".mrc .mrcs", rb".{208}MAP [\x44\x11\0]", _CONVERT),
    ("XISF", ".xisf", rb"XISF0", "convert it to FITS"),
    ("Zeiss CZI", ".czi", rb"ZISRAWFILE", _BIOFORMATS),
    ("Nikon ND2", ".nd2", rb"\xda\xce\xbe\x0a", _BIOFORMATS),
    ("Leica LIF", ".lif", rb"\x70\0\0\0.{4}\x2a", _BIOFORMATS),
    ("Olympus", ".oib .oif .oir .vsi", rb"OLYMPUSRAW", _BIOFORMATS),
    ("DeltaVision", ".dv", None, _BIOFORMATS),
    ("Imaris", ".ims", None, _BIOFORMATS),
    ("HDF5", ".h5 .hdf5", rb"\x89HDF", "save the array as .npy"),
    ("MATLAB", "", rb"MATLAB \d\.\d MAT", "only a PSF may be one, so save the array as TIFF"),
    ("PDF", "", rb"%PDF-", _CONVERT),
    ("Excel", ".xls .xlsx", None, "save it as CSV"),
    ("zip or .npz", ".fits.zip", rb"PK\x03\x04", _UNPACK),
    ("Unix compress", ".fits.z", rb"\x1f\x9d", _UNPACK),
    ("packed", ".tif.gz .tiff.gz .npy.gz", rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ", _UNPACK),
)


def has_suffix(path: Path) -> bool:
    """Whether the name is that of an image in one of these formats."""
    return any(path.name.lower().endswith(tuple(suffixes.split())) for _, suffixes, _, _ in _FORMATS)


def refuse(path: Path, start: bytes) -> None:
    """Raise if the name, or else the content, is that of one of these formats."""
    by_content = [row for row in _FORMATS if row[2] and re.match(row[2], start, re.DOTALL)]
    by_name = [row for row in _FORMATS if path.name.lower().endswith(tuple(row[1].split()))]
    for name, _, _, remedy in by_name + by_content:
        raise ValueError(f"it is in the {name} format, which torchstls does not read; {remedy}")

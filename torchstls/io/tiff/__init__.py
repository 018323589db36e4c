"""TIFF, with the axes and metadata of ImageJ and OME, by tifffile."""

from torchstls.io.tiff.header import Header
from torchstls.io.tiff.reader import read
from torchstls.io.tiff.writer import write

__all__ = ["Header", "read", "write"]

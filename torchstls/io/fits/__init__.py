"""FITS, by astropy. The HDUs that are not restored are carried over byte for byte."""

from torchstls.io.checks import require

require("astropy.io.fits", "FITS files")

from torchstls.io.fits.reader import Header, read, read_flags  # noqa: E402
from torchstls.io.fits.writer import write  # noqa: E402

__all__ = ["Header", "read", "read_flags", "write"]

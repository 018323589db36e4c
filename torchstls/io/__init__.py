"""Images and PSFs in files: PNG, JPEG, TIFF, FITS and NumPy, and for a PSF also MATLAB and text.

Each format's library is imported when a file first needs it. Nothing in a file is ever run or unpickled.
"""

from torchstls.io.colour import linear_to_srgb, srgb_to_linear
from torchstls.io.images import read_image, write_image
from torchstls.io.picture import Picture
from torchstls.io.psfs import read_psf

__all__ = ["Picture", "linear_to_srgb", "read_image", "read_psf", "srgb_to_linear", "write_image"]

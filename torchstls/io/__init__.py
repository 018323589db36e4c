"""Images, spectra and PSFs in files.

Each format's library is imported when a file first needs it. Nothing in a file is ever run or unpickled.
"""

from torchstls.io.picture import Metadata, Picture
from torchstls.io.psfs import read_psf
from torchstls.io.reading import read_image
from torchstls.io.writing import write_image
from torchstls.transforms.encoding import linear_to_srgb, srgb_to_linear

__all__ = ["Metadata", "Picture", "linear_to_srgb", "read_image", "read_psf", "srgb_to_linear", "write_image"]

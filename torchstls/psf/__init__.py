"""PSFs: differentiable models and optics, clean-up, resampling, and extraction from stars or beads."""

from torchstls.psf.bases import equal_value_basis
from torchstls.psf.cleanup import Cleaned, clean, denoise
from torchstls.psf.extraction import extract
from torchstls.psf.microscopes import confocal, widefield
from torchstls.psf.models import disk, gaussian, moffat, motion
from torchstls.psf.optics import airy, zernike
from torchstls.psf.resampling import resample

__all__ = [
    "Cleaned",
    "airy",
    "clean",
    "confocal",
    "denoise",
    "disk",
    "equal_value_basis",
    "extract",
    "gaussian",
    "moffat",
    "motion",
    "resample",
    "widefield",
    "zernike",
]

"""Differentiable PSF models, bases for corrections, and the clean-up of measured PSFs."""

from torchstls.psf.bases import equal_value_basis
from torchstls.psf.cleanup import Cleaned, clean, denoise
from torchstls.psf.models import disk, gaussian, moffat, motion

__all__ = ["Cleaned", "clean", "denoise", "disk", "equal_value_basis", "gaussian", "moffat", "motion"]

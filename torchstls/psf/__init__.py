"""Differentiable PSF models, and bases for corrections."""

from torchstls.psf.bases import equal_value_basis
from torchstls.psf.models import disk, gaussian, moffat, motion

__all__ = ["disk", "equal_value_basis", "gaussian", "moffat", "motion"]

"""Learning a solver's weights and a blur's PSF: parametrisations, and losses that need no sharp images."""

from torchstls.training.losses import gcv_loss, sure_loss
from torchstls.training.parametrisations import (
    learn_positive,
    learn_psf,
    learn_psf_correction,
    learn_psf_model,
)

__all__ = ["gcv_loss", "learn_positive", "learn_psf", "learn_psf_correction", "learn_psf_model", "sure_loss"]

"""Learning: parametrisations, losses that need no sharp images, and the recipe for `DeblurNet`."""

from torchstls.training.losses import gcv_loss, sure_loss
from torchstls.training.parametrisations import (
    learn_positive,
    learn_psf,
    learn_psf_correction,
    learn_psf_model,
)
from torchstls.training.recipe import Recipe, train
from torchstls.training.simulation import Simulation

__all__ = [
    "Recipe",
    "Simulation",
    "gcv_loss",
    "learn_positive",
    "learn_psf",
    "learn_psf_correction",
    "learn_psf_model",
    "sure_loss",
    "train",
]

"""Deblurring in PyTorch when the point spread function (PSF) is only roughly known.

The public interface is the names below, and those that `torchstls.psf`, `torchstls.io`, `torchstls.training`
and the modules of `torchstls.integrations` list in `__all__`.
"""

import importlib
from types import ModuleType

from torchstls import psf
from torchstls.operators.blurs import FullBlur, PeriodicBlur, ValidBlur, ZeroBlur
from torchstls.operators.kronecker import KroneckerBlur
from torchstls.operators.matrices import Matrix, Toeplitz
from torchstls.operators.reflexive import ReflexiveBlur
from torchstls.regularizers.norms import L1, TV, NormBall, Quadratic
from torchstls.restoration.restore import Restoration, correct_psf, restore
from torchstls.solvers.admm import ADMM
from torchstls.solvers.direct import CSTLS, RSTLS, Tikhonov
from torchstls.solvers.gauss_newton import GaussNewton
from torchstls.solvers.implicit import ConvergenceWarning
from torchstls.solvers.sfista import SFISTA
from torchstls.solvers.solution import Solution
from torchstls.solvers.spa import SPA
from torchstls.solvers.weights import discrepancy_weight, gcv_weight

__version__ = "0.1.0"

__all__ = [
    "ADMM",
    "CSTLS",
    "L1",
    "RSTLS",
    "SFISTA",
    "SPA",
    "TV",
    "ConvergenceWarning",
    "FullBlur",
    "GaussNewton",
    "KroneckerBlur",
    "Matrix",
    "NormBall",
    "PeriodicBlur",
    "Quadratic",
    "ReflexiveBlur",
    "Restoration",
    "Solution",
    "Tikhonov",
    "Toeplitz",
    "ValidBlur",
    "ZeroBlur",
    "correct_psf",
    "discrepancy_weight",
    "gcv_weight",
    "psf",
    "restore",
]


def __getattr__(name: str) -> ModuleType:
    """Load the parts that the core does not need when they are first used."""
    if name in ("integrations", "io", "training"):
        return importlib.import_module(f"torchstls.{name}")
    raise AttributeError(f"module 'torchstls' has no attribute {name!r}")

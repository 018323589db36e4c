"""Deblurring in PyTorch when the point spread function (PSF) is only roughly known.

The public interface is the names below, and those that `torchstls.noise`, `torchstls.psf`, `torchstls.io`,
`torchstls.training` and the modules of `torchstls.integrations` list in `__all__`.
"""

import importlib
from types import ModuleType

from torchstls import noise, psf
from torchstls.calibration.record import Calibration
from torchstls.operators.blurs import FullBlur, PeriodicBlur, ValidBlur, ZeroBlur
from torchstls.operators.kronecker import KroneckerBlur
from torchstls.operators.linear import dot_test
from torchstls.operators.matrices import Matrix, Toeplitz
from torchstls.operators.reflexive import AntireflexiveBlur, ReflexiveBlur
from torchstls.operators.varying import VaryingBlur
from torchstls.regularizers.norms import L1, TV, NormBall, Quadratic
from torchstls.restoration.restore import correct_psf, restore
from torchstls.restoration.restorer import Restoration, Restorer
from torchstls.solvers.admm import ADMM
from torchstls.solvers.core.implicit import ConvergenceWarning
from torchstls.solvers.deblur_net import DeblurNet
from torchstls.solvers.direct import CSTLS, RSTLS, Tikhonov
from torchstls.solvers.direct.weights import discrepancy_weight, gcv_weight
from torchstls.solvers.gauss_newton import GaussNewton
from torchstls.solvers.layer import Deconvolution
from torchstls.solvers.richardson_lucy import RichardsonLucy
from torchstls.solvers.sfista import SFISTA
from torchstls.solvers.solution import Solution
from torchstls.solvers.spa import SPA
from torchstls.solvers.variational_em import VariationalEM

__version__ = "0.3.0"

__all__ = [
    "ADMM",
    "CSTLS",
    "L1",
    "RSTLS",
    "SFISTA",
    "SPA",
    "TV",
    "AntireflexiveBlur",
    "Calibration",
    "ConvergenceWarning",
    "DeblurNet",
    "Deconvolution",
    "FullBlur",
    "GaussNewton",
    "KroneckerBlur",
    "Matrix",
    "NormBall",
    "PeriodicBlur",
    "Quadratic",
    "ReflexiveBlur",
    "Restoration",
    "Restorer",
    "RichardsonLucy",
    "Solution",
    "Tikhonov",
    "Toeplitz",
    "ValidBlur",
    "VariationalEM",
    "VaryingBlur",
    "ZeroBlur",
    "correct_psf",
    "discrepancy_weight",
    "dot_test",
    "gcv_weight",
    "noise",
    "psf",
    "restore",
]


def __getattr__(name: str) -> ModuleType:
    """Load the parts that the core does not need when they are first used."""
    if name in ("integrations", "io", "training"):
        return importlib.import_module(f"torchstls.{name}")
    raise AttributeError(f"module 'torchstls' has no attribute {name!r}")

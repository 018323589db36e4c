"""Noise models: the data term D of the objective. A call takes one, as in `solver(b, blur, noise=model)`."""

from torchstls.noise.base import NoiseModel
from torchstls.noise.clipped import Clipped
from torchstls.noise.correlated import Correlated
from torchstls.noise.gaussian import Gaussian
from torchstls.noise.poisson import Poisson
from torchstls.noise.robust import Robust

__all__ = ["Clipped", "Correlated", "Gaussian", "NoiseModel", "Poisson", "Robust"]

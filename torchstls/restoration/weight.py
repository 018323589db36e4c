"""The weight of total variation that suits a level of noise.

Both scale with the contrast, which is the root mean square difference between neighbours in the sharp image.
The law between them is a fit to the best weights over many photographs, PSFs and noise levels.
"""

from torch import Tensor

from torchstls._tensors import Scalar

_FACTOR, _EXPONENT = 0.6, 1.7


def tv_weight(noise: Tensor, contrast: Scalar) -> Tensor:
    return _FACTOR * (noise / contrast) ** _EXPONENT * contrast


def implied_noise(weight: Tensor, contrast: Tensor) -> Tensor:
    """The inverse of `tv_weight`."""
    return (weight / (_FACTOR * contrast)) ** (1 / _EXPONENT) * contrast

"""An image of few strong edges, by half-quadratic splitting with an L0 penalty on gradients (Xu et al.,
2013).

    minimise over x:   ‖k * x - b‖² + weight·‖∇x‖₀

It is a cartoon and no restoration, but its edges are sharper than the PSF can yet make them, which draws the
PSF on.
"""

import torch
from torch import Tensor

from torchstls._tensors import Shape
from torchstls.transforms.padding import extend, fast_size
from torchstls.transforms.spectral import Fourier

_STEPS, _LAST_PENALTY = 6, 2.0
"""The penalty grows geometrically to this. If it ends at 0.3, long shakes gain 0.4 dB less, and short ones
1.3."""
_GAP = 3
"""The pixels between the scene's far side and its near one, on the periodic grid."""


class Cartoon:
    """Of `data` (..., h, w), under PSFs of this `size`. What was not `seen`, or lies past the frame, is
    filled in with what the last cartoon predicts."""

    def __init__(self, data: Tensor, seen: Tensor, size: Shape) -> None:
        self.scene = tuple(n + k - 1 for n, k in zip(data.shape[-2:], size, strict=True))
        self.centre = tuple(k // 2 for k in size)
        self.fourier = Fourier(tuple(fast_size(n + _GAP) for n in self.scene))
        self.data = _wrapped(data, self.fourier.shape).roll(self.centre, (-2, -1))
        self.seen = extend(seen, self.centre, self.fourier.shape, "zero")
        self.roughness = self.fourier.roughness(data)

    def __call__(self, psf: Tensor, weight: Tensor, strongest: Tensor) -> Tensor:
        """The scene, past the frame too. At the first step only edges above `strongest` count."""
        fourier, x = self.fourier, self.data
        blur = fourier.eigenvalues(psf, self.centre)
        target, response = fourier.forward(x) * blur.conj(), blur.abs().square()
        first = weight / strongest**2
        for step in range(_STEPS):
            penalty = first * (_LAST_PENALTY / first) ** (step / (_STEPS - 1))
            down, across = x.roll(-1, -2) - x, x.roll(-1, -1) - x
            is_edge = down.square() + across.square() > weight / penalty
            down, across = down * is_edge, across * is_edge
            divergence = down - down.roll(1, -2) + across - across.roll(1, -1)
            spectrum = target - penalty * fourier.forward(divergence)
            spectrum = spectrum * (response + penalty * self.roughness).reciprocal()
            x = fourier.inverse(spectrum)
        self.data = torch.where(self.seen, self.data, fourier.inverse(spectrum * blur))
        return x[..., : self.scene[0], : self.scene[1]]


def _wrapped(x: Tensor, shape: Shape) -> Tensor:
    """Extended to `shape` by ramps from each far side back to the near one."""
    for n in shape:
        x = x.mT
        ramp = torch.linspace(0, 1, n - x.shape[-1] + 2, dtype=x.dtype, device=x.device)[1:-1]
        x = torch.cat([x, torch.lerp(x[..., -1:], x[..., :1], ramp)], -1)
    return x

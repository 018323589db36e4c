"""An image of few strong edges, by half-quadratic splitting with an L0 penalty (Xu et al., 2013).

    minimise over x:   ‖k * x - b‖² + weight·‖∇x‖₀

It is a cartoon, and no restoration. Its edges are sharper than the PSF can yet make them, and so the PSF
that is fitted to them comes nearer to the truth.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchstls._tensors import Shape, power
from torchstls.transforms.padding import extend, fast_size
from torchstls.transforms.spectral import Fourier

_STEPS, _LAST_PENALTY = 5, 2.0
"""The splitting's penalty grows geometrically to this. To end at 0.3 loses 0.4 dB on long shakes, and 1.3 on
short ones."""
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

    def __call__(self, psf: Tensor, weight: Tensor, strongest: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
        """The scene, past the frame too, and a function that gives each sample's objective.

        At the first step only edges above `strongest` count.
        """
        fourier, x = self.fourier, self.data
        blur = fourier.eigenvalues(psf, self.centre)
        target, response = fourier.forward(x) * blur.conj(), power(blur)
        penalty = weight / strongest**2
        growth = (_LAST_PENALTY / penalty) ** (1 / (_STEPS - 1))
        for _ in range(_STEPS):
            down, across = x.roll(-1, -2).sub_(x), x.roll(-1, -1).sub_(x)
            edges = torch.addcmul(down.square(), across, across).gt_(weight / penalty).mul_(penalty)
            down, across = down.mul_(edges), across.mul_(edges)
            divergence = (down + across).sub_(down.roll(1, -2)).sub_(across.roll(1, -1))
            gain = torch.addcmul(response, penalty, self.roughness).reciprocal_()
            spectrum = (target - fourier.forward(divergence)).mul_(gain)
            x = fourier.inverse(spectrum)
            penalty = penalty * growth
        predicted = fourier.inverse(spectrum * blur)
        self.data = torch.where(self.seen, self.data, predicted)

        def objective() -> Tensor:
            return (self.seen * ((self.data - predicted).square() + weight * (edges > 0))).sum((1, 2, 3))

        return x[..., : self.scene[0], : self.scene[1]], objective


def _wrapped(x: Tensor, shape: Shape) -> Tensor:
    """Extended to `shape` by ramps from each far side back to the near one."""
    for n in shape:
        x = x.mT
        ramp = torch.linspace(0, 1, n - x.shape[-1] + 2, dtype=x.dtype, device=x.device)[1:-1]
        x = torch.cat([x, torch.lerp(x[..., -1:], x[..., :1], ramp)], -1)
    return x

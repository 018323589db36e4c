"""The blur of an image that is mirrored at its edges."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchstls._tensors import Shape, after_loading, eps, is_plain, space, working
from torchstls.operators.blurs import Blur
from torchstls.operators.convolution import ConvolutionPlan, FourierPlan
from torchstls.operators.frame import Frame
from torchstls.operators.plan import Diagonal, Plan
from torchstls.transforms.padding import extend
from torchstls.transforms.spectral import Cosine


class ReflexiveBlur(Blur):
    """The image is mirrored, and its edge pixel repeats: `scipy.ndimage.convolve(mode="reflect")`.

    The DCT diagonalises it if the PSF is symmetric about its centre along every axis. `symmetric=True` uses
    the PSF's symmetric part, so that a learned PSF stays on that path, and `False` never takes it. `None`
    looks at the PSF when the blur is built or loaded.

    >>> ReflexiveBlur(torch.ones(3), ndim=1)(torch.tensor([1.0, 2.0, 3.0])).round()
    tensor([4., 6., 8.])
    """

    def __init__(
        self,
        psf: Tensor,
        *,
        ndim: int = 2,
        center: int | Sequence[int] | None = None,
        symmetric: bool | None = None,
    ) -> None:
        super().__init__(psf, ndim=ndim, center=center)
        self._looks = symmetric is None
        self.symmetric = is_symmetric(self.psf, self.center) if symmetric is None else symmetric
        after_loading(self, _look_again)

    def _settle(self, *, may_turn: bool) -> None:
        """Look a last time, at a PSF from a model. One that may turn need not stay symmetric."""
        _look_again(self, None)
        if self._looks:
            self._looks, self.symmetric = False, self.symmetric and not may_turn

    def _plan(self, taps: Tensor, shape: Shape) -> Plan:
        return reflexive_plan(taps, self._center_of(taps), shape, self.symmetric)


def _look_again(blur: ReflexiveBlur, _keys: Any) -> None:
    if blur._looks:
        blur.symmetric = is_symmetric(blur.psf, blur.center)
        blur._plans.clear()


def reflexive_plan(taps: Tensor, center: Shape, shape: Shape, symmetric: bool) -> ConvolutionPlan:
    if symmetric:
        taps, center = _symmetric_part(taps, center)
    frame = Frame.fit(shape, shape, tuple(taps.shape[-len(shape) :]), center, "reflexive")
    return _CosinePlan(taps, frame) if symmetric else FourierPlan(taps, frame)


def is_symmetric(taps: Tensor, center: Shape) -> bool:
    """Whether the taps are even about `center` along every axis, to rounding. Traced tensors are not."""
    if not is_plain(taps):
        return False
    values = working(taps.detach(), "PSF")
    even, middle = _symmetric_part(values, center)
    before = tuple(m - c for m, c in zip(middle, center, strict=True))
    error = even - extend(values, before, tuple(even.shape[-len(center) :]), "zero")
    return bool(error.abs().max() <= 16 * eps(values) * values.abs().max())


def _symmetric_part(taps: Tensor, center: Shape) -> tuple[Tensor, Shape]:
    """The even part and its centre. It has more taps if `center` is not in the middle."""
    size = taps.shape[-len(center) :]
    middle = tuple(max(c, n - 1 - c) for c, n in zip(center, size, strict=True))
    before = tuple(m - c for m, c in zip(middle, center, strict=True))
    taps = extend(taps, before, tuple(2 * m + 1 for m in middle), "zero")
    for axis in space(len(center)):
        taps = torch.add(taps, taps.flip(axis)) / 2
    return taps, middle


class _CosinePlan(ConvolutionPlan):
    diagonal: Diagonal

    def __init__(self, taps: Tensor, frame: Frame) -> None:
        super().__init__(taps, frame)
        cosine = Cosine(frame.shape)
        self.diagonal = Diagonal(cosine, cosine.eigenvalues(taps, frame.center))

    def apply(self, x: Tensor) -> Tensor:
        return self.diagonal.transform.filter(x, self.diagonal.eigenvalues)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.apply(y)

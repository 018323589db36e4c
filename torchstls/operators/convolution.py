"""What all convolutions share, and the plan that applies any of them by FFT."""

import torch
from torch import Tensor

from torchstls._tensors import space
from torchstls.operators.frame import Frame
from torchstls.operators.gram import shift_gram
from torchstls.operators.plan import Diagonal, Plan, peak_of
from torchstls.transforms.padding import Boundary, extend, fold
from torchstls.transforms.spectral import Fourier


class ConvolutionPlan(Plan):
    """Convolution with `taps` in a `Frame`. Regularizers follow `boundary`, by default the frame's."""

    def __init__(self, taps: Tensor, frame: Frame, boundary: Boundary | None = None) -> None:
        super().__init__()
        self.taps, self.frame, self.boundary = taps, frame, boundary or frame.boundary
        self.shape, self.out_shape, self.tap_shape = frame.shape, frame.out_shape, frame.tap_shape
        self.fourier = Fourier(frame.grid)

    @property
    def spectrum(self) -> Tensor:
        """The eigenvalues of the periodic convolution on the frame's grid."""
        return self.memo("spectrum", lambda: self.fourier.eigenvalues(self.taps, self.frame.grid_center))

    def with_taps(self, taps: Tensor) -> "ConvolutionPlan":
        return FourierPlan(taps, self.frame, self.boundary)

    def spanning_image(self) -> "ConvolutionPlan":
        """The same operator, with zeros round its taps to make them as large as the image."""
        frame = self.frame
        size = self.shape if frame.boundary == "periodic" else tuple(map(max, self.shape, self.tap_shape))
        before = tuple(n // 2 - k // 2 for n, k in zip(size, self.tap_shape, strict=True))
        center = tuple(c + lead for c, lead in zip(frame.center, before, strict=True))
        taps = fold(self.taps, tuple(-lead for lead in before), size, "periodic")
        return FourierPlan(
            taps, Frame.fit(self.shape, self.out_shape, size, center, frame.boundary), self.boundary
        )

    def tap_adjoint(self, x: Tensor, y: Tensor) -> Tensor:
        image = torch.fft.rfftn(self.frame.extend(x), dim=space(len(self.shape)))
        return extend(
            self.fourier.filter(y, image.conj()), self.frame.grid_center, self.tap_shape, "periodic"
        )

    def tap_gram(self, x: Tensor) -> Tensor:
        return shift_gram(x, self.frame)

    def peak_power(self) -> Tensor:
        eigenvalues = self.spectrum if self.diagonal is None else self.diagonal.eigenvalues
        return self.memo("peak", lambda: peak_of(eigenvalues, len(self.shape)))

    def guess(self, y: Tensor) -> Tensor:
        before = tuple(int((n - m) / 2) for n, m in zip(self.shape, self.out_shape, strict=True))
        return extend(y, before, self.shape, "reflexive")


class FourierPlan(ConvolutionPlan):
    def __init__(self, taps: Tensor, frame: Frame, boundary: Boundary | None = None) -> None:
        super().__init__(taps, frame, boundary)
        self._memos["spectrum"] = self.spectrum  # Now, so that no step of a solver computes it again.
        if frame.boundary == "periodic":
            self.diagonal = Diagonal(self.fourier, self.spectrum)

    def apply(self, x: Tensor) -> Tensor:
        return self.frame.output(self.fourier.filter(self.frame.extend(x), self.spectrum))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.frame.fold(self.fourier.filter(y, self.spectrum.conj()))

"""The unknowns of Richardson-Lucy: layers of light that are smooth on given scales, and perhaps sparse."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchstls._tensors import is_free_to_read, root, space, spare
from torchstls.operators.convolution import BlurPlan, ConvolutionPlan, FourierPlan
from torchstls.solvers.core.problem import Problem
from torchstls.solvers.richardson_lucy.counts import Counts, Observation, flux
from torchstls.transforms.fft import irfft
from torchstls.transforms.padding import fold
from torchstls.transforms.pyramid import box_filter

_DETECTED = 5.0
"""A source of this many deviations pays half the penalty, and a bright one none."""
_POOLING = 2.0
"""A smooth layer counts as a source by its mean over so many times its scale, which favours a nebula over a
halo round one star. With 1, star fields lose 0.6 dB."""
_THREE_PIXELS = 1.25
"""The deviation of a Gaussian that is as high as their mean."""


class Layers:
    """The classical case: one layer, which is the scene itself."""

    scales: tuple[float, ...] = (0.0,)
    sieves: Tensor | float = 1.0

    def __init__(self, problem: Problem) -> None:
        self.plan, self.data = problem.plan, problem.data

    def apply(self, light: Tensor) -> Tensor:
        return self.plan.apply(light)

    def adjoint(self, y: Tensor) -> Tensor:
        """The adjoint of `apply`. It may overwrite y."""
        return self.plan.adjoint(y)

    def scene(self, light: Tensor) -> Tensor:
        return light

    def placed(self, x: Tensor) -> Tensor:
        """An image, on the grid of the layers."""
        return x

    def arranged(self, y: Tensor) -> Tensor:
        """A map over the data, as `apply` and `adjoint` have it."""
        return y

    def confined(self, light: Tensor) -> Tensor:
        """`light`, set to zero on any padding of the layers' grid."""
        return light

    def each(self, values: Sequence[float]) -> Tensor:
        """One number for each layer."""
        return self.data.new_full((), values[0])

    def pooled(self, light: Tensor, count: int) -> Tensor:
        """The light, with a local mean over three pixels or more in the first `count` layers."""
        return box_filter(light, len(self.plan.shape))


class Paired(Layers):
    """One layer of a stack, laid out for right-angle convolution, which saves the CPU a fifth of each step.

    Nothing that wraps round a padded grid reaches the data, so it may as well change its sign on the way.
    Such a convolution of N real planes is a periodic one of N/2 complex planes: plane n + N/2 is the
    imaginary part of plane n, which is then turned by the angle πn/N. Light and data stay in that form.
    """

    plan: FourierPlan

    @staticmethod
    def fits(problem: Problem) -> bool:
        plan = problem.plan
        if not (isinstance(plan, FourierPlan) and is_free_to_read(problem.data)):
            return False
        return problem.ndim == 3 and plan.frame.boundary == "zero" and plan.frame.grid[0] % 2 == 0

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.frame, taps = self.plan.frame, self.plan.taps
        depth = self.frame.grid[0]
        center = self.frame.center
        self.twiddle = torch.exp(torch.arange(depth // 2).to(taps).view(-1, 1, 1) * (1j * math.pi / depth))
        signed = torch.cat([-taps[..., : center[0], :, :], taps[..., center[0] :, :, :]], -3)
        kernel = self.placed(fold(signed, center, self.frame.grid, "periodic"))
        self.spectrum = torch.fft.fftn(_as_complex(kernel) * self.twiddle, dim=space(3), norm="forward")
        self.conjugate = self.spectrum.conj().resolve_conj()

    def apply(self, light: Tensor) -> Tensor:
        return self._filter(_as_complex(light) * self.twiddle, self.spectrum)

    def adjoint(self, y: Tensor) -> Tensor:
        z = _as_complex(y)
        return self._filter(torch.mul(z, self.twiddle, out=spare(z)), self.conjugate)

    def scene(self, light: Tensor) -> Tensor:
        return self.frame.image(torch.cat([light[..., ::2], light[..., 1::2]], -3))

    def placed(self, x: Tensor) -> Tensor:
        return torch.view_as_real(torch.complex(*self.frame.place_image(x).chunk(2, -3))).flatten(-2)

    def arranged(self, y: Tensor) -> Tensor:
        return self.placed(y.expand(*y.shape[:-3], *self.frame.out_shape))

    def confined(self, light: Tensor) -> Tensor:
        return light * self.placed(light.new_ones(self.frame.shape))

    def _filter(self, twiddled: Tensor, response: Tensor) -> Tensor:
        z = torch.fft.fftn(twiddled, dim=space(3))
        z = torch.mul(z, response, out=spare(z, response))
        z = torch.fft.ifftn(z, dim=space(3), norm="forward").mul_(self.twiddle.conj())
        return torch.view_as_real(z).flatten(-2)


def _as_complex(pairs: Tensor) -> Tensor:
    return torch.view_as_complex(pairs.contiguous().unflatten(-1, (-1, 2)))


class Sieves(Layers):
    """The scene is a sum of layers, each smoothed by a Gaussian (the sieves of Snyder and Miller, 1985).

    They are stacked in front, and lie on the periodic grid of the blur.
    """

    plan: BlurPlan
    sieves: Tensor

    def __init__(self, problem: Problem, scales: tuple[float, ...]) -> None:
        super().__init__(problem)
        self.scales, self.frame, self.fourier = scales, self.plan.frame, self.plan.fourier
        self.sieves = self._gaussians(scales)
        self.filters = self.sieves.to(self.data.dtype.to_complex())  # Mixed products are slow.
        self.transfer = None
        if isinstance(self.plan, ConvolutionPlan) and not self.frame.has_margin:  # Sieve and blur are one.
            self.transfer = self.filters * self.plan.spectrum, self.filters * self.plan.conjugate

    def apply(self, light: Tensor) -> Tensor:
        if self.transfer is None:
            return self.plan.apply(self.frame.image(self._summed(light, self.filters)))
        return self.frame.output(self._summed(light, self.transfer[0]))

    def adjoint(self, y: Tensor) -> Tensor:
        if self.transfer is None:
            return self.fourier.filter(self.frame.place_image(self.plan.adjoint(y)), self.filters)
        return self.fourier.filter(y, self.transfer[1])

    def scene(self, light: Tensor) -> Tensor:
        return self.frame.image(self._summed(light, self.filters)).relu()  # Rounding leaves negative light.

    def placed(self, x: Tensor) -> Tensor:
        return self.frame.mirror(x)

    def each(self, values: Sequence[float]) -> Tensor:
        return torch.stack([self.data.new_full((1,) * self.data.ndim, value) for value in values])

    def pooled(self, light: Tensor, count: int) -> Tensor:
        first, others = light.tensor_split([count])
        return torch.cat([self.fourier.filter(first, self.pools[:count]).relu_(), others])

    @functools.cached_property
    def pools(self) -> Tensor:
        return self._gaussians([math.hypot(_THREE_PIXELS, _POOLING * scale) for scale in self.scales])

    def _gaussians(self, deviations: Sequence[float]) -> Tensor:
        return torch.exp(self.each([-(x**2) / 2 for x in deviations]) * self.fourier.roughness(self.data))

    def _summed(self, light: Tensor, filters: Tensor) -> Tensor:
        first, *others = (torch.fft.rfftn(light, dim=space(self.fourier.ndim)) * filters).unbind()
        return irfft(sum(others, first), self.frame.grid, "backward")


class Sparsity:
    """A reweighted ℓ1 penalty (Candès, Wakin and Boyd, 2008), scaled by the noise of a step."""

    def __init__(
        self, layers: Layers, levels: tuple[float, ...], observed: Observation, counts: Counts
    ) -> None:
        plan, ndim = layers.plan, observed.ndim
        assert isinstance(plan, BlurPlan)
        _, mean, variance = observed.local
        deviation = root(variance)
        expected = counts.dark + (counts.sign * (mean - counts.baseline)).relu()

        # The norm of each layer's blur, which is the share of white noise that its adjoint lets through.
        norm = root(plan.fourier.mean(layers.sieves**2 * plan.response))
        areas = [max(3.0, 2 * math.sqrt(math.pi) * _POOLING * scale) ** ndim for scale in layers.scales]
        self.layers = layers
        self.count = 1 + max(k for k, level in enumerate(levels) if level > 0)
        noise_of_growth = norm / flux(plan) * layers.placed(plan.guess(deviation / expected))
        self.weight = layers.each(levels) * noise_of_growth
        per_light = layers.each([area / _DETECTED for area in areas]) * norm
        self.significance = per_light / layers.placed(plan.guess(deviation))

    def gradient(self, light: Tensor) -> Tensor:
        """The penalty's gradient, over the sensitivity of a pixel well inside the frame."""
        return self.weight / (self.layers.pooled(light, self.count) * self.significance).add_(1)

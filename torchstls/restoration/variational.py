"""Correct each tap of a PSF with the image integrated out (Levin, Weiss, Durand and Freeman, 2011).

Solving for the image and the PSF together drifts toward "no blur". Here the image's gradients have a sparse
prior, and the PSF's step is the total least squares one with their posterior variance added to its diagonal.
"""

import math

import torch
from torch import Tensor

from torchstls._tensors import power, space
from torchstls.numerics.krylov import conjugate_gradients
from torchstls.operators.blurs import ValidBlur
from torchstls.operators.convolution import ConvolutionPlan
from torchstls.restoration.spectrum import Fit, gradients
from torchstls.transforms.padding import extend, fast_size
from torchstls.transforms.spectral import Fourier

_ROUNDS = 10
_SLACK = 0.15
"""Extra noise variance, per unit of the blurred gradients' own. It lets edges sharpen past a wrong PSF."""
_SPARSITY = 1.25
"""A gradient's prior variance is its last second moment to this power. Above 1, weak gradients die out."""
_DOUBT = 0.45
"""The share of the posterior variance to count. The whole of it, from a diagonal, leaves the PSF too wide."""
_TEMPER = 0.1
"""The power of the likelihood, since gradients are far from independent."""


def correct_taps(patches: Tensor, psf: Tensor, variance: Tensor, fit: Fit) -> Tensor:
    """The likeliest non-negative PSF for `patches` (N, *space), if each tap of `psf` errs with `variance`."""
    ndim, blur = psf.ndim, ValidBlur(psf, ndim=psf.ndim)
    data = gradients(patches, ndim) / fit.contrast
    plan = blur.plan(data, blur.input_shape(data.shape))
    assert isinstance(plan, ConvolutionPlan)
    frame, fourier = plan.frame, plan.fourier
    seen, data = frame.place_output(data.new_ones(frame.out_shape)), frame.place_output(data)
    mean = data.roll([k // 2 for k in psf.shape], space(ndim))
    prior = torch.ones_like(mean[0])
    noise = 2 * (fit.noise / fit.contrast) ** 2 + _SLACK * psf.square().sum()
    for count in range(_ROUNDS):
        cover = fourier.filter(seen, plan.with_taps(plan.taps**2).spectrum.conj()).relu()
        mean = _posterior_mean(plan, data, seen, mean, noise / prior, cover)
        spread = noise / (cover + noise / prior)
        prior = (mean.square().mean(0) + spread) ** _SPARSITY + 1e-3
        if count >= 2:  # The gradients first need to become sparse.
            doubt = _DOUBT * ndim * (spread * cover).sum() / plan.taps.square().sum()
            residual = (data - fourier.filter(mean, plan.spectrum)) * seen
            plan = plan.with_taps(_psf_step(plan, mean, residual, doubt, psf, noise / (_TEMPER * variance)))
    return plan.taps


def _posterior_mean(
    plan: ConvolutionPlan, data: Tensor, seen: Tensor, start: Tensor, stiffness: Tensor, cover: Tensor
) -> Tensor:
    fourier, blur, adjoint = plan.fourier, plan.spectrum, plan.spectrum.conj().resolve_conj()
    inverse_diagonal = (cover + stiffness).reciprocal()

    def normal(x: Tensor, target: Tensor | float = 0.0) -> Tensor:
        return torch.addcmul(fourier.filter((fourier.filter(x, blur) - target) * seen, adjoint), stiffness, x)

    return start - conjugate_gradients(normal, normal(start, data), inverse_diagonal.mul, 4, fourier.ndim - 1)


def _psf_step(
    plan: ConvolutionPlan, mean: Tensor, residual: Tensor, doubt: Tensor, given: Tensor, firmness: Tensor
) -> Tensor:
    """Minimise ‖mean * k - data‖² + doubt·‖k‖² + Σ firmness·(k - given)² over k ≥ 0, by FISTA."""
    fourier, size, start = plan.fourier, plan.tap_shape, plan.taps
    spectra, scale = fourier.forward(mean), math.sqrt(math.prod(fourier.shape))
    pull = scale * fourier.inverse((fourier.forward(residual) * spectra.conj()).sum((0, 1)))
    pull = extend(pull, plan.frame.grid_center, size, "periodic")
    # The Gram matrix of the taps is the autocorrelation at short lags, which a small FFT applies.
    reach, lags = tuple(k - 1 for k in size), tuple(2 * k - 1 for k in size)
    autocorrelation = extend(scale * fourier.inverse(power(spectra).sum((0, 1))), reach, lags, "periodic")
    small = Fourier(tuple(map(fast_size, lags)))
    gram = small.eigenvalues(autocorrelation, reach).real
    step, taps, ahead = 1 / (gram.max() + doubt + firmness), start, start
    for count in range(30):
        moved = extend(small.filter(ahead - start, gram), (0,) * len(size), size, "zero")
        previous, taps = (
            taps,
            (ahead - step * (moved - pull + doubt * ahead + firmness * (ahead - given))).relu(),
        )
        ahead = taps + count / (count + 3) * (taps - previous)
    return taps / taps.sum() if taps.sum() > 0.1 else start

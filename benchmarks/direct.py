"""The contenders among direct solvers and transforms. Each is a name and a call that does the work."""

import numpy as np
import skimage
import torch
import torch_dct
from skimage.restoration import uft

import torchstls as ts
from torchstls.transforms.dct import dct, idct

WEIGHT = 3e-3


def rstls(b, psf):
    plain, fused = (ts.RSTLS(WEIGHT, 1e3, fused=fused) for fused in (False, True))
    periodic, reflexive = ts.PeriodicBlur(psf), ts.ReflexiveBlur(psf, symmetric=True)
    yield "RSTLS", lambda: plain(b, periodic).image
    yield "RSTLS, fused", lambda: fused(b, periodic).image
    yield "RSTLS, new PSF each call", lambda: plain(b, ts.PeriodicBlur(psf)).image
    yield "RSTLS, reflexive", lambda: plain(b, reflexive).image
    yield "RSTLS, reflexive, fused", lambda: fused(b, reflexive).image
    if len(b) > 1:  # The others take one image at a time.
        return
    image, taps = b[0, 0].numpy(force=True), psf.numpy(force=True)
    yield "scikit-image wiener", lambda: skimage.restoration.wiener(image, taps, WEIGHT, clip=False)
    spectrum = uft.ir2tf(taps, image.shape).astype(np.complex64)
    flat = np.ones_like(spectrum)
    yield (
        "scikit-image wiener, given spectra",
        lambda: skimage.restoration.wiener(image, spectrum, WEIGHT, flat, clip=False),
    )
    if b.numel() <= 512**2 and b.device.type != "mps":
        eigenvalues = periodic.plan(b.double(), b.shape[-2:]).spectrum
        yield "the paper's ternary search", lambda: ternary_search(b.double(), eigenvalues, WEIGHT, 1e3)


def ternary_search(b, eigenvalues, weight, psf_weight, tol=1e-4):
    """RSTLS as in section 7.1 of Beck, Ben-Tal and Kanzow (2008), vectorised. It needs float64.

    One search finds the squared magnitude to `tol`, and a second the magnitude to `tol`².
    """
    data = torch.fft.rfft2(b, norm="ortho")
    blur, size = eigenvalues.abs(), data.abs()

    def objective(t):
        return (blur * t - size) ** 2 / (1 + t * t / psf_weight) + weight * t * t

    def narrow(function, low, high, width):
        while (high - low).max() > width:
            left, right = torch.lerp(low, high, 1 / 3), torch.lerp(low, high, 2 / 3)
            falls = function(left) > function(right)
            low, high = torch.where(falls, left, low), torch.where(falls, high, right)
        return low, high

    low, high = narrow(lambda y: objective(y.sqrt()), torch.zeros_like(size), size**2 / weight, tol)
    low, high = narrow(objective, low.sqrt(), high.sqrt(), tol**2)
    return torch.fft.irfft2((low + high) / 2 * (eigenvalues.conj() * data).sgn(), b.shape[-2:], norm="ortho")


def transforms(b, psf):
    yield "DCT pair", lambda: idct(dct(b))
    yield "torch-dct pair", lambda: torch_dct.idct_2d(torch_dct.dct_2d(b, "ortho"), "ortho")
    yield "real FFT pair", lambda: torch.fft.irfft2(torch.fft.rfft2(b), b.shape[-2:])

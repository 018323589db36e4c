"""Blurs and differences as dense matrices, built by SciPy and NumPy alone."""

import numpy as np
import torch
from scipy import ndimage, signal

import torchstls as ts

BLURS = {
    "periodic": ts.PeriodicBlur,
    "reflexive": ts.ReflexiveBlur,
    "zero": ts.ZeroBlur,
    "valid": ts.ValidBlur,
    "full": ts.FullBlur,
    "antireflexive": ts.AntireflexiveBlur,
}
MODES = {"periodic": "wrap", "reflexive": "reflect", "zero": "constant"}
STENCIL_BOUNDARY = {"valid": "reflexive", "full": "zero", "antireflexive": "reflexive"}


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def convolve(kind, x, psf):
    x, psf = np.asarray(x), np.asarray(psf)
    if kind in MODES:
        return ndimage.convolve(x, psf, mode=MODES[kind])
    if kind == "antireflexive":
        widths = [(k - 1 - k // 2, k // 2) for k in psf.shape]
        x, kind = np.pad(x, widths, "reflect", reflect_type="odd"), "valid"
    return signal.convolve(x, psf, mode=kind, method="direct").copy()


def matrix_of(function, shape):
    units = np.eye(int(np.prod(shape))).reshape(-1, *shape)
    return np.stack([np.ravel(function(unit)) for unit in units], 1)


def blur_matrix(kind, psf, shape):
    return matrix_of(lambda x: convolve(kind, x, psf), shape)


def differences(kind, shape):
    """One matrix of forward differences for each axis."""
    mode = {"periodic": "wrap", "reflexive": "edge", "zero": "constant"}[STENCIL_BOUNDARY.get(kind, kind)]

    def along(axis):
        widths = [(0, int(other == axis)) for other in range(len(shape))]
        return matrix_of(lambda x: np.diff(np.pad(x, widths, mode), axis=axis), shape)

    return [along(axis) for axis in range(len(shape))]


def symmetric(psf):
    for axis in range(psf.ndim):
        psf = psf + psf.flip(axis)
    return psf / psf.sum()


def peaked(*size):
    """A random PSF of sum 1 whose centre dominates, so that its blur is well conditioned."""
    psf = rand(*size)
    psf[tuple(n // 2 for n in size)] += psf.sum()
    return psf / psf.sum()


def small_problem(kind, shape=(6, 5), size=(3, 3), noise=0.02):
    """A blur, noisy data and the dense matrix. "symmetric" is a reflexive blur on the DCT path."""
    psf = symmetric(peaked(*size)) if kind == "symmetric" else peaked(*size)
    kind, declared = ("reflexive", {"symmetric": True}) if kind == "symmetric" else (kind, {})
    b = torch.from_numpy(convolve(kind, rand(*shape), psf))
    return (
        BLURS[kind](psf, ndim=len(shape), **declared),
        b + noise * torch.randn_like(b),
        blur_matrix(kind, psf, shape),
        kind,
    )

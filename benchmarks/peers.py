"""Other libraries' methods for a picture and its PSF, and the settings among which their best is sought."""

import functools

import numpy as np
import skimage
import torch
from scipy import signal

from benchmarks.variation import primal_dual
from torchstls.numerics.simplex import project_simplex


def _peer(method):
    """They know only periodic or zero boundaries, so they get a rim that is mirrored, and tapered to join up.

    They also get the nearest PSF that is non-negative with sum 1.
    """

    @functools.wraps(method)
    def run(blurred, psf, setting, periodic=False):
        psf = (project_simplex(psf, 2) if psf.min() < 0 else psf / psf.sum()).numpy()
        planes, rim = blurred.reshape(-1, *blurred.shape[-2:]).numpy(), max(psf.shape)
        padded = np.pad(planes, [(0, 0), (rim, rim), (rim, rim)], "wrap" if periodic else "symmetric")
        restored = method(padded if periodic else _tapered(padded, psf, rim), psf, setting)
        return np.asarray(restored)[:, rim:-rim, rim:-rim].reshape(blurred.shape)

    return run


def _tapered(planes, psf, rim):
    wrapped = np.pad(planes, [(0, 0), *((k // 2, (k - 1) // 2) for k in psf.shape)], "wrap")
    down, across = (
        np.minimum(np.minimum(np.arange(n), np.arange(n)[::-1]) / rim, 1) for n in planes.shape[1:]
    )
    share = np.outer(down, across).astype("f4")
    return share * planes + (1 - share) * signal.fftconvolve(wrapped, psf[None], "valid")


@_peer
def wiener(planes, psf, balance):
    return [skimage.restoration.wiener(x, psf, balance, clip=False) for x in planes]


@_peer
def richardson_lucy(planes, psf, steps):
    return [skimage.restoration.richardson_lucy(x.clip(0), psf, steps, clip=False) for x in planes]


@_peer
def total_variation(planes, psf, setting):
    from deepinv import physics

    weight, steps = setting
    y = torch.tensor(planes)[:, None]
    model = primal_dual(0.008 / weight, lambda_reg=weight, max_iter=steps)
    return model(y, physics.BlurFFT(y.shape[1:], torch.tensor(psf)[None, None]))[:, 0]


@_peer
def blind_richardson_lucy(planes, psf, steps):
    from deepinv import optim

    kernel = torch.tensor(psf)[None, None]
    images = (torch.tensor(x).clamp_min(1e-6)[None, None] for x in planes)
    return [optim.BlindRL(max_iter=steps, use_fft=True, init=(y, kernel))(y)[0][0, 0].numpy() for y in images]


WEIGHTS = (3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2)
PEERS = {
    "scikit-image Wiener": (wiener, (1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0)),
    "scikit-image RL": (richardson_lucy, (3, 6, 12, 25, 50, 100, 200)),
    "deepinv TV": (total_variation, [(weight, 40) for weight in WEIGHTS]),
    "deepinv BlindRL": (blind_richardson_lucy, (8, 25, 70)),
}

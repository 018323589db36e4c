"""Every public module and PSF model, each as a layer on images (B, 1, 6, 6), with something to learn."""

import torch
from torch import nn

import torchstls as ts
from torchstls.training import learn_positive

STEP = {"iterations": 1, "tol": 0}
VOXEL, OIL = (0.3, 0.1, 0.1), {"wavelength": 0.52, "index": 1.518}


class Layer(nn.Module):
    def __init__(self, call, *parts):
        super().__init__()
        self.call, self.parts = call, nn.ModuleList(parts)

    def forward(self, x):
        return self.call(x, *self.parts)


def psf():
    return ts.psf.gaussian((0.6, 0.8), 3)


def learned(value):
    return nn.Parameter(torch.as_tensor(value))


def operator(blur):
    return Layer(lambda x, blur: blur.adjoint(blur(x)), blur)


def regularizer(module):
    return Layer(lambda x, r: r.prox(x, 0.1, iterations=1) + r(x)[:, None, None, None], module)


def noise(model):
    def call(x, model):
        return model.prox(x, x**2, x.new_tensor(0.02), x) + model.gradient(x, x**2) + model.loss(x, x**2)

    return Layer(call, model)


def solver(module, blur, **arguments):
    return ts.Deconvolution(module, blur, **arguments)


def model(build):
    """Its parameter is about 1.5, and follows from the image."""
    return Layer(lambda x: build(1 + x.mean((2, 3))))


ROWS = {
    "PeriodicBlur": lambda: operator(ts.PeriodicBlur(learned(psf()))),
    "ReflexiveBlur": lambda: operator(ts.ReflexiveBlur(learned(psf()))),
    "AntireflexiveBlur": lambda: operator(ts.AntireflexiveBlur(learned(psf()))),
    "ZeroBlur": lambda: operator(ts.ZeroBlur(learned(psf()))),
    "ValidBlur": lambda: operator(ts.ValidBlur(learned(psf()))),
    "FullBlur": lambda: operator(ts.FullBlur(learned(psf()))),
    "KroneckerBlur": lambda: operator(ts.KroneckerBlur(learned(psf()), terms=1)),
    "VaryingBlur": lambda: operator(ts.VaryingBlur(learned(torch.stack([psf(), psf().T])[None]))),
    "Matrix": lambda: operator(ts.Matrix(learned(torch.eye(6) + 0.1))),
    "Toeplitz": lambda: operator(ts.Toeplitz(learned(1 / torch.arange(1, 7)), 1 / torch.arange(1, 7))),
    "TV": lambda: regularizer(ts.TV()),
    "L1": lambda: regularizer(ts.L1(learned(psf() - 0.1))),
    "Quadratic": lambda: regularizer(ts.Quadratic("laplacian", boundary="periodic")),
    "NormBall": lambda: regularizer(ts.NormBall(1, learned(5.0))),
    "Gaussian": lambda: noise(ts.noise.Gaussian(learned(0.5))),
    "Poisson": lambda: noise(ts.noise.Poisson(learned(0.5))),
    "Correlated": lambda: noise(ts.noise.Correlated(learned(ts.psf.gaussian(0.4, 3)))),
    "Clipped": lambda: noise(ts.noise.Clipped(ts.noise.Gaussian(learned(0.5)), 0.6)),
    "Robust": lambda: noise(ts.noise.Robust(ts.noise.Gaussian(learned(0.5)))),
    "Tikhonov": lambda: solver(learn_positive(ts.Tikhonov(0.1)), ts.ReflexiveBlur(psf())),
    "RSTLS": lambda: solver(ts.RSTLS(learned(0.1)), ts.PeriodicBlur(learned(psf()))),
    "CSTLS": lambda: solver(ts.CSTLS(learned(2.0), torch.inf), ts.PeriodicBlur(psf())),
    "ADMM": lambda: solver(
        ts.ADMM(learned(0.05), bounds=(0, None), iterations=2, tol=0),
        ts.ValidBlur(psf()),
        mask=torch.eye(6) > 0,
    ),
    "SFISTA": lambda: solver(ts.SFISTA(learned(0.05), **STEP), ts.PeriodicBlur(psf())),
    "SPA": lambda: solver(ts.SPA(learned(0.05), 5.0, regularizer=ts.L1(), **STEP), ts.PeriodicBlur(psf())),
    "GaussNewton": lambda: solver(
        ts.GaussNewton(learned(0.05), 5.0, inner_iterations=1, **STEP), ts.PeriodicBlur(psf())
    ),
    "RichardsonLucy": lambda: solver(ts.RichardsonLucy(2, accelerated=True), ts.PeriodicBlur(learned(psf()))),
    "VariationalEM": lambda: solver(ts.VariationalEM(1, psf_noise=learned(0.01)), ts.PeriodicBlur(psf())),
    "DeblurNet": lambda: solver(ts.DeblurNet(), ts.PeriodicBlur(psf())),
    "gaussian": lambda: model(lambda p: ts.psf.gaussian((p, 1.0), 5, angle=10 * p)),
    "moffat": lambda: model(lambda p: ts.psf.moffat(2.0, p, 5)),
    "disk": lambda: model(lambda p: ts.psf.disk(p, 5)),
    "motion": lambda: model(lambda p: ts.psf.motion(2 * p, 10 * p, 5)),
    "airy": lambda: model(lambda p: ts.psf.airy(p / 2.7, 3, obscuration=p / 9)),
    "zernike": lambda: model(lambda p: ts.psf.zernike(2.0, {7: p / 9}, 3)),
    "widefield": lambda: model(lambda p: ts.psf.widefield((3, 3, 3), VOXEL, na=0.9 * p, **OIL)),
    "confocal": lambda: model(lambda p: ts.psf.confocal((1, 3, 3), VOXEL, na=1.0, pinhole=p, **OIL)),
}


def network(name):
    """A row behind a small network, as a user would have it."""
    head = nn.Conv2d(1, 1, 3, padding=1)
    nn.init.constant_(head.bias, -0.4)
    head.weight.data = 2 * psf()[None, None] ** 2 + torch.eye(3) / 4
    return nn.Sequential(head, nn.Sigmoid(), ROWS[name]())


class Whole(nn.ModuleList):
    """All the rows side by side."""

    def __init__(self):
        super().__init__(map(network, ROWS))

    def forward(self, x):
        return torch.cat([row(x).flatten(1) for row in self], 1)

"""One network that holds every kind of state that the package has."""

import torch
from torch import nn

import torchstls as ts
from torchstls.training import learn_positive, learn_psf, learn_psf_correction, learn_psf_model


class Everything(nn.Module):
    """All its tensors start at multiples of `start`, so two with different starts share no value."""

    def __init__(self, start=1.0):
        super().__init__()
        psf, steps = ts.psf.gaussian(0.6 * start, 3), {"iterations": 2, "tol": 0}

        def number(value):
            return torch.tensor(value * start)

        self.free = learn_psf(ts.ValidBlur(psf))
        self.corrected = learn_psf_correction(ts.ReflexiveBlur(psf))
        self.modelled = learn_psf_model(
            ts.PeriodicBlur(psf), ts.psf.gaussian, sigma=(start, 0.5), angle=20 * start
        )
        self.raw = ts.KroneckerBlur(nn.Parameter(psf.clone()), terms=1)
        self.toeplitz = ts.Toeplitz(number(1.0) / torch.arange(1, 7), number(1.0) / torch.arange(1, 5))
        self.matrix = ts.Matrix(start * torch.eye(6, 4))

        stencil = ts.Quadratic(nn.Parameter(psf - 0.1))
        self.rstls = learn_positive(ts.RSTLS(0.1 * start, start, regularizer=stencil), "weight", "psf_weight")
        self.cstls = learn_positive(ts.CSTLS(2 * start), "bound")
        box = (number(0.1), number(0.7))
        self.admm = learn_positive(
            ts.ADMM(0.01 * start, bounds=box, penalty=number(0.2), learn_schedule=True, **steps)
        )
        basis = nn.Parameter(ts.psf.equal_value_basis(psf))
        self.spa = ts.SPA(number(0.01), number(5.0), regularizer=ts.L1(), basis=basis, **steps)
        self.sfista = ts.SFISTA(1.0, regularizer=learn_positive(ts.NormBall(2, start), "radius"), **steps)
        self.newton = ts.GaussNewton(nn.Parameter(number(0.1)), gradient="implicit", inner_iterations=4)

    def forward(self, b):
        """For data (B, 1, 6, 6), a row of results for each sample."""
        solutions = [
            self.rstls(b, self.corrected),
            self.cstls(b, self.modelled),
            self.admm(b, self.free),
            self.spa(b, self.raw),
            self.sfista(b[..., 0], self.matrix),
            self.newton(b[..., 0], self.toeplitz),
        ]
        return torch.cat([solution.image.flatten(1) for solution in solutions], 1)


def gradients(model, b):
    model.zero_grad()
    model(b).square().mean().backward()
    return [parameter.grad for parameter in model.parameters()]

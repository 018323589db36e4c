"""Small problems for every solver and operator, as functions of their tensors."""

import math

import torch
from torch import nn

import torchstls as ts
from tests.reference import BLURS, peaked, rand

OPERATORS = BLURS | {
    "reflexive": lambda psf: ts.ReflexiveBlur(psf, symmetric=False),
    "symmetric": lambda psf: ts.ReflexiveBlur(psf, symmetric=True),
    "kronecker": lambda psf: ts.KroneckerBlur(psf, terms=2),
    "toeplitz": lambda taps: ts.Toeplitz(taps[..., 4:], taps[..., :5].flip(-1)),
    "matrix": ts.Matrix,
}
DIAGONAL = ("periodic", "symmetric")
TOEPLITZ = ("periodic", "zero", "valid", "full", "toeplitz")

DIRECT = {
    "Tikhonov": lambda weight: ts.Tikhonov(weight, regularizer=ts.Quadratic("gradient")),
    "RSTLS": ts.RSTLS,
    "CSTLS": lambda weight, psf_weight: ts.CSTLS(30 * weight, psf_weight),
}
ITERATIVE = {
    "ADMM": ts.ADMM,
    "ADMM+psf": lambda **options: ts.ADMM(regularizer=ts.L1(), inner_iterations=2, **options),
    "SPA+psf": lambda **options: ts.SPA(regularizer=ts.L1(), accelerated=True, **options),
    "SFISTA": lambda **options: ts.SFISTA(restart=True, **options),
    "GaussNewton": lambda **options: ts.GaussNewton(
        psf_weight=math.inf, regularizer=ts.L1(), inner_iterations=5, **options
    ),
    "GaussNewton+psf": lambda **options: ts.GaussNewton(inner_iterations=5, **options),
    "schur+psf": lambda **options: ts.GaussNewton(linear_solver="schur", **options),
}
SOLVERS = DIRECT | ITERATIVE
MODES = {
    "unrolled": {"iterations": 3, "tol": 0},
    "checkpoint": {"iterations": 3, "tol": 0, "checkpoint": True},
    "implicit": {"iterations": 3000, "tol": 1e-9, "gradient": "implicit"},
}


def kinds_for(name):
    if name in DIRECT:
        return DIAGONAL
    return {"schur": TOEPLITZ}.get(name.removesuffix("+psf"), tuple(OPERATORS))


def corrects(name):
    return name.endswith(("+psf", "STLS"))


def number(value):
    return torch.tensor([value], dtype=torch.float64)


def problem(kind, corrected):
    """The tensors of a well conditioned problem, each as a batch of one."""
    if kind == "matrix":
        psf, x = torch.eye(6, 5) + rand(6, 5) / 5, rand(1, 1, 5)
    elif kind == "toeplitz":
        psf, x = torch.eye(10)[4] + rand(10) / 5, rand(1, 1, 5)
    else:
        psf, x = peaked(3, 3), rand(1, 1, 5, 4)
    b = OPERATORS[kind](psf)(x - 0.3)
    inputs = {"b": b + 0.05 * torch.randn_like(b), "psf": psf[None, None], "weight": number(0.02)}
    return inputs | ({"psf_weight": number(20.0)} if corrected else {})


def outputs(solution):
    return [solution.image, solution.psf, solution.objective[:, None]]


class Shrink(nn.Module):
    """A user's regularizer, ½·stiffness·‖x‖², with its prox and its value."""

    def __init__(self, stiffness):
        super().__init__()
        self.stiffness = stiffness

    def prox(self, x, step):
        return x / (1 + step * self.stiffness)

    def value(self, x):
        return self.stiffness * x.square().flatten(1).sum(1) / 2


class Denoiser(nn.Module):
    """A contraction that is the prox of nothing, so a solver's fixed point depends on its step size."""

    def __init__(self, mix):
        super().__init__()
        self.mix = mix

    def prox(self, x, step):
        return torch.lerp(x, x.roll(1, -1).cos() / 3, self.mix + step)

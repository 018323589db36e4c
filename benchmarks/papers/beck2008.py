"""Beck, Ben-Tal and Kanzow (2008): the global minimum, where a transform diagonalises the blur."""

import math

import torch
from torch import Tensor

import torchstls as ts
from benchmarks.papers.bench import Bench, Figures, double, error, gaussian


def example_1(_: Bench, *, a: float, b: float, c: float) -> Figures:
    """The minimiser of (ax - b)² / (1 + x²) + c²x², which also has a local one."""
    return {"x": ts.RSTLS(c**2)(double([b]), ts.PeriodicBlur(double([a]), ndim=1)).image.item()}


def example_3(_: Bench, *, column: list[float], b: list[float], rho: float) -> Figures:
    return {f"x{i}": x for i, x in enumerate(_solve_circulant(column, b, rho).tolist(), 1)}


def example_4(_: Bench, *, column: list[float], b: list[float], rho: float) -> Figures:
    """Where the matrix has a zero eigenvalue, only the modulus of the Fourier coefficient is unique."""
    moduli = torch.fft.fft(_solve_circulant(column, b, rho), norm="ortho").abs()
    return {f"modulus of coefficient {i}": modulus for i, modulus in enumerate(moduli.tolist(), 1)}


def section_7_2(
    bench: Bench,
    *,
    image: str,
    psf_size: int,
    true_deviation: float,
    given_deviation: float,
    margin: int,
    noise: float,
    stencil: list[list[float]],
    slack: float,
) -> Figures:
    """Relative errors with a Gaussian of the wrong width, on a picture whose scene goes on past the frame."""
    scene, frame = bench.image(image), (slice(margin, -margin),) * 2
    x, b = scene[frame], bench.noisy(ts.ZeroBlur(gaussian(true_deviation, psf_size))(scene)[frame], noise)
    psf = gaussian(given_deviation, psf_size)

    def solve(blur: torch.nn.Module, boundary: str, psf_weight: float) -> float:
        regularizer = ts.Quadratic(double(stencil), boundary=boundary)
        bound = slack * 2 * regularizer(x)  # R(x) is half of ‖Lx‖².
        return error(ts.CSTLS(bound, psf_weight, regularizer=regularizer)(b, blur).image, x)

    return {
        "blurred": error(b, x),
        "CSTLS, reflexive": solve(ts.ReflexiveBlur(psf), "reflexive", 1.0),
        "CSTLS, antireflexive": solve(ts.AntireflexiveBlur(psf), "reflexive", 1.0),
        "CSTLS, periodic": solve(ts.PeriodicBlur(psf), "periodic", 1.0),
        "constrained least squares, reflexive": solve(ts.ReflexiveBlur(psf), "reflexive", math.inf),
    }


def _solve_circulant(column: list[float], b: list[float], rho: float) -> Tensor:
    """RSTLS for the circulant matrix with this first column, where L takes periodic differences."""
    matrix = ts.PeriodicBlur(double(column), ndim=1, center=0)
    return ts.RSTLS(rho, regularizer=ts.Quadratic("gradient"))(double(b), matrix).image

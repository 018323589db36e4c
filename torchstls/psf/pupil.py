"""A circular pupil, its aberrations, and the light that it diffracts."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstls._tensors import Scalar, check_count, no_autocast, power

Aberrations = Mapping[int, Scalar] | Sequence[Scalar] | Tensor | None
"""Zernike coefficients in waves rms: by Noll's index, or in his order from 1 along the last axis."""

_SPARE = 12
"""Nodes beyond one for every two radians of phase, over which the error of Gauss's rule falls to rounding."""
_MOST_NODES = 1500
"""This many across the pupil reach 400 diffraction widths, and more would take minutes and gigabytes."""
_CHUNK = 2**22
"""About how many complex numbers a step of the transform holds."""


class Pupil(NamedTuple):
    """A Gauss rule for the unit disk, in chords: columns at `u` (..., U, 1) with nodes at `v` (..., U, V).

    It has no ragged rim, as a square grid does, so it converges exponentially and is smooth in its radius.
    """

    u: Tensor
    v: Tensor
    weight: Tensor

    @staticmethod
    def disk(phase: float, like: Tensor) -> "Pupil":
        """The rule for a wave whose phase turns by up to `phase` radians over a radius."""
        if not phase < 2 * (_MOST_NODES - _SPARE):
            raise ValueError(
                "the PSF spans too many diffraction widths to compute: check that all lengths have one unit, "
                "and that aberrations are in waves, or ask for a smaller size"
            )
        count = math.ceil(phase / 2 + 2 * phase ** (1 / 3)) + _SPARE
        angles = np.pi * np.arange(1, count + 1)[:, None] / (count + 1)
        nodes, weights = legendre(count)
        rule = np.cos(angles), np.sin(angles) * nodes, np.sin(angles) ** 2 * weights * 2 / (count + 1)
        return Pupil(*map(like.new_tensor, rule))

    def obscured(self, share: Tensor) -> "Pupil":
        """The annulus outside this `share` (..., 1, 1) of the radius: the disk less a smaller one."""
        inner = share * self.u, share * self.v, -share.square() * self.weight
        return Pupil(
            *(torch.cat(torch.broadcast_tensors(*pair), -2) for pair in zip(self, inner, strict=True))
        )

    def wavefront(self, terms: Mapping[int, Tensor]) -> Tensor:
        """The sum of Zernike polynomials of unit rms (Noll, 1976), with coefficients of shape (..., 1, 1)."""
        position, total = torch.complex(*torch.broadcast_tensors(self.u, self.v)), torch.zeros_like(self.v)
        for index, coefficient in terms.items():
            n, m = orders(index)
            turn = math.prod([position] * abs(m), start=torch.ones_like(position))
            radial = _jacobi((n - abs(m)) // 2, abs(m), 2 * power(position) - 1)
            total = total + coefficient * _height(index) * radial * (turn.imag if m < 0 else turn.real)
        return total

    def intensity(self, fields: Tensor, y: Tensor, x: Tensor) -> Tensor:
        """The summed |Fourier transforms|² of `fields` (..., planes, waves, U, V), as (..., planes, Y, X).

        `y` (..., Y) and `x` (..., X) are in cycles over the pupil's radius.
        """
        planes = fields.shape[-4:-2]
        chords = (fields.flatten(-4, -3) * self.weight.unsqueeze(-3)).transpose(-3, -2).contiguous()
        across = wave(-self.u * x.unsqueeze(-2)).unsqueeze(-3)
        step = _CHUNK // max(self.v.numel(), math.prod(planes) * x.numel())
        parts = []
        with no_autocast(x):
            for rows in y.split(max(step, 1), -1):
                along = wave(-self.v.unsqueeze(-1) * rows[..., None, None, :])
                amplitude = (chords @ along).movedim(-3, -1) @ across
                parts.append(power(amplitude).unflatten(-3, planes).sum(-3))
        return torch.cat(parts, -2)


def wave(cycles: Tensor) -> Tensor:
    phase = 2 * math.pi * cycles
    return torch.complex(phase.cos(), phase.sin())


@functools.lru_cache(16)
def legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss–Legendre rule for the mean over (-1, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return nodes, weights / 2


def by_index(aberrations: Aberrations) -> dict[int, Scalar]:
    if isinstance(aberrations, Mapping):
        return {check_count("a Noll index", index): value for index, value in aberrations.items()}
    if isinstance(aberrations, Tensor) and aberrations.ndim:
        return dict(enumerate(aberrations.unbind(-1), 1))
    if aberrations is None or isinstance(aberrations, Sequence | np.ndarray):
        return dict(enumerate(() if aberrations is None else aberrations, 1))
    raise TypeError(
        f"aberrations must be like {{4: 0.1}}, or a sequence in Noll's order, not {aberrations!r}"
    )


def orders(index: int) -> tuple[int, int]:
    """The radial and the azimuthal order of Noll's `index`. The second is negative for a sine."""
    n = (math.isqrt(8 * index - 7) - 1) // 2
    place = index - n * (n + 1) // 2
    m = place - (place + n) % 2
    return n, -m if index % 2 else m


def turning(sizes: Mapping[int, float]) -> float:
    """Bernstein's bound on the phase that aberrations of these sizes add to that of `Pupil.disk`."""
    return 2 * math.pi * sum(size * _height(index) * orders(index)[0] for index, size in sizes.items())


def steepest(sizes: Mapping[int, float]) -> float:
    """A bound on the slope of the wavefront, in waves over a radius."""
    degrees = {index: orders(index)[0] for index in sizes}
    return sum(sizes[index] * _height(index) * n * (n + 2) / 2 for index, n in degrees.items())


def _height(index: int) -> float:
    """The polynomial's value at the rim."""
    n, m = orders(index)
    return math.sqrt((n + 1) * (2 if m else 1))


def _jacobi(degree: int, beta: int, x: Tensor) -> Tensor:
    """The Jacobi polynomial P(0, beta), by its recurrence: the explicit sum cancels at high orders."""
    before, now = torch.ones_like(x), ((beta + 2) * x - beta) / 2
    for k in range(2, degree + 1):
        c = 2 * k + beta
        rise, fall = (c - 1) * (c * (c - 2) * x - beta**2), 2 * (k - 1) * (k + beta - 1) * c
        before, now = now, (rise * now - fall * before) / (2 * k * (k + beta) * (c - 2))
    return now if degree else before

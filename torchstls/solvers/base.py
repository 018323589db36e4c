"""The module that all solvers extend: it checks a call, and takes it apart into pieces of a standard form."""

import functools
import math
from abc import ABC
from collections.abc import Callable
from typing import Any

import numpy
import torch
from torch import Tensor, nn

from torchstls._tensors import (
    Scalar,
    Shape,
    check_weight,
    hold,
    is_free_to_read,
    no_autocast,
    per_problem,
    with_rank,
    working,
)
from torchstls.operators.base import Operator
from torchstls.regularizers.base import Regularizer
from torchstls.regularizers.penalty import Box, UserPenalty
from torchstls.solvers.problem import Problem
from torchstls.solvers.solution import Solution, deferred

_CACHED_PIXELS = 2**18
"""On the CPU, a batch is solved in pieces of about this size, whose work stays in the cache."""


@functools.cache
def _keep_work_arrays() -> None:
    """Free one large block, which is never touched.

    glibc keeps freed memory for reuse up to twice the largest such block. Otherwise it hands an image's work
    arrays back to the system at each step, and the page faults cost as much as the arithmetic.
    """
    numpy.empty(30 << 20, numpy.uint8)


class Solver(nn.Module, ABC):
    psf_weight: Scalar

    def __init__(self, psf_weight: Scalar, regularizer: nn.Module, fused: bool) -> None:
        super().__init__()
        if not callable(getattr(regularizer, "prox", None)):
            raise TypeError(
                f"a regularizer is a module with prox(x, step), such as TV(), not {regularizer!r}"
            )
        hold(self, "psf_weight", check_weight("psf_weight", psf_weight, zero=False, infinite=True))
        self.regularizer, self.fused = regularizer, fused

    def _can_split(self) -> bool:
        """Whether nothing that the solver holds needs to see the whole batch."""
        return isinstance(self.regularizer, Regularizer) and not self.regularizer.per_sample

    def _precision(self, data: Tensor) -> torch.dtype:
        return data.dtype

    def _run(
        self,
        solve: Callable[[Problem, Callable[[Solution], Solution]], Solution],
        b: Tensor,
        blur: Operator,
        weight: Scalar,
        psf_weight: Scalar | None,
        *,
        name: str = "weight",
        bounds: tuple[Scalar | None, Scalar | None] = (None, None),
        initial: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> Solution:
        """Call `solve` on each piece, with a function that gives its solutions the caller's shapes."""
        psf_weight = self.psf_weight if psf_weight is None else psf_weight
        check_weight(name, weight)
        check_weight("psf_weight", psf_weight, zero=False, infinite=True)
        trusted = not isinstance(psf_weight, Tensor) and psf_weight == math.inf
        data, shape, lead = standardise(b, blur)
        data = data.to(self._precision(data))
        ndim, image_shape = blur.ndim, (*data.shape[: -blur.ndim], *shape)
        tensors = {
            "data": data,
            "weight": per_problem(name, weight, data, ndim),
            "psf_weight": None if trusted else per_problem("psf_weight", psf_weight, data, ndim),
            "initial": None
            if initial is None
            else _fit("initial", initial, image_shape, data).expand(image_shape),
            "seen": None if mask is None else 1 - _fit("mask", mask.bool(), data.shape, data),
        }
        if mask is not None:
            tensors["data"] = data.masked_fill(mask.bool(), 0)
        limits = [None if side is None else _fit("a bound", side, image_shape, data) for side in bounds]
        taps = blur._taps()

        def present(*pieces: Solution) -> Solution:
            return _present(pieces, taps if trusted else None, lead, blur._lead(taps), ndim, b.dtype)

        def piece(rows: slice | None) -> Problem:
            parts: dict[str, Any] = {key: _rows(value, rows) for key, value in tensors.items()}
            plan = blur.plan(parts["data"], shape, rows)
            like = data.new_empty(()).expand(*parts["data"].shape[:-ndim], *shape)
            if isinstance(self.regularizer, Regularizer):
                penalty = self.regularizer.bind(like, ndim, plan.boundary)
            else:
                penalty = UserPenalty(self.regularizer, ndim)
            penalty.box, penalty.fused = Box(*(_rows(side, rows) for side in limits)), self.fused
            return Problem(plan=plan, penalty=penalty, **parts)

        if is_free_to_read(data):
            _keep_work_arrays()
        count = max(_CACHED_PIXELS // data[0].numel(), 1)
        splits = is_free_to_read(data) and count < len(data) and self._can_split()
        slices = [slice(at, at + count) for at in range(0, len(data), count)] if splits else [None]
        with no_autocast(data):
            return present(*(solve(piece(rows), present) for rows in slices))

    def extra_repr(self) -> str:
        settings = {name: value for name, value in vars(self).items() if isinstance(value, float | int | str)}
        return ", ".join(f"{k}={v!r}" for k, v in settings.items() if k != "training" and k[0] != "_")


def standardise(b: Tensor, blur: Operator) -> tuple[Tensor, Shape, Shape]:
    """The data as a `Problem` holds them, the size of the image, and the leading axes of the result."""
    if not isinstance(blur, Operator):
        raise TypeError(
            f"the second argument is a blur, such as ReflexiveBlur(psf), not {type(blur).__name__}"
        )
    data = working(b)
    shape, lead = blur.input_shape(data.shape), blur.leading_axes(data)
    return with_rank(data.expand(*lead, *data.shape[-blur.ndim :]), blur.ndim + 2), shape, lead


def _fit(name: str, value: Tensor | float, shape: Shape, like: Tensor) -> Tensor:
    """`value` with the type of `like` and the rank of `shape`, against which it must broadcast."""
    value = with_rank(value.to(like) if isinstance(value, Tensor) else like.new_full((), value), len(shape))
    if value.ndim > len(shape) or any(n not in (1, m) for n, m in zip(value.shape, shape, strict=True)):
        raise ValueError(f"{name} has shape {tuple(value.shape)}, which does not fit {tuple(shape)}")
    return value


def _rows(value: Tensor | None, rows: slice | None) -> Tensor | None:
    return value if value is None or rows is None or len(value) == 1 else value[rows]


def _present(
    pieces: tuple[Solution, ...],
    trusted: Tensor | None,
    lead: Shape,
    psf_lead: Shape,
    ndim: int,
    dtype: torch.dtype,
) -> Solution:
    """Join solutions, and give them the shapes and type that the caller's arguments had."""

    def joined(name: str) -> Tensor:
        parts = [getattr(piece, name) for piece in pieces]
        value = parts[0] if len(parts) == 1 else torch.cat(parts)
        return value.to(dtype) if value.is_floating_point() else value

    def psf() -> Tensor:
        if trusted is not None:
            return trusted.to(dtype)
        taps = joined("psf")
        return taps if len(lead) > 1 else taps.flatten(0, 2 - len(psf_lead))

    def for_each(name: str) -> Callable[[], Tensor]:
        return lambda: joined(name).reshape(lead[:-1])

    image = joined("image")
    statuses = {name: for_each(name) for name in ("objective", "iterations", "converged", "weight")}
    return deferred(image.reshape(*lead, *image.shape[-ndim:]), psf=psf, **statuses)

"""Extension of a signal past its ends, and the adjoint of that."""

from collections.abc import Iterator
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional

from torchstls._tensors import Shape, space

Boundary = Literal["periodic", "reflexive", "zero"]
BOUNDARIES = ("periodic", "reflexive", "zero")


def extend(x: Tensor, before: Shape, shape: Shape, boundary: Boundary) -> Tensor:
    """The window of `shape` that starts `before` samples ahead of `x`, which `boundary` continues for ever.

    A reflexive boundary repeats the edge sample, unlike torch's "reflect" padding.
    """
    for axis, lead, length in zip(space(len(shape)), before, shape, strict=True):
        n = x.shape[axis]
        if lead <= 0 and length - lead <= n:
            x = x.narrow(axis, -lead, length)
        elif boundary == "zero":
            x = functional.pad(x, (0, 0) * (-1 - axis) + (lead, length - n - lead))
        else:
            runs = _runs(n, lead, length, boundary)
            x = torch.cat([_flip(x.narrow(axis, at, size), axis, back) for at, size, back in runs], axis)
    return x


def fold(y: Tensor, before: Shape, shape: Shape, boundary: Boundary) -> Tensor:
    """The adjoint of `extend` on signals of `shape`: each sample collects its copies."""
    if boundary == "zero":
        return extend(y, tuple(-lead for lead in before), shape, "zero")
    for axis, lead, n in zip(space(len(shape)), before, shape, strict=True):
        if lead == 0 and y.shape[axis] == n:
            continue
        runs = list(_runs(n, lead, y.shape[axis], boundary))
        pieces = y.split([size for _, size, _ in runs], axis)
        y = y.new_zeros((*y.shape[:axis], n, *y.shape[y.ndim + axis + 1 :]))
        for piece, (at, size, back) in zip(pieces, runs, strict=True):
            y.narrow(axis, at, size).add_(_flip(piece, axis, back))
    return y


def _runs(n: int, lead: int, length: int, boundary: Boundary) -> Iterator[tuple[int, int, bool]]:
    """Split a window into copies of parts of the signal: the start, size and mirroring of each."""
    position, end = -lead, length - lead
    if 0 <= lead <= n and n <= end <= 2 * n:  # The usual case, which a compiler can follow for any n.
        mirrored, after = boundary == "reflexive", end - n
        runs = (
            (0 if mirrored else n - lead, lead, mirrored),
            (0, n, False),
            ((n - after) * mirrored, after, mirrored),
        )
        yield from (run for run in runs if run[1] > 0)
        return
    while position < end:
        copy, at = position // n, position % n
        size = min(n - at, end - position)
        mirrored = boundary == "reflexive" and copy % 2 == 1
        yield (n - at - size if mirrored else at), size, mirrored
        position += size


def _flip(x: Tensor, axis: int, mirrored: bool) -> Tensor:
    return x.flip(axis) if mirrored else x


def fast_size(n: int) -> int:
    """The first length from `n` on that the FFT is fast for: even, with no prime factor above 5."""
    if torch.compiler.is_compiling():
        from torch.fx.experimental.symbolic_shapes import has_static_value

        if not has_static_value(n):  # Any rounding would tie the graph to one size, or be slow to trace.
            return n
    if n <= 2:
        return n
    odd_parts = [3**i * 5**j for i in range(4) for j in range(3)]
    return min(odd << max(((int(n) - 1) // odd).bit_length(), 1) for odd in odd_parts)

"""The Gauss-Newton system of a Toeplitz problem, solved through its displacement (Kalsi and O'Leary).

M = [X A; √psf_weight·I 0; 0 √weight·L] acts on the correction and the image. Let Z shift each of them by one
slab along its first axis of space. A shifted unknown gives a shifted output, so MᵀM - Z·MᵀM·Zᵀ consists of
the first output slab's rows of M, less the last slab's shifted, and of the columns of a few edge unknowns.
Those take one product with M or MᵀM each, and MᵀM itself is never formed.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchstls._tensors import Shape, eps, tiny
from torchstls.numerics.krylov import Map
from torchstls.numerics.schur import schur_cholesky


class Displacement:
    """The shift Z on a vector of blocks, each of shape (channels, *space) and flattened.

    `margins` says, for each block, how many slabs at either end may break the pattern. The first always may.
    """

    def __init__(self, blocks: list[Shape], margins: list[int], device: torch.device) -> None:
        self.size = sum(map(math.prod, blocks))
        sources, edges, start = [], [], 0
        for shape, margin in zip(blocks, margins, strict=True):
            index = torch.arange(start, start + math.prod(shape), device=device).view(shape)
            sources.append(torch.cat([torch.full_like(index[:, :1], self.size), index[:, :-1]], 1).flatten())
            head, tail = index[:, : margin + 1], index[:, max(shape[1] - margin, margin + 1) :]
            edges += [head.flatten(), tail.flatten()]
            start += index.numel()
        self.source, self.edges = torch.cat(sources), torch.cat(edges)

    def shift(self, rows: Tensor) -> Tensor:
        return functional.pad(rows, (0, 1)).index_select(-1, self.source)

    def generators(self, normal: Map, first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
        """Rows P and N with H - ZHZᵀ = PᵀP - NᵀN, each (..., rank, n).

        `normal` multiplies a vector (..., n) by H = MᵀM. `first` and `last` are the end slabs' rows of M.
        """
        last, everywhere = self.shift(last), torch.arange(self.size, device=first.device)
        units, earlier = (
            (at[:, None] == everywhere).to(first) for at in (self.edges, self.source[self.edges])
        )
        own, shifted = (
            torch.stack([normal(unit.expand(*first.shape[:-2], -1)) for unit in rows], -2)
            for rows in (units, earlier)
        )
        rest = own - self.shift(shifted) - (units @ first.mT) @ first + (units @ last.mT) @ last
        rest = rest * (1 - units.sum(0) / 2)  # Where edge rows and columns cross, each takes half.
        # abᵀ + baᵀ = ½(a + b)(a + b)ᵀ - ½(a - b)(a - b)ᵀ, which loses least when a and b are equally long.
        balance = rest.norm(dim=-1, keepdim=True).sqrt().clamp_min(tiny(rest))
        rest, units = rest / (balance * math.sqrt(2)), units * balance / math.sqrt(2)
        return torch.cat([first, rest + units], -2), torch.cat([last, rest - units], -2)

    def solve(self, normal: Map, first: Tensor, last: Tensor, rhs: Tensor) -> Tensor:
        """H⁻¹·rhs. Only the last step of iterative refinement is differentiated, which is exact."""
        with torch.no_grad():
            positive, negative = self.generators(normal, first, last)
            # A ridge as small as rounding keeps a singular H definite. Its generators are the first slabs.
            ridge = self.size * eps(rhs) * positive.square().sum(-2, keepdim=True).amax(-1, keepdim=True)
            heads = (self.edges[:, None] == torch.arange(self.size, device=rhs.device)) & (
                self.source == self.size
            )
            positive = torch.cat([positive, (ridge + tiny(rhs)).sqrt() * heads], -2)
            negative = functional.pad(negative, (0, 0, 0, len(heads)))
            factor = schur_cholesky(positive, negative, self.source)

        def divide(v: Tensor) -> Tensor:
            v = torch.linalg.solve_triangular(factor.mT, v[..., None], upper=False)
            return torch.linalg.solve_triangular(factor, v, upper=True)[..., 0]

        x = divide(rhs.detach())
        return x + divide(rhs - normal(x))

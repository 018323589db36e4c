"""The inverse real FFT.

On the CPU, torch transposes a spectrum between its axes, with strides that thrash the cache. That makes the
inverse two or three times as slow as the forward transform, and the two methods here avoid it.
"""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from torchstls._tensors import Shape, constant, is_free_to_read, is_untracked, space

_ALIASING = 256
"""Complex numbers that lie a multiple of this apart share a set of the CPU's cache."""


def irfft(spectrum: Tensor, shape: Shape, norm: str) -> Tensor:
    """The real signals of this `shape` that have these half spectra."""
    if is_free_to_read(spectrum):
        if len(shape) == 2 and shape[0] % _ALIASING == 0:
            return _in_blocks(spectrum, shape, norm)
        if len(shape) == 3 and shape[-1] % 2 == 0 and spectrum.is_complex() and is_untracked(spectrum):
            return _in_pairs(spectrum, shape, norm)
    return torch.fft.irfftn(spectrum, shape, space(len(shape)), norm)


def _in_blocks(spectrum: Tensor, shape: Shape, norm: str) -> Tensor:
    """Transpose sixteen rows at a time."""
    blocks = torch.fft.ifft(spectrum, dim=-2, norm=norm).unflatten(-2, (-1, 16))
    return torch.fft.irfft(blocks.mT.contiguous().mT, shape[1], norm=norm).flatten(-3, -2)


def _in_pairs(spectrum: Tensor, shape: Shape, norm: str) -> Tensor:
    """Take each even sample with the next odd one as a complex number, and invert their spectrum.

    At k that is a blend of X[k] and conj(X[m - k]), where m is the Nyquist frequency of the last axis.
    """
    axes, spectrum = space(len(shape)), spectrum.resolve_conj().contiguous()
    own, mirrored = _blend(spectrum, shape[-1], 0.5**0.5 if norm == "ortho" else 0.5)
    pairs = spectrum[..., :-1] * own
    # Along the other axes, frequency 0 is its own negative, and the rest are reversed.
    for block in itertools.product((slice(0, 1), slice(1, None)), repeat=len(shape) - 1):
        at: Any = (..., *block, slice(None))
        parts = torch.view_as_real(spectrum[at][..., 1:]).flatten(-2)
        pairs[at].addcmul_(parts.flip(axes).view(spectrum.dtype), mirrored)  # Swapped parts are i·conj(X).
    return torch.view_as_real(torch.fft.ifftn(pairs, dim=axes, norm=norm)).flatten(-2)


@constant
def _blend(like: Tensor, n: int, scale: float) -> tuple[Tensor, Tensor]:
    turn = torch.exp(torch.arange(n // 2, dtype=torch.float64, device=like.device) * (2j * math.pi / n))
    return (scale * (1 + 1j * turn)).to(like.dtype), (-scale * (1j + turn)).to(like.dtype)

"""Compiled kernels for `fused=True`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

_Kernel = TypeVar("_Kernel", bound=Callable[..., Any])
_broken = False


def fuse(kernel: _Kernel, fused: bool) -> _Kernel:
    """`kernel`, compiled if `fused`. Sizes and weights are arguments of the compiled code, not constants."""
    if not fused or _broken or torch.compiler.is_compiling():
        return kernel
    return cast(_Kernel, _compiled(kernel))


@functools.cache
def _compiled(kernel: Callable[..., Any]) -> Callable[..., Any]:
    from torch._dynamo.exc import BackendCompilerFailed
    from torch._inductor.exc import InductorError
    from torch.fx.experimental import _config as shapes

    fast = torch.compile(kernel, dynamic=True, options={"cpp.dynamic_threads": True})

    def run(*arguments: Any) -> Any:
        global _broken
        if not _broken:
            try:
                # Equal sizes must not be taken as tied, or a square image compiles for squares alone.
                with shapes.patch(use_duck_shape=False):  # type: ignore[attr-defined]
                    return fast(*arguments)
            except (BackendCompilerFailed, InductorError) as error:
                _broken = True
                reason = str(error).strip().splitlines()[0]
                message = f"fused=True needs a working compiler, so the solvers run eagerly: {reason}"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
        return kernel(*arguments)

    return run

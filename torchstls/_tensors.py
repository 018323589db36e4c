"""Small tensor helpers that every layer of the package uses."""

import functools
import itertools
import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

Shape = tuple[int, ...]
Scalar = float | Tensor
"""A number, or a tensor with one value in all or one for each problem."""

_Builder = TypeVar("_Builder", bound=Callable[..., Any])

# glibc keeps freed memory for reuse up to twice the largest block freed so far. Without one, it hands
# an image's work arrays back to the system at each step, and page faults cost more than the arithmetic.
np.empty(30 << 20, np.uint8)


def space(ndim: int) -> Shape:
    """The last `ndim` axes."""
    return tuple(range(-ndim, 0))


def total(x: Tensor, ndim: int) -> Tensor:
    """Sum over each problem, which is its channels and `ndim` axes of space. The axes are kept."""
    return x.sum(space(ndim + 1), keepdim=True)


def dot(x: Tensor, y: Tensor, ndim: int) -> Tensor:
    """The inner product within each problem. The axes are kept."""
    return total(x * y, ndim)


def power(z: Tensor) -> Tensor:
    """|z|², which is smooth at zero and several times as fast as `abs`."""
    if not z.is_complex():
        return z * z
    real, imaginary = torch.view_as_real(z.resolve_conj()).unbind(-1)
    return torch.addcmul(real * real, imaginary, imaginary)


def tiny(like: Tensor) -> float:
    """A floor for divisors: negligible beside any data, yet with a square that does not underflow."""
    return math.sqrt(torch.finfo(like.dtype).tiny)


def eps(like: Tensor) -> float:
    return torch.finfo(like.dtype).eps


def root(x: Tensor) -> Tensor:
    """√x, with a finite gradient at zero."""
    return x.clamp_min(torch.finfo(x.dtype).tiny).sqrt()


def divide(x: Tensor, y: Tensor, where: Tensor | None = None) -> Tensor:
    """x / y where y is positive (or `where` holds), and zero with a zero gradient elsewhere."""
    where = y > 0 if where is None else where
    quotient = x / torch.where(where, y, number(y, 1.0))
    return torch.where(where, quotient, number(quotient, 0.0))


def widest(like: Tensor) -> torch.dtype:
    """float64 on the CPU. A device may be slow in it or lack it, so there only if `like` has it."""
    return torch.float64 if on_host(like) else torch.promote_types(like.dtype, torch.float32)


def working(x: Tensor, name: str = "image") -> Tensor:
    """`x` in the type that we compute in: float64 stays, and other floating types become float32."""
    if not isinstance(x, Tensor):
        raise TypeError(f"the {name} must be a torch.Tensor, not {type(x).__name__}; use torch.as_tensor")
    if not x.is_floating_point():
        raise TypeError(f"the {name} must be real floating point, not {x.dtype}; convert it with .float()")
    if x.numel() == 0:
        raise ValueError(f"the {name} is empty: its shape is {tuple(x.shape)}")
    return x if x.dtype == torch.float64 else x.float()


def autocast_type(like: Tensor) -> torch.dtype | None:
    """The type that autocast now computes in on the device of `like`, if it is on."""
    kind = like.device.type
    return torch.get_autocast_dtype(kind) if kind != "meta" and torch.is_autocast_enabled(kind) else None


def autocast_to(dtype: torch.dtype | None, like: Tensor) -> AbstractContextManager[Any]:
    """Turn autocast back on inside `no_autocast`, given the caller's `autocast_type`."""
    return torch.autocast(like.device.type, dtype) if dtype else nullcontext()


def no_autocast(like: Tensor) -> AbstractContextManager[Any]:
    return torch.autocast(like.device.type, enabled=False) if autocast_type(like) else nullcontext()


def is_plain(x: Tensor) -> bool:
    """Whether `x` holds ordinary values: it is not traced, faked, or wrapped by `torch.func`."""
    return (
        not torch.compiler.is_compiling()
        and type(x) in (Tensor, nn.Parameter)
        and not x.is_meta
        and torch.func.debug_unwrap(x, recurse=False) is x
        and forward_ad.unpack_dual(x).tangent is None
    )


def is_untracked(x: Tensor) -> bool:
    """Whether neither autograd nor a tracer records operations on `x`, so that they may work in place."""
    return is_plain(x) and not (x.requires_grad and torch.is_grad_enabled())


def needs_backward(*tensors: Tensor) -> bool:
    """Whether ordinary reverse-mode autograd records them, so that a custom `Function` may be used."""
    is_tracked = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
    return is_tracked and all(map(is_plain, tensors))


def spare(x: Tensor, *others: Tensor) -> Tensor | None:
    """The `out=` argument that overwrites `x`, or None if `x` or any of the `others` is being recorded."""
    return x if all(map(is_untracked, (x, *others))) else None


def on_host(x: Tensor) -> bool:
    """Whether `x` is in the CPU's memory. Every branch that another device takes differently asks this."""
    return x.device.type == "cpu"


def is_capturing(x: Tensor) -> bool:
    """Whether work on `x` goes into a CUDA graph, which can neither wait nor keep a tensor alive."""
    return x.is_cuda and torch.cuda.is_current_stream_capturing()


def is_readable(x: Tensor) -> bool:
    """Whether Python can look at the values of `x`, if need be by waiting for its device."""
    return is_plain(x) and not is_capturing(x)


def is_free_to_read(x: Tensor) -> bool:
    """Whether Python can look at the values of `x` without waiting for a device."""
    return on_host(x) and is_plain(x)


def is_launched(x: Tensor) -> bool:
    """Whether `x` is on an accelerator, where kernel launches cost more than passes over memory."""
    return not on_host(x) and is_plain(x)


def known_true(flags: Tensor, *, wait: bool = False) -> bool:
    """Whether all `flags` are true; False if they cannot be read. It guards shortcuts.

    A device is read only with `wait`, which is for a shortcut that saves a hundred operator calls or more.
    """
    if not (is_readable(flags) if wait else is_free_to_read(flags)):
        return False
    return bool(flags if flags.numel() == 1 else flags.contiguous().view(torch.uint8).min())  # `all` is slow.


def constant(build: _Builder) -> _Builder:
    """Remember `build(like, *sizes)`: tensors that depend only on sizes and on `like`'s type and device."""
    remembered: OrderedDict[Hashable, Any] = OrderedDict()  # The least recently used comes first.

    @functools.wraps(build)
    def lookup(like: Tensor, *sizes: Hashable) -> Any:
        if not is_readable(like):
            return build(like, *sizes)
        key = (like.dtype, like.device, torch.is_inference_mode_enabled(), sizes)
        value = remembered.pop(key, None)
        if value is None:
            value = build(like, *sizes)
            if not all(map(is_plain, value if isinstance(value, tuple) else [value])):
                return value
            if len(remembered) >= 16:
                remembered.popitem(last=False)
        remembered[key] = value
        return value

    return cast(_Builder, lookup)


@constant
def number(like: Tensor, value: float) -> Tensor:
    """`value` as a tensor, for the operators that take no number. It is shared, so it must not be changed."""
    return like.new_full((), value)


def register(module: nn.Module, name: str, value: Any) -> None:
    """Set an attribute so that any tensor follows `.to()` and `state_dict`, and stays in its graph."""
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        setattr(module, name, value)


def remember_placement(module: nn.Module) -> None:
    """Let a module whose settings are plain numbers remember where `.to()` put it."""
    module.register_buffer("_placement", torch.empty(0), persistent=False)


def placement(module: nn.Module) -> Tensor:
    """A tensor with the device and the floating type that a module has, or else the default ones."""
    tensors = [x for x in itertools.chain(module.parameters(), module.buffers()) if x.is_floating_point()]
    if not tensors:
        return torch.empty(0)
    device = next((x.device for x in tensors if x.device.type != "cpu"), tensors[0].device)
    return torch.empty(0, dtype=getattr(module, "_placement", tensors[0]).dtype, device=device)


def in_precision_of(module: object, x: Tensor) -> Tensor:
    """`x` in half precision, if the user has put their `module` in it."""
    dtype = placement(module).dtype if isinstance(module, nn.Module) else x.dtype
    return x.to(dtype) if dtype.itemsize < 4 else x


def check_weight(name: str, value: Scalar, *, zero: bool = True, infinite: bool = False) -> Scalar:
    """Check the range of a number. The values in a tensor are not read."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, str) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number or a tensor, not {value!r}")
    value = float(value)
    if not (value > 0 or (zero and value == 0)) or (value == math.inf and not infinite):
        sign = "zero or positive" if zero else "positive"
        raise ValueError(f"{name} must be {sign}{'' if infinite else ' and finite'}, not {value}")
    return value


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_relative_error(tol: float | None) -> float | None:
    if tol is not None and not 0 <= tol < 1:
        raise ValueError(f"tol is a relative error, from 0 to below 1, not {tol}")
    return tol


def check_count(name: str, value: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value)


def batch_shape(value: Tensor, like: Tensor, ndim: int) -> Shape | None:
    """The shape, in the rank of `like`, of a `value` with at most one entry for each problem; else None."""
    batch = like.shape[: max(like.ndim - ndim - 1, 0)]
    shape = tuple(value.shape)
    while len(shape) > len(batch) and shape[-1] == 1:
        shape = shape[:-1]
    if not broadcasts(shape, batch):
        return None
    return (1,) * (len(batch) - len(shape)) + shape + (1,) * (like.ndim - len(batch))


def per_problem(name: str, value: Scalar, like: Tensor, ndim: int) -> Tensor:
    """`value` as a tensor of the rank of `like`, with at most one entry for each of its problems."""
    if not isinstance(value, Tensor):
        return like.new_full((1,) * like.ndim, value)
    if (shape := batch_shape(value, like, ndim)) is None:
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but must have one value, or one for each problem in a "
            f"batch of shape {tuple(like.shape[: -ndim - 1])}; the axis before space is channels, which "
            f"share a {name}"
        )
    return value.to(like).reshape(shape)


def broadcasts(shape: Sequence[int], to: Sequence[int]) -> bool:
    """Whether `shape` broadcasts to `to` and leaves it as it is."""
    lead = len(to) - len(shape)
    return lead >= 0 and all(n == 1 or n == m for n, m in zip(shape, to[lead:], strict=True))


def fitted(name: str, value: Scalar, shape: Sequence[int], like: Tensor) -> Tensor:
    """`value` with the type of `like` and the rank of `shape`, to which it must broadcast."""
    if not isinstance(value, Tensor):
        return like.new_full((1,) * len(shape), value)
    if not broadcasts(value.shape, shape):
        raise ValueError(f"{name} has shape {tuple(value.shape)}, which does not fit {tuple(shape)}")
    return with_rank(value.to(like), len(shape))


def is_uniform(x: Tensor, axes: int) -> bool:
    """Whether the shape of `x` says that it is constant along its last `axes` axes."""
    return all(n == 1 for n in x.shape[-axes:])


def with_rank(x: Tensor, rank: int) -> Tensor:
    """`x` with axes of length 1 in front, up to `rank` axes."""
    return x.reshape((1,) * (rank - x.ndim) + x.shape) if x.ndim < rank else x

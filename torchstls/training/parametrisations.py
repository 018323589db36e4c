"""Constraints that hold under any optimiser, built on `torch.nn.utils.parametrize`.

Each function changes a module in place and returns it. Checkpoints hold the names and the meanings of the
tensors here, so neither may change.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchstls._tensors import Scalar, is_plain, placement
from torchstls.operators.blurs import Blur

_Module = TypeVar("_Module", bound=nn.Module)
_Blur = TypeVar("_Blur", bound=Blur)

_FAINTEST = 1e-5
"""The least that a tap starts at, as a share of the peak. A tap at zero could never grow."""


def learn_positive(module: _Module, *names: str) -> _Module:
    """Learn the logarithms of these attributes, by default of `weight`, starting from their present values.

    Any positive number or tensor will do: `weight`, `psf_weight`, `bound`, `penalty`, a ball's `radius`, or
    a noise model's `sigma` or `gain`. A number takes the module's device and type.

    >>> solver = learn_positive(ts.RSTLS(0.01), "weight", "psf_weight")
    >>> list(solver.state_dict())
    ['parametrizations.weight.original', 'parametrizations.psf_weight.original']
    """
    for name in names or ("weight",):
        value = _present_value(module, name)
        if is_plain(value) and not (value.isfinite() & (value > 0)).all():
            raise ValueError(f"to be learned, {name} must start positive and finite, not {value.tolist()}")
        _attach(module, name, nn.Parameter(value), _Positive())
    return module


def learn_psf(blur: _Blur) -> _Blur:
    """Learn every tap of the PSF, which stays non-negative with sum 1.

    It starts as the present PSF scaled to sum 1, with taps below 10⁻⁵ of the peak raised to that.

    >>> learn_psf(ts.PeriodicBlur(torch.tensor([1.0, 3.0]), ndim=1)).psf.detach()
    tensor([0.2500, 0.7500])
    """
    psf = _present_value(blur, "psf")
    if not (psf.isfinite().all() and (psf.flatten(-blur.ndim).amax(-1) > 0).all()):
        raise ValueError("to be learned, a PSF must start finite and with a positive tap")
    _attach(blur, "psf", nn.Parameter(psf), _Simplex(blur.ndim))
    return blur


def learn_psf_correction(blur: _Blur) -> _Blur:
    """Keep the present PSF as the nominal one, and learn a correction to add to it, starting from zero.

    The correction is free, and an optimiser's weight decay pulls the PSF toward the nominal one.

    >>> [name for name, _ in learn_psf_correction(ts.ZeroBlur(torch.ones(3, 3))).named_parameters()]
    ['parametrizations.psf.0.correction']
    """
    nominal = _present_value(blur, "psf")
    _attach(blur, "psf", nominal, _Corrected(nominal))
    return blur


def learn_psf_model(
    blur: _Blur, model: Callable[..., Tensor], **start: Scalar | Sequence[float] | dict[int, float]
) -> _Blur:
    """Replace the PSF by `model(size=its size, **arguments)`, and learn the arguments from `start` on.

    An `angle` and `aberrations`, which have signs, are learned in radians and all others as logarithms, so
    that one learning rate suits them all. `blur.parametrizations.psf[0].arguments()` gives them in the
    model's units. To hold an argument fixed, bind it with `functools.partial`.

    >>> blur = learn_psf_model(ts.ZeroBlur(torch.ones(9, 9)), ts.psf.motion, length=5.0, angle=30.0)
    >>> [name for name, _ in blur.named_parameters()]
    ['parametrizations.psf.0.log_length', 'parametrizations.psf.0.angle_radians']
    """
    if not start:
        raise ValueError("name at least one argument of the model to learn, such as sigma=1.5")
    template = _present_value(blur, "psf")
    modelled = _Modelled(model, start, template, blur.ndim)
    with torch.no_grad():
        psf = modelled(template)  # Any error in the arguments comes now, while the blur is still whole.
    _attach(blur, "psf", psf, modelled)
    return blur


def _present_value(module: nn.Module, name: str) -> Tensor:
    """A copy of an attribute, as a floating tensor."""
    if parametrize.is_parametrized(module, name):
        raise ValueError(f"{name} has a parametrisation already; see parametrize.remove_parametrizations")
    value = getattr(module, name, None)
    if not isinstance(value, Tensor | float | int):
        raise ValueError(f"{type(module).__name__} has no number or tensor named {name!r} to learn")
    if isinstance(value, Tensor) and value.is_floating_point():
        return value.detach().clone()
    like = placement(module)
    return torch.as_tensor(value, dtype=like.dtype, device=like.device).clone()


def _attach(module: nn.Module, name: str, original: Tensor, parametrisation: nn.Module) -> None:
    delattr(module, name)
    if isinstance(original, nn.Parameter):
        module.register_parameter(name, original)
    else:
        module.register_buffer(name, original)
    parametrize.register_parametrization(module, name, parametrisation)


class _Positive(nn.Module):
    def forward(self, logarithm: Tensor) -> Tensor:
        return logarithm.exp()

    def right_inverse(self, value: Tensor) -> Tensor:
        return value.log()


class _Simplex(nn.Module):
    def __init__(self, ndim: int) -> None:
        super().__init__()
        self.ndim = ndim

    def forward(self, logits: Tensor) -> Tensor:
        return logits.flatten(-self.ndim).softmax(-1).view(logits.shape)

    def right_inverse(self, psf: Tensor) -> Tensor:
        taps = psf.flatten(-self.ndim)
        return (taps / taps.amax(-1, keepdim=True)).clamp_min(_FAINTEST).log().view(psf.shape)


class _Corrected(nn.Module):
    def __init__(self, nominal: Tensor) -> None:
        super().__init__()
        self.correction = nn.Parameter(torch.zeros_like(nominal))

    def forward(self, nominal: Tensor) -> Tensor:
        return nominal + self.correction


class _Modelled(nn.Module):
    indices: tuple[int, ...] = ()
    """The keys of the aberrations, if they were given as a dictionary."""

    def __init__(
        self,
        model: Callable[..., Tensor],
        start: dict[str, Scalar | Sequence[float] | dict[int, float]],
        like: Tensor,
        ndim: int,
    ) -> None:
        super().__init__()
        self.model, self.ndim = model, ndim
        self.for_each_axis = {name: isinstance(value, Sequence) for name, value in start.items()}
        for name, given in start.items():
            if name == "aberrations" and isinstance(given, dict):
                self.indices, given = tuple(given), list(given.values())
            value = torch.as_tensor(given, dtype=like.dtype, device=like.device).detach()
            free = value * _RADIANS[name] if name in _RADIANS else value.log()
            if not free.isfinite().all():
                raise ValueError(
                    f"{name} must start finite{'' if name in _RADIANS else ' and positive'}, not {given}"
                )
            self.register_parameter(_key(name), nn.Parameter(free))

    def arguments(self) -> dict[str, Tensor | tuple[Tensor, ...] | dict[int, Tensor]]:
        """The model's arguments as they are now."""
        arguments: dict[str, Tensor | tuple[Tensor, ...] | dict[int, Tensor]] = {}
        for name, for_each_axis in self.for_each_axis.items():
            free = getattr(self, _key(name))
            value = free / _RADIANS[name] if name in _RADIANS else free.exp()
            if name == "aberrations" and self.indices:
                arguments[name] = dict(zip(self.indices, value, strict=True))
            else:
                arguments[name] = value.unbind() if for_each_axis else value
        return arguments

    def forward(self, first: Tensor) -> Tensor:
        return self.model(size=tuple(first.shape[-self.ndim :]), **self.arguments())


_RADIANS = {"angle": torch.pi / 180, "aberrations": 2 * torch.pi}
"""The arguments that have a sign, and the radians in their units: degrees, and waves."""


def _key(name: str) -> str:
    return f"{name}_radians" if name in _RADIANS else f"log_{name}"

"""The keyword arguments of `restore`, which travel together."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, get_args

from torch import nn

from torchstls._tensors import Scalar, check_choice, check_count
from torchstls.operators.varying import Boundary
from torchstls.solvers.core.call import Bounds
from torchstls.solvers.core.iterative import check_bounds

Prior = Literal["auto", "learned", "tv", "points", "emission", "absorption"]
Effort = Literal["fast", "normal", "best"]
EncodingName = Literal["auto", "linear", "srgb"]


@dataclass(frozen=True)
class Settings:
    """`restore` documents each."""

    boundary: Boundary = "unknown"
    ndim: int = 2
    noise: Any = None
    psf_noise: Scalar | None = None
    weight: Scalar | None = None
    bounds: Bounds | None = None
    mask: Any = None
    recenter: bool = False
    psf_frames: bool = False
    prior: Prior | nn.Module = "auto"
    fused: bool = False
    psf_sampling: float | Sequence[float] | None = None
    effort: Effort = "normal"
    saturation: float | None = None
    defects: bool = True
    psf_size: int | None = None
    psf_grid: bool = False
    encoding: EncodingName = "auto"
    views: bool = False

    @staticmethod
    def of(arguments: dict[str, Any]) -> "Settings":
        """From those of a function's arguments that are settings."""
        return Settings(
            **{field.name: arguments[field.name] for field in fields(Settings) if field.name in arguments}
        )

    def __post_init__(self) -> None:
        check_choice("boundary", self.boundary, get_args(Boundary))
        check_choice("ndim", self.ndim, (1, 2, 3))
        check_choice("effort", self.effort, get_args(Effort))
        check_choice("encoding", self.encoding, get_args(EncodingName))
        check_bounds(self.bounds)
        if self.psf_size is not None and check_count("psf_size", self.psf_size) < 5:
            raise ValueError(f"psf_size must be at least 5, not {self.psf_size}")
        if not isinstance(self.psf_grid, bool):
            raise TypeError(
                f"psf_grid is True or False, not {self.psf_grid!r}; ts.psf.extract can make a grid"
            )
        if self.psf_grid and (self.ndim != 2 or self.psf_frames):
            raise ValueError(
                "psf_grid needs ndim=2, and one measurement of each PSF: average any frames first"
            )
        if self.views and (self.psf_grid or self.psf_frames):
            raise ValueError(
                "with views=True the PSF's first axis is the views; leave out psf_grid and psf_frames"
            )
        if not isinstance(self.prior, nn.Module):
            check_choice("a prior that is not a module", self.prior, get_args(Prior))
        if self.prior == "learned" and self.ndim != 2:
            raise ValueError(f'the learned prior is for ndim=2; use prior="tv" for ndim={self.ndim}')

    @property
    def encodings(self) -> tuple[str, ...]:
        """Those that the image may have. Signals, stacks and data with a noise model are measurements."""
        if self.encoding != "auto":
            return (self.encoding,)
        return ("linear", "srgb") if self.ndim == 2 and not isinstance(self.noise, nn.Module) else ("linear",)

    @property
    def prior_name(self) -> str:
        """A user's network or denoiser takes the place of ours."""
        return "learned" if isinstance(self.prior, nn.Module) else self.prior

"""The learned solver."""

import copy
import functools
import zipfile
from contextlib import nullcontext
from importlib import resources
from os import PathLike
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from torchstls._tensors import check_count
from torchstls.solvers.core.call import Bounds
from torchstls.solvers.deblur_net.base import StagedSolver
from torchstls.solvers.deblur_net.denoiser import Denoiser
from torchstls.solvers.deblur_net.stages import Stages

WIDTHS = (32, 48, 96)
_FORMAT = 1


class DeblurNet(StagedSolver):
    """Deblur photographs with a small network, in stages that each return to the data.

    It takes any convolution in two dimensions, and trusts its PSF. Three channels that share a PSF are taken
    as red, green and blue, and restored together; any others are restored one by one. The scale and offset of
    the data do not matter. Its weights can be trained on, and gradients reach the data, the PSF and the
    noise. `load_state_dict` takes the weights of a network of any `widths`.

    Args:
        pretrained: Start from the shipped weights, or from those in a file that `save` wrote.
        stages: From 1 to 8. The time is about in proportion.
        bounds, fused: As in `ADMM`.
        widths: The channels at each level of a network that is not pretrained.
        ensemble: Average the network over four turns of its input. That takes four times as long, and gains
            about 0.1 dB, which more than four stages do not.

    >>> sharp, blur = torch.rand(3, 8, 8).kron(torch.ones(6, 6)), ts.ReflexiveBlur(ts.psf.disk(2.5))
    >>> noise = ts.noise.Gaussian(0.01)
    >>> b = noise.sample(blur(sharp))
    >>> bool((DeblurNet()(b, blur, noise=noise).image - sharp).norm() < (b - sharp).norm() / 2)
    True
    """

    ensemble = False  # For a pickle of release 0.2.

    def __init__(
        self,
        pretrained: bool | str | PathLike[str] = True,
        *,
        stages: int = 4,
        bounds: Bounds | None = None,
        fused: bool = False,
        widths: tuple[int, ...] = WIDTHS,
        ensemble: bool = False,
    ) -> None:
        super().__init__(stages, bounds, fused)
        self.ensemble = ensemble
        if pretrained is False:
            self.denoiser = Denoiser([check_count("a width", width) for width in widths])
        else:
            with torch.inference_mode(False):
                self.denoiser = copy.deepcopy(_shipped()) if pretrained is True else _load(pretrained)

    def save(self, file: str | PathLike[str] | IO[bytes]) -> None:
        """Write the weights as NumPy arrays, which `DeblurNet(file)` loads without pickle."""
        arrays: Any = {name: x.float().numpy(force=True) for name, x in self.denoiser.state_dict().items()}
        # NumPy would add its own suffix to a name.
        with open(file, "wb") if isinstance(file, str | PathLike) else nullcontext(file) as stream:
            np.savez(stream, format=_FORMAT, widths=self.denoiser.widths, **arrays)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        """Take the widths of the stored network, which another release or recipe may have chosen."""
        widths = Denoiser.widths_in(state_dict, f"{prefix}denoiser.")
        if widths and widths != self.denoiser.widths:
            like = self.denoiser.law
            with torch.random.fork_rng([]), torch.inference_mode(False):
                resized = Denoiser(widths).to(like).requires_grad_(like.requires_grad)
            self.denoiser = resized.train(self.training)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _run(self, stages: Stages, count: int) -> Tensor:
        return stages.run(self.denoiser, count, self.fused, self.ensemble)


@functools.cache
def _shipped() -> Denoiser:
    return _load(resources.files(__package__) / "weights.npz")


def _load(source: Any) -> Denoiser:
    try:
        with open(source, "rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = {name: stored[name] for name in stored.files}
        version = int(arrays.pop("format"))
        widths = arrays.pop("widths").tolist()
        if version <= _FORMAT:
            with torch.device("meta"), torch.inference_mode(False):
                network = Denoiser(widths)
                weights = {name: torch.from_numpy(x.astype(np.float32)) for name, x in arrays.items()}
                network.load_state_dict(weights, assign=True)
            return network
    except (ValueError, KeyError, RuntimeError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{source} does not hold the weights of a DeblurNet") from error
    raise ValueError(f"{source} has format {version}, which needs a later release of torchstls")

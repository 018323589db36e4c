"""What a calibration holds. It indexes, joins and collates as its batch does."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import IO, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils.data._utils.collate import default_collate_fn_map

from torchstls._tensors import Shape, broadcasts
from torchstls.calibration import storage
from torchstls.calibration.inputs import Batch, rows
from torchstls.noise import Clipped, NoiseModel
from torchstls.noise.sensor import Sensor
from torchstls.psf.support import common_size, resized
from torchstls.solvers.admm import TV_EXPONENT, tv_weight

Estimates = Choice = storage.Fields
"""The names under which release 0.2 pickled the parts of a calibration."""


class Selection(NamedTuple):
    """What was chosen for one sample. It is known to Python, so that a solve need not read the device."""

    prior: str
    """A key of `priors.PRIORS`, or "none" if the image is to stay as it is."""
    encoding: str
    psf_size: Shape
    """The frame that its PSF needs."""
    steps: int
    in_colour: bool
    """Its channels are the colours of one photograph."""
    is_correlated: bool
    has_gain: bool
    is_clipped: bool
    has_border: bool
    seeks_defects: bool
    """False if so many pixels are sharper than the PSF that the PSF must be wrong, and not the sensor."""
    is_blind: bool = False
    """Its PSF was found from its edges, and may hold for only a part of it."""


class Numbers(NamedTuple):
    """What was estimated, in the image's units.

    The first axis is the samples. A value for each channel has axes of length 1 for space.
    """

    psf: Tensor
    """For a grid, the one that is `equivalent` to it."""
    psf_grid: Tensor
    """(samples, rows, columns, *size), with no rows if one PSF serves the frame."""
    psf_noise: Tensor
    psf_shift: Tensor
    noise_sigma: Tensor
    noise_gain: Tensor
    noise_level: Tensor
    noise_spectrum: Tensor
    model_error: Tensor
    """The white noise that stands for what is still wrong with the PSF."""
    contrast: Tensor
    palette: Tensor
    white: Tensor
    saturation: Tensor
    """Where the data are clipped, or infinity."""
    fill_value: Tensor
    """The value that fills an empty border of the image, or NaN if there is none."""
    quantum: Tensor
    """The least step between values."""
    strength: Tensor
    """The factor on the noise level that makes the prior as strong as a `weight` that the user gave."""
    steps: Tensor
    """The iterations of Richardson–Lucy."""

    def noise(self, selection: Selection) -> Sensor:
        spectrum = self.noise_spectrum if selection.is_correlated else None
        return Sensor(self.noise_sigma, self.noise_gain, self.noise_level, spectrum, selection.in_colour)

    def weight(self) -> Tensor:
        """The weight of total variation, for each sample."""
        level = (torch.hypot(self.noise_sigma, self.model_error) / self.contrast).clamp(1e-6, 1e4)
        return (tv_weight(level) * self.contrast).flatten(1).mean(1) * self.strength**TV_EXPONENT

    def of(self, samples: Sequence[int]) -> "Numbers":
        if list(samples) == list(range(len(self.psf))):
            return self
        index = rows(samples, self.psf.device)
        return Numbers(*(x[index] for x in self))

    @staticmethod
    def cat(pieces: Sequence["Numbers"]) -> "Numbers":
        """Join them along the samples, with their PSFs padded to one size."""
        if len(pieces) == 1:
            return pieces[0]
        size = common_size([piece.psf.shape for piece in pieces], pieces[0].psf.ndim - 1)
        pieces = [x._replace(psf=resized(x.psf, size), psf_grid=resized(x.psf_grid, size)) for x in pieces]
        return Numbers(*map(torch.cat, zip(*pieces, strict=True)))


class Contents(NamedTuple):
    """The fields of a `Calibration`, for the package's own use. `Calibration(*contents)` builds it again."""

    numbers: Numbers
    selections: tuple[Selection, ...]
    shape: Shape
    psf_shape: Shape
    lead: Shape


@dataclass(frozen=True, eq=False)
class Calibration:
    """All that `Restorer.calibrate` found out about an image or a batch. Give it in place of the PSF.

    It comes only from `calibrate` or `load`. One that was made from a single image serves a batch of any
    size, with the same channels. It is a pytree, a `DataLoader` collates it, and `torch.load` opens it.

    >>> images, restorer = torch.rand(3, 1, 6, 6).kron(torch.ones(4, 4)), ts.Restorer()
    >>> found = restorer.calibrate(ts.ReflexiveBlur(ts.psf.disk(2.0))(images), ts.psf.disk(2.0))
    >>> len(Calibration.cat([found[1:], found[0]]).prior)
    3
    """

    _estimates: Numbers
    _choices: tuple[Selection, ...]
    _shape: Shape
    """The axes of the batch, and one more for the channels if each has its own PSF, or else of length 1."""
    _psf_shape: Shape
    """The shape of the PSF as it was given."""
    _lead: Shape
    """The image's axes before space."""

    @property
    def ndim(self) -> int:
        """The number of axes of space."""
        return self._estimates.psf.ndim - 1

    @property
    def batch_shape(self) -> Shape:
        return self._shape[:-1]

    @property
    def psf(self) -> Tensor:
        """The PSFs, in the given frame unless they outgrew it, and with the batch's axes if there are any.

        The two axes of a grid come first.
        """
        size = common_size([self._psf_shape, *(one.psf_size for one in self._choices)], self.ndim)
        lead = self._shape if self.batch_shape else self._psf_shape[: -self.ndim]
        taps = self._estimates.psf_grid.movedim(0, 2) if self.grid_shape else self._estimates.psf
        return resized(taps, size).reshape(*self.grid_shape, *lead, *size)

    @property
    def prior(self) -> tuple[str, ...]:
        """The prior's name for each image in turn, or for each channel that has its own PSF."""
        return tuple(one.prior.split()[-1] for one in self._choices)

    @property
    def encoding(self) -> tuple[str, ...]:
        """The encoding, "linear" or "srgb", in the order of `prior`."""
        return tuple(one.encoding for one in self._choices)

    @property
    def noise_model(self) -> NoiseModel:
        """The noise that was found, whose numbers broadcast against the image."""
        lead, selections = self._lead, self._choices

        def shaped(x: Tensor) -> Tensor:
            return x.reshape(*lead, *x.shape[2:]) if math.prod(lead) > 1 else x[0, 0].squeeze()

        together = selections[0]._replace(
            is_correlated=any(one.is_correlated for one in selections),
            in_colour=all(one.in_colour for one in selections),
        )
        has_gain = any(one.has_gain for one in selections)
        model = self._estimates.noise(together).map(shaped).plainest(self.ndim, has_gain)
        is_clipped = any(one.is_clipped for one in selections)
        return Clipped(model, shaped(self._estimates.saturation)) if is_clipped else model

    @property
    def noise(self) -> Tensor:
        """For each image: the deviation of its noise where it has detail."""
        sigma = self._estimates.noise_sigma.flatten(1)
        largest = sigma.amax(1, True)  # So that no square overflows.
        return self._per_image(largest[:, 0] * (sigma / largest).square().mean(1).sqrt())

    @property
    def psf_noise(self) -> Tensor:
        """For each image: the deviation of the noise on each tap of the given PSF, scaled to sum 1."""
        return self._per_image(self._estimates.psf_noise)

    @property
    def weight(self) -> Tensor:
        """For each image: the weight of total variation that suits it."""
        return self._per_image(self._estimates.weight())

    @property
    def shift(self) -> Tensor:
        """How many pixels `recenter` moved the PSF along each axis of space, which is the last axis here."""
        return self._estimates.psf_shift.view(*self._shape, -1).squeeze(-2)

    @property
    def grid_shape(self) -> Shape:
        """The rows and columns of a grid of PSFs, or () if one PSF serves the frame."""
        return tuple(n for n in self._estimates.psf_grid.shape[1:3] if n)

    def _per_image(self, x: Tensor) -> Tensor:
        return x.view(self._shape).mean(-1)

    def to(self, *args: Any, **kwargs: Any) -> "Calibration":
        """As `Tensor.to`. Whole numbers keep their type."""
        moved = (x.to(*args, **kwargs) if x.is_floating_point() else x for x in self._estimates)
        psf, *others = moved
        return replace(self, _estimates=Numbers(psf, *(x.to(psf.device) for x in others)))

    def __getitem__(self, index: Any) -> "Calibration":
        """The calibration of `images[index]`, for an index into the axes of the batch."""
        if not self.batch_shape:
            raise IndexError("this calibration is for one image, and serves any batch as it is")
        places = torch.arange(len(self._choices), device="cpu").view(self._shape)
        index = index if isinstance(index, tuple) else (index,)
        places = places[(*(x.cpu() if isinstance(x, Tensor) else x for x in index), ..., slice(None))]
        if not places.numel() or places.ndim < 1 or places.shape[-1] != self._shape[-1]:
            raise IndexError(f"{index} selects no whole image of a batch of shape {self.batch_shape}")
        return self._arranged(places.flatten().tolist(), tuple(places.shape), self._lead[-1])

    def _arranged(self, samples: list[int], shape: Shape, channels: int) -> "Calibration":
        psf_shape = (shape[-1], *self._psf_shape[-self.ndim :])
        choices = tuple(self._choices[k] for k in samples)
        return Calibration(self._estimates.of(samples), choices, shape, psf_shape, (*shape[:-1], channels))

    @staticmethod
    def cat(calibrations: Sequence["Calibration"]) -> "Calibration":
        """Join calibrations along the first axis of their batches. One image counts as a batch of one."""
        shapes = [(one.batch_shape or (1,)) + one._shape[-1:] for one in calibrations]
        return _joined(calibrations, shapes)

    def spread(self, batch: Batch) -> "Calibration":
        """With an entry for each sample of `batch`."""
        if self.ndim != len(batch.size):
            raise ValueError(f"the calibration is for ndim={self.ndim}, not {len(batch.size)}")
        shape = self._shape
        while len(shape) > 1 and shape[0] == 1:
            shape = shape[1:]
        if not broadcasts(shape, batch.shape) or self._estimates.contrast.shape[1] != batch.image.shape[1]:
            raise ValueError(
                f"the calibration is for the leading axes {self._lead}, which do not fit {batch.lead}; "
                "one from a single image serves any batch with the same channels"
            )
        samples = np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), batch.shape).flatten().tolist()
        selections = tuple(self._choices[k] for k in samples)
        return Calibration(self._estimates.of(samples), selections, batch.shape, self._psf_shape, batch.lead)

    def save(self, file: str | PathLike[str] | IO[bytes]) -> None:
        """Write NumPy arrays and JSON to a path, exactly as it is named, or to a binary file."""
        storage.write(file, self.__getstate__())

    @staticmethod
    def load(file: str | PathLike[str] | IO[bytes]) -> "Calibration":
        """Read what `save` wrote, with no pickle. Its tensors are on the CPU."""
        found = object.__new__(Calibration)
        with storage.errors_named(file):
            found.__setstate__(storage.read(file))
        return found

    def __getstate__(self) -> dict[str, Any]:
        selections = [one._asdict() for one in self._choices]
        return {
            "format": storage.FORMAT,
            "selections": selections,
            "shape": self._shape,
            "psf_shape": self._psf_shape,
            "lead": self._lead,
            **self._estimates._asdict(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = storage.migrated(state)
        selections = (Selection(**one | {"psf_size": tuple(one["psf_size"])}) for one in state["selections"])
        vars(self).update(
            _estimates=Numbers(*(state[name] for name in Numbers._fields)),
            _choices=tuple(selections),
            **{f"_{name}": tuple(state[name]) for name in ("shape", "psf_shape", "lead")},
        )


def _joined(calibrations: Sequence[Calibration], shapes: Sequence[Shape]) -> Calibration:
    """Join calibrations along the first axis of their `shapes`."""
    kinds = {
        (own[1:], one.ndim, one._estimates.contrast.shape[1], one._estimates.psf_grid.shape[1:3])
        for one, own in zip(calibrations, shapes, strict=True)
    }
    if len(kinds) != 1:
        raise ValueError("to be joined, one or more calibrations must have the same axes, channels and grid")
    first = calibrations[0]
    shape = (sum(own[0] for own in shapes), *shapes[0][1:])
    size = common_size([one._psf_shape for one in calibrations], first.ndim)
    lead = (*shape[:-1], shape[-1] * first._estimates.contrast.shape[1])
    selections = tuple(selection for one in calibrations for selection in one._choices)
    numbers = Numbers.cat([one._estimates for one in calibrations])
    return Calibration(numbers, selections, shape, (shape[-1], *size), lead)


def _collated(calibrations: Sequence[Calibration], *, collate_fn_map: Any = None) -> Calibration:
    """Stack them as a `DataLoader` stacks their images. If those lack a channel axis, the new one is it."""
    shapes = [(1, *one._shape[: len(one._lead)]) for one in calibrations]
    return _joined(calibrations, shapes)


def contents(found: Calibration) -> Contents:
    return Contents(found._estimates, found._choices, found._shape, found._psf_shape, found._lead)


def replaced(found: Calibration, **changes: Any) -> Calibration:
    """With other values for some fields of its `Contents`."""
    return Calibration(*contents(found)._replace(**changes))


def are_close(first: Calibration, second: Calibration) -> bool:
    """Whether they made the same choices, and their numbers differ by no more than rounding."""
    tensors, choices = _flattened(first.to("cpu"))
    other_tensors, other_choices = _flattened(second.to("cpu"))
    return choices == other_choices and all(
        a.shape == b.shape and torch.allclose(a.double(), b.double(), 1e-3, 1e-6, equal_nan=True)
        for a, b in zip(tensors, other_tensors, strict=True)
    )


def _flattened(found: Calibration) -> tuple[list[Tensor], tuple[Any, ...]]:
    numbers, *context = contents(found)
    return list(numbers), tuple(context)


default_collate_fn_map[Calibration] = _collated
torch.serialization.add_safe_globals([Calibration])
pytree.register_pytree_node(
    Calibration,
    _flattened,
    lambda tensors, context: Calibration(Numbers(*tensors), *context),
    serialized_type_name="torchstls.Calibration",
)

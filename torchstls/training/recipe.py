"""Train a `DeblurNet`: `python -m torchstls.training configs/network.toml`, also under `torchrun`.

Each batch depends only on the seed, the step and the rank, so an interruption does not change the result.
"""

import glob
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed

from torchstls._tensors import check_choice
from torchstls._warnings import warn
from torchstls.io.atomic import atomic_write, check_places
from torchstls.io.colour import white_level
from torchstls.io.config import check_keys, read_toml
from torchstls.io.reading import read_image
from torchstls.operators.blurs import PeriodicBlur, ZeroBlur
from torchstls.operators.reflexive import AntireflexiveBlur, ReflexiveBlur
from torchstls.solvers.deblur_net import WIDTHS, DeblurNet
from torchstls.training.camera import KINDS, random_kind
from torchstls.training.optimiser import Optimiser
from torchstls.training.scenes import choose
from torchstls.training.simulation import Sample, Simulation, checked
from torchstls.transforms.encoding import linear_to_srgb

_FORMAT = 1
_STAGES = {1: 0.14, 2: 0.12, 3: 0.52, 4: 0.08, 6: 0.05, 8: 0.09}
"""How often each number of stages is trained."""
_BLURS = {PeriodicBlur: 0.96, ReflexiveBlur: 0.02, AntireflexiveBlur: 0.008, ZeroBlur: 0.012}
"""The share of each boundary. Periodic is the quickest, and with a mask it simulates an unknown one."""
_FLOOR = 0.03
"""Added to each squared error, so that nearly blank crops do not dominate the mean of the logarithms."""
_WARM_UP = 60
_VALIDATION = ("white", "white", "white", "white", "photons", "smoothed", "jpeg", "srgb", "night")


@dataclass(frozen=True)
class Recipe:
    """The keys of a config file; `configs/network.toml` explains each.

    What is simulated, and how the weights are moved, may improve from one release to the next.
    """

    images: Sequence[str] = ()
    output: str = "runs/network.npz"
    start: str = ""
    widths: Sequence[int] = WIDTHS
    steps: int = 10000
    batch_size: int = 6
    crop: int = 64
    learning_rate: float = 0.01
    save_every: int = 250
    seed: int = 0
    format: int = _FORMAT
    _: KW_ONLY
    decay: float = 2 / 3
    precision: str = "float32"

    def __post_init__(self) -> None:
        for field in fields(self):
            key, value, usual = field.name, getattr(self, field.name), field.default
            kinds = {tuple: list | tuple, float: int | float, str: str | Path}.get(type(usual), type(usual))
            if not isinstance(value, kinds) or isinstance(value, bool):
                raise ValueError(f"{key} must be of the same kind as {usual!r}, not {value!r}")
            if isinstance(value, int | float) and not (value > 0 or (key, value) == ("seed", 0)):
                raise ValueError(f"{key} must be positive, not {value}")
        check_choice("precision", self.precision, ("float32", "bfloat16"))
        if self.decay > 1:
            raise ValueError(f"decay is a share of the steps, at most 1, not {self.decay}")
        if self.format > _FORMAT:
            raise ValueError(f"format {self.format} needs a later release of torchstls")
        if Path(self.output).suffix != ".npz":
            raise ValueError(f"output must end in .npz, unlike {self.output}")

    def rate(self, step: int) -> float:
        """The learning rate rises, holds, and falls to zero: fastest at first (Hägele et al., 2024)."""
        decayed = max(1 - (1 - step / self.steps) / self.decay, 0)
        return self.learning_rate * min((step + 1) / _WARM_UP, 1 - decayed**0.5)

    @staticmethod
    def read(path: Path) -> "Recipe":
        table = read_toml(path)
        check_keys(table, [field.name for field in fields(Recipe)], str(path))
        try:
            return Recipe(**table)
        except ValueError as cause:
            raise ValueError(f"{path}: {cause}") from None


def error(network: DeblurNet, sample: Sample, kind: str, stages: int = 3, blur: Any = PeriodicBlur) -> Tensor:
    """The mean over the batch of the squared error in dB, in units of the contrast, as a screen shows it."""
    sharp, data, psf, noise, mask, contrast, palette, judged = sample
    known = {"noise": noise, "mask": mask, "contrast": contrast, "palette": palette}
    x = network(data, blur(psf), stages=stages, **known).image
    if KINDS[kind].is_encoded:
        # Below black the error stays linear, since the curve's slope there would outweigh all else.
        x = linear_to_srgb(x.relu()) + x.clamp_max(0)
        sharp = linear_to_srgb(sharp)
    difference = torch.where(sharp > 1, x.clamp_max(1) - 1, x - sharp) / contrast.view(-1, 1, 1, 1)
    squares = (difference.square() * judged).mean((1, 2, 3)) / judged.float().mean((1, 2, 3))
    return 10 * (squares + _FLOOR).log10().mean()


def train(recipe: Recipe) -> DeblurNet:
    """Train, or go on from the checkpoint beside the output. One image in ten is held out for validation."""
    with _process_group() as (rank, device):
        return _train(recipe, rank, device)


def _train(recipe: Recipe, rank: int, device: torch.device) -> DeblurNet:
    from tqdm import tqdm

    output = Path(recipe.output)
    checkpoint = output.with_suffix(".pt")
    check_places([output, checkpoint])
    if output.exists() and not checkpoint.exists():
        raise ValueError(
            f"{output} exists, with no checkpoint to go on from; move it, or name another output"
        )
    images = _read(recipe.images, recipe.crop)
    held_out = Simulation(images[::10], recipe.crop)
    validation = [
        (_moved(held_out.draw((1, k), 12, kind), device), kind) for k, kind in enumerate(_VALIDATION)
    ]
    simulation = Simulation([x for k, x in enumerate(images) if k % 10] or images, recipe.crop)
    with torch.random.fork_rng([]):
        torch.manual_seed(recipe.seed)
        start: Any = {"": False, "shipped": True}.get(recipe.start, recipe.start)
        network = DeblurNet(start, widths=tuple(recipe.widths)).to(device)
    optimiser, curve = _resume(checkpoint, network) if checkpoint.exists() else (Optimiser(network), [])
    done = curve[-1][0] if curve else 0
    if done >= recipe.steps and rank == 0:
        warn(f"{checkpoint} has had {done} steps, so none is taken; raise steps, or name another output")
        if not output.exists():
            _save(checkpoint, output, network, optimiser, curve)

    progress = tqdm(
        range(done, recipe.steps), initial=done, total=recipe.steps, disable=rank > 0, mininterval=2
    )
    for step in progress:
        rng = np.random.default_rng((recipe.seed, step))
        stages = choose(rng, _STAGES)
        blur = choose(rng, _BLURS)
        kind = random_kind(rng)
        sample = simulation.draw((2, recipe.seed, step, rank), recipe.batch_size, kind, blur=blur)
        with torch.autocast(device.type, torch.bfloat16, enabled=recipe.precision == "bfloat16"):
            loss = error(network, _moved(sample, device), kind, stages, blur)
        network.zero_grad()
        loss.backward()
        optimiser.step(recipe.rate(step))
        if rank == 0 and ((step + 1) % recipe.save_every == 0 or step + 1 == recipe.steps):
            with torch.no_grad():
                curve.append((step + 1, [round(float(error(network, *one)), 3) for one in validation]))
            progress.write(f"step {step + 1}: validation error {np.mean(curve[-1][1]):.3f} dB {curve[-1][1]}")
            _save(checkpoint, output, network, optimiser, curve)
    return network


@contextmanager
def _process_group() -> Iterator[tuple[int, torch.device]]:
    """This process's rank and device, in the caller's group or else in one that torchrun asks for."""
    cuda = torch.cuda.is_available()
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0))) if cuda else torch.device("cpu")
    is_ours = distributed.is_torchelastic_launched() and not distributed.is_initialized()
    if is_ours:
        distributed.init_process_group("nccl" if cuda else "gloo", device_id=device if cuda else None)
    try:
        yield distributed.get_rank() if distributed.is_initialized() else 0, device
    finally:
        if is_ours:
            distributed.destroy_process_group()


def _moved(sample: Sample, device: torch.device) -> Sample:
    return Sample(*(part.to(device) for part in sample))  # type: ignore[arg-type]


def _read(patterns: Sequence[str], crop: int) -> list[Tensor]:
    if not patterns:
        raise ValueError('name the photographs to train on, as in images = ["photos/*.png"]')
    images = []
    for pattern in patterns:
        if not (paths := sorted(filter(os.path.isfile, glob.glob(pattern, recursive=True)))):
            raise ValueError(f"no file matches {pattern}; name a folder's images as in photos/*.png")
        for path in paths:
            picture = read_image(path)
            pixels = torch.from_numpy(picture.pixels.astype(np.float32)) / white_level(picture)
            images.append(checked(pixels.reshape(-1, *pixels.shape[-2:]), crop, path))
    return images


def _resume(path: Path, network: DeblurNet) -> tuple[Optimiser, list[Any]]:
    """Give the network the checkpoint's weights. Returns its optimiser, and its validation errors so far."""
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        if stored["format"] > _FORMAT:
            raise ValueError("it needs a later release")
        network.load_state_dict(stored["network"])
        optimiser = Optimiser(network)
        optimiser.load_state_dict(stored)
        return optimiser, stored["curve"]
    except Exception as cause:
        raise ValueError(
            f"{path} is not a checkpoint of this network; move it, or name another output"
        ) from cause


def _save(checkpoint: Path, output: Path, network: DeblurNet, optimiser: Optimiser, curve: list[Any]) -> None:
    state = {"network": network.state_dict(), **optimiser.state_dict()}
    with atomic_write(checkpoint, overwrite=True) as file:
        torch.save({"format": _FORMAT, "curve": curve, **state}, file)
    with atomic_write(output, overwrite=True) as file:
        network.save(file)

"""Train an unrolled deblurring solver: python examples/train.py configs/train.toml

It resumes from its checkpoint, and runs unchanged under `torchrun`. Each sample depends only on the seed and
its own number, so neither an interruption nor the number of processes changes the result beyond rounding.
"""

import argparse
import glob
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, Dataset
from torchvision.transforms import v2
from tqdm import tqdm

import torchstls as ts
from torchstls.integrations.torchvision import RandomBlur
from torchstls.io.config import check_keys, read_toml

Config = dict[str, dict[str, Any]]

DEFAULTS: Config = {
    "data": {"images": [], "crop": 64, "psf_size": 9, "psf_error": 0.05, "noise": 0.01},
    "solver": {"weight": 0.01, "iterations": 8},
    "training": {
        "steps": 300,
        "batch_size": 8,
        "learning_rate": 0.05,
        "seed": 0,
        "checkpoint": "runs/train.pt",
        "save_every": 50,
    },
}
_MAY_BE_ZERO = ("psf_error", "noise", "seed")


def read_config(path: Path) -> Config:
    given = read_toml(path)
    check_keys(given, DEFAULTS, str(path))
    for section, table in given.items():
        if not isinstance(table, dict):
            raise ValueError(f"{path}: {section} must be a table, headed [{section}]")
        check_keys(table, DEFAULTS[section], f"{path}, [{section}]")
        for key, value in table.items():
            default = DEFAULTS[section][key]
            if type(value) is not type(default) and (type(value), type(default)) != (int, float):
                raise ValueError(f"{path}: {key} must be of the same kind as {default!r}, not {value!r}")
            if isinstance(value, int | float) and not (value > 0 or (value == 0 and key in _MAY_BE_ZERO)):
                raise ValueError(f"{path}: {key} must be positive, not {value}")
    return {section: defaults | given.get(section, {}) for section, defaults in DEFAULTS.items()}


def read_images(patterns: list[str]) -> list[Tensor]:
    """Each channel of each image, as (1, h, w). Whole numbers are scaled so that white is 1."""
    if not patterns:
        import skimage.data

        names = ("camera.png", "astronaut.png", "coffee.png", "chelsea.png", "coins.png")
        patterns = [glob.escape(str(Path(skimage.data.__file__).with_name(name))) for name in names]
    channels: list[Tensor] = []
    for pattern in patterns:
        if not (paths := sorted(glob.glob(str(pattern), recursive=True))):
            raise ValueError(f"no image matches {pattern}")
        for path in paths:
            image = v2.functional.to_dtype(torch.tensor(ts.io.read_image(path).pixels), scale=True)
            channels += image.reshape(-1, 1, *image.shape[-2:]).unbind()
    return channels


class Patches(Dataset):
    """For any number: a blurred patch, a perturbed copy of its PSF, and the sharp patch."""

    def __init__(self, seed: int, images: list[str], crop: int, psf_size: int, **degradation: float) -> None:
        self.seed, self.images, self.crop = seed, read_images(images), v2.RandomCrop(crop)
        smallest = min(min(image.shape[-2:]) for image in self.images)
        if not psf_size <= crop <= smallest:
            raise ValueError(
                f"crop must be from psf_size, {psf_size}, to the shortest image side, {smallest}"
            )
        self.blur = RandomBlur(psf_size, blur=ts.ValidBlur, **degradation)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor, Tensor]:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(hash((self.seed, index)))
            sharp = self.crop(self.images[torch.randint(len(self.images), ())])
            return *self.blur(sharp), sharp


class Deblurrer(nn.Module):
    def __init__(self, weight: float, iterations: int) -> None:
        super().__init__()
        solver = ts.ADMM(weight, iterations=iterations, tol=0, learn_schedule=True)
        self.solver = ts.training.learn_positive(solver)

    def forward(self, blurred: Tensor, psf: Tensor) -> Tensor:
        return self.solver(blurred, ts.ValidBlur(psf)).image


def resume(path: Path, model: nn.Module, optimiser: torch.optim.Optimizer) -> list[float]:
    """Load the checkpoint if there is one. Returns the PSNR at each step so far."""
    if not path.exists():
        return []
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        model.load_state_dict(checkpoint["model"])
        # Only the moments resume, so that the config still sets the learning rate.
        optimiser.load_state_dict(optimiser.state_dict() | {"state": checkpoint["moments"]})
        return checkpoint["psnr"]
    except Exception as error:
        raise ValueError(
            f"{path} is not a checkpoint of this solver; move it, or name another file"
        ) from error


def save(path: Path, model: nn.Module, optimiser: torch.optim.Optimizer, history: list[float]) -> None:
    """An interruption leaves the last checkpoint whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + ".partial")
    torch.save(
        {"model": model.state_dict(), "moments": optimiser.state_dict()["state"], "psnr": history}, partial
    )
    partial.replace(path)


def train(config: Config, device: torch.device, rank: int, processes: int) -> None:
    settings = argparse.Namespace(**config["training"])
    size, path = settings.batch_size, Path(settings.checkpoint)
    if size % processes:
        raise ValueError(f"batch_size, {size}, must be a multiple of the number of processes, {processes}")
    model = Deblurrer(**config["solver"]).to(device)
    optimiser = torch.optim.Adam(model.parameters(), settings.learning_rate)
    history = resume(path, model, optimiser)
    shared = DistributedDataParallel(model) if processes > 1 else model

    batches = [
        range(step * size + rank, (step + 1) * size, processes)
        for step in range(len(history), settings.steps)
    ]
    loader = DataLoader(Patches(settings.seed, **config["data"]), batch_sampler=batches)
    progress = tqdm(loader, initial=len(history), total=settings.steps, unit="step", disable=rank > 0)
    for batch in progress:
        blurred, psf, sharp = (tensor.to(device) for tensor in batch)
        errors = (shared(blurred, psf) - sharp).square().mean((1, 2, 3))
        loss = 10 * (errors + 1e-10).log10().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()

        psnr = -loss.detach() / processes
        if processes > 1:
            distributed.all_reduce(psnr)
        history.append(psnr.item())
        progress.set_postfix_str(f"{torch.tensor(history[-50:]).mean():.2f} dB", refresh=False)
        if rank == 0 and (len(history) % settings.save_every == 0 or len(history) == settings.steps):
            save(path, model, optimiser, history)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Train an unrolled deblurring solver.")
    parser.add_argument("config", type=Path, help="a TOML file such as configs/train.toml")
    path = parser.parse_args(arguments).config
    rank, processes = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    device = torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.cuda.set_device(device)
    if processes > 1:
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        train(read_config(path), device, rank, processes)
    except (ValueError, OSError) as error:
        raise SystemExit(f"train: {error}") from None
    finally:
        if processes > 1:
            distributed.destroy_process_group()


if __name__ == "__main__":
    main()

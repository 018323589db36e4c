"""Mean PSNR of `restore` beside other libraries, for each kind of wrong PSF: `python -m benchmarks.quality`.

None of the photographs was used to train the learned prior. With `--data`, real camera shake is scored
too, from the folder's `levin/*.npz`, each with the arrays `blurred`, `sharp`, `measured` and `estimated`.
"""

import argparse
import functools
import itertools
import multiprocessing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import skimage
import torch
from scipy import ndimage
from skimage.registration import phase_cross_correlation

import torchstls as ts
from benchmarks.peers import PEERS
from benchmarks.scenes import photograph, random_psf, shake

SIZE, TAPS = 240, 21
NOISES = (0.001, 0.005, 0.01, 0.02, 0.05)
FACTORS = (0.75, 1.25, 0.85, 1.15)


class Case(NamedTuple):
    blurred: torch.Tensor
    given: torch.Tensor
    sharp: torch.Tensor
    registered: bool = True
    boundary: str = "unknown"


def photographs():
    """Three grey ones and one in colour."""
    for name, scale in (("camera", 0.5), ("coins", 1), ("page", 1), ("chelsea", 0.8)):
        image = photograph(name)
        image = skimage.transform.rescale(image, scale, order=3, channel_axis=0 if image.ndim == 3 else None)
        left = (image.shape[-1] - SIZE) // 2
        yield torch.tensor(image[..., :SIZE, left : left + SIZE].copy())


def psfs(kind, rng, factor):
    """The true PSF and the one that is given."""
    size, angle = rng.uniform(), rng.uniform(0, 180)
    if kind == "Gaussian, wrong width":
        return [ts.psf.gaussian((1.2 + 1.5 * size) * f, TAPS) for f in (1, factor)]
    if kind == "disk, wrong radius":
        return [ts.psf.disk((2.5 + 3.5 * size) * f, TAPS) for f in (1, factor)]
    if kind == "motion, wrong length":
        return [ts.psf.motion((7 + 8 * size) * f, angle, TAPS) for f in (1, factor)]
    if kind == "motion, wrong angle":
        return [ts.psf.motion(9 + 8 * size, angle + 50 * (f - 1), TAPS) for f in (1, factor)]
    if kind == "disk, taken for a Gaussian":
        return ts.psf.disk(2.5 + 3 * size, TAPS), ts.psf.gaussian((2.5 + 3 * size) / 2, TAPS)
    if kind == "shake, smeared":
        true = shake(rng, TAPS)
        return true, torch.tensor(ndimage.gaussian_filter(true.numpy(), 0.8))
    true = random_psf(rng, TAPS)
    return true, true + (kind == "any, noisy") * 0.004 * torch.tensor(rng.normal(size=true.shape)).float()


def simulated(kind, count):
    rng = np.random.default_rng(list(kind.encode()))
    scenes, noises = itertools.cycle(photographs()), itertools.cycle(NOISES)
    for k in range(count):
        sharp, (true, given) = next(scenes), psfs(kind, rng, FACTORS[(k + k // 4) % 4])
        blurred, rim = ts.ValidBlur(true)(sharp), TAPS // 2
        blurred += torch.tensor(rng.normal(0, next(noises), blurred.shape))
        yield Case(blurred, given, sharp[..., rim:-rim, rim:-rim])


def photographed(kind, folder):
    for seed, path in enumerate(sorted(folder.glob("levin/*.npz"))):
        arrays = {name: torch.tensor(array.copy()).float() for name, array in np.load(path).items()}
        given = arrays["estimated" if kind == "estimated" else "measured"]
        if kind == "noisy":
            given = given + torch.tensor(np.random.default_rng(seed).normal(0, 0.005, given.shape)).float()
        yield Case(arrays["blurred"], given, arrays["sharp"], registered=False)


def published(folder):
    """The twelve Gaussian and Moffat rows of Table 3.1 in Zhao, Wang, Zeng, Huang and Ng (2013)."""
    sharp = torch.tensor(skimage.io.imread(folder / "images/cameraman.png", as_gray=True) / 255).float()
    rng = np.random.default_rng(0)
    models = functools.partial(ts.psf.gaussian, 1.5), functools.partial(ts.psf.moffat, 3.0, 5.0)
    for model, psf_noise, size in itertools.product(models, (0.005, 0.0025), (19, 23, 27)):
        true = model(size)
        blurred = ts.PeriodicBlur(true)(sharp)
        blurred += torch.tensor(rng.normal(0, blurred.square().mean().sqrt() / 100, blurred.shape))
        given = true + torch.tensor(rng.normal(0, psf_noise, true.shape)).float()
        yield Case(blurred, given, sharp, boundary="periodic")


def psnr(image, case):
    """If the sharp photograph is out of register: inside a 20-pixel rim, at the best quarter-pixel shift."""
    image, sharp = np.asarray(image), case.sharp.numpy()
    if case.registered:
        return -10 * np.log10(np.mean((image - sharp) ** 2))

    def error(shift):
        return np.mean((ndimage.shift(image, shift, order=1) - sharp)[20:-20, 20:-20] ** 2)

    nearest = phase_cross_correlation(sharp, image, upsample_factor=4, normalization=None)[0]
    return -10 * np.log10(
        min(error(nearest + step) for step in itertools.product((-0.25, 0, 0.25), repeat=2))
    )


def scores(case, peers):
    """Each peer has the setting that is best for this very image."""
    restored = ts.restore(case.blurred, case.given, boundary=case.boundary).image
    yield from (psnr(image, case) for image in (case.blurred, restored))
    for method, settings in peers.values():
        images = (method(case.blurred, case.given, one, case.boundary == "periodic") for one in settings)
        yield max(psnr(image, case) for image in images)


KINDS = (
    "any, exact",
    "any, noisy",
    "Gaussian, wrong width",
    "disk, wrong radius",
    "motion, wrong length",
    "motion, wrong angle",
    "disk, taken for a Gaussian",
    "shake, smeared",
)


@torch.no_grad()
def row(kind, data, count, ours):
    torch.set_num_threads(1)
    if kind in KINDS:
        cases = simulated(kind, count)
    else:
        cases = photographed(kind.split()[-1], data) if kind.startswith("real") else published(data)
    means = np.mean([list(scores(case, {} if ours else PEERS)) for case in cases], 0)
    return " | ".join(["", kind, *(f"{mean:.2f}" for mean in means), ""]).strip()


def main(data, count, ours):
    real = [f"real shake, {kind}" for kind in ("measured", "noisy", "estimated")] + ["Zhao et al., noisy"]
    methods = ["blurred", "restore", *({} if ours else PEERS)]
    print("| PSF |", " | ".join(methods), "|\n|" + "---|" * (len(methods) + 1))
    with multiprocessing.get_context("spawn").Pool() as pool:
        for line in pool.imap(
            functools.partial(row, data=data, count=count, ours=ours), [*KINDS, *(real if data else [])]
        ):
            print(line, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder that holds levin/ and images/cameraman.png")
    parser.add_argument("--count", type=int, default=8, help="simulated cases of each kind")
    parser.add_argument("--ours", action="store_true", help="leave out the other libraries")
    main(**vars(parser.parse_args()))

"""Mean PSNR of `restore` on each kind of data, beside peers that are tuned on the truth: `python -m
benchmarks.kinds`.

The peers are given the true PSF, the unknown boundary and the background. Richardson-Lucy stops at its best
step, and total variation has its best weight of a grid. `restore` is told nothing but the PSF.
"""

import functools
import multiprocessing

import numpy as np
import skimage
import torch

import torchstls as ts
from benchmarks import fields, photographs
from benchmarks.scenes import photograph

PHOTOGRAPHS = ("plain", "jpeg", "processed", "night", "photons", "defects")
FIELDS = ("stars", "spectra", "volumes")


def scenes():
    """None of them trained the network."""
    for name in ("astronaut", "chelsea", "coffee", "rocket"):
        image = photograph(name)
        side = min(image.shape[1:])
        yield skimage.transform.resize(image[:, :side, :side], (3, 200, 200), order=3).astype(float)


def cases(kind):
    """The data, the PSF, the level of no light, and the score of an image."""
    if kind in FIELDS:
        return [(x.data, x.psf, x.sky, functools.partial(fields.score, x)) for x in fields.suite(kind)]
    shots, black = photographs.suite(kind, scenes()), 200 * (kind == "photons")
    return [(x.data, x.psf, black, functools.partial(photographs.psnr, x)) for x in shots]


def row(kind):
    torch.set_num_threads(1)
    return kind, np.mean([scores(*case) for case in cases(kind)], 0)


@torch.no_grad()
def scores(data, psf, sky, score):
    b, blur = torch.tensor(data), ts.ValidBlur(torch.tensor(psf), ndim=psf.ndim)
    inside = (..., *(slice(k // 2, -(k // 2)) for k in psf.shape))
    lucy, lift = [], max(-float(b.min()), 0.0)

    def note(solution):
        lucy.append(score((solution.image + sky)[inside].numpy()))

    ts.RichardsonLucy(80, accelerated=True, background=sky + lift, callback=note)(b + lift, blur)
    noise = float(b.diff(2).abs().median()) / 1.65
    weights = noise * np.geomspace(0.01, 1, 5)
    variation = [
        score(ts.ADMM(weight, iterations=30, tol=0)(b, blur).image[inside].numpy()) for weight in weights
    ]
    return score(data), score(ts.restore(data, psf, ndim=psf.ndim).image.numpy()), max(lucy), max(variation)


if __name__ == "__main__":
    print("| data | blurred | restore | Richardson-Lucy | total variation |\n|---|---|---|---|---|")
    with multiprocessing.get_context("spawn").Pool() as pool:
        for kind, means in pool.imap(row, PHOTOGRAPHS + FIELDS):
            print("|", " | ".join([kind, *(f"{mean:.1f}" for mean in means)]), "|", flush=True)

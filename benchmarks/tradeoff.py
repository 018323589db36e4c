"""Plot quality against time, for `restore` and its peers: `python -m benchmarks.tradeoff [--data FOLDER]`.

A peer's line joins those of its settings that no quicker one beats. With `--data`, a first panel shows the
real photographs in the folder's `levin/`.
"""

import argparse
import functools
import itertools
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter

import torchstls as ts
from benchmarks import peers
from benchmarks.quality import Case, photographed, psnr
from benchmarks.scenes import photograph, shake
from benchmarks.timing import best_times

EFFORTS = ("fast", "normal", "best")
PEERS = {name: peers.PEERS[name] for name in ("scikit-image Wiener", "scikit-image RL")}
PEERS["deepinv TV"] = peers.total_variation, list(itertools.product(peers.WEIGHTS[2:5], (3, 10, 30)))


def simulated():
    rng = np.random.default_rng(0)
    for name in ("astronaut", "chelsea", "coffee", "rocket"):
        sharp, psf = torch.tensor(photograph(name)), shake(rng, 21)
        blurred = ts.ValidBlur(psf)(sharp)
        noise = torch.tensor(rng.normal(0, 0.01, blurred.shape)).float()
        yield Case(blurred + noise, psf, sharp[:, 10:-10, 10:-10])


def point(method, cases):
    """The seconds for the first image, and the mean PSNR."""
    score = np.mean([psnr(method(case.blurred, case.given), case) for case in cases])
    return best_times([lambda: method(cases[0].blurred, cases[0].given)], rounds=3)[0], score


def frontier(points):
    points = sorted(points)
    return [(x, y) for k, (x, y) in enumerate(points) if all(y > other for _, other in points[:k])]


def ours(effort):
    return lambda blurred, psf: ts.restore(blurred, psf, effort=effort).image


def panel(axes, title, cases):
    efforts = [point(ours(effort), cases) for effort in EFFORTS]
    lines = {"restore": efforts}
    for name, (method, settings) in PEERS.items():
        lines[name] = frontier(point(functools.partial(method, setting=one), cases) for one in settings)
    for name, points in lines.items():
        axes.plot(*zip(*points, strict=True), "o-", label=name)
        print(
            f"{title}, {name}:", "; ".join(f"{score:.2f} dB in {seconds:.3f} s" for seconds, score in points)
        )
    for effort, place in zip(EFFORTS, efforts, strict=True):
        axes.annotate(effort, place, (0, -13), textcoords="offset points", ha="center", fontsize=9)
    axes.set(title=title, xscale="log", xlabel="seconds for one image", ylabel="mean PSNR, dB")
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.margins(0.08)
    axes.grid(alpha=0.3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("-o", "--output", default=Path(__file__).parents[1] / "docs/tradeoff.png")
    options = parser.parse_args()
    suites = {"Real shake, grey, 255²": list(photographed("measured", options.data))} if options.data else {}
    suites["Simulated shake, colour, about 500²"] = list(simulated())
    figure = Figure(figsize=(4.4 * len(suites), 3.6), layout="constrained")
    with torch.no_grad():
        for axes, suite in zip(
            figure.subplots(1, len(suites), squeeze=False)[0], suites.items(), strict=True
        ):
            panel(axes, *suite)
    figure.axes[0].legend(fontsize=9)
    figure.savefig(options.output, dpi=100)

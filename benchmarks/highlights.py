"""`DeblurNet` on random scenes that are clipped at white: `python -m benchmarks.highlights [first last]`."""

import sys

import numpy as np
import torch
from scipy import ndimage

import torchstls as ts
from benchmarks.scenes import photograph, random_psf

KINDS = ("night", "rough PSF", "tone curve", "blown sky", "branches", "paper", "glints")
SIDE, TAPS = 80, 13


def strokes(rng, count, length):
    lines = np.zeros((SIDE + TAPS - 1,) * 2, bool)
    for start in rng.uniform(0, len(lines) - 1, (count, 2)):
        path = np.linspace(start, start + rng.normal(0, length, 2), 200).round().astype(int) % len(lines)
        lines[tuple(path.T)] = True
    return ndimage.binary_dilation(lines) if rng.random() < 0.6 else lines


def draw(seed):
    """Linear light: the data, the PSF as it is given, the noise, and the sharp scene in the frame."""
    rng, kind, side = np.random.default_rng(seed), KINDS[seed % len(KINDS)], SIDE + TAPS - 1
    top, left = rng.integers(0, 200, 2)
    photo = photograph(rng.choice(["astronaut", "coffee", "chelsea"])).mean(0)
    scene = photo[top : top + side, left : left + side] ** 2.2
    if kind == "blown sky":
        is_sky = ndimage.gaussian_filter(rng.normal(size=scene.shape), 9) > 0
        scene = np.where(is_sky & ~strokes(rng, 3, 40), rng.uniform(1.2, 5), scene)
    elif kind == "branches":
        scene = np.where(strokes(rng, 7, 50), 0.03, rng.uniform(1.3, 4))
    elif kind == "paper":
        scene = np.where(strokes(rng, rng.integers(60, 200), 4), 0.05, rng.uniform(1, 1.3))
    else:
        scene = 0.5 * scene
        for i, j in rng.integers(8, side - 14, (rng.integers(1, 6), 2)):
            height, width = rng.integers(2, 7, 2)
            scene[i : i + height, j : j + width] = (
                rng.uniform(1.5, 4) if kind == "glints" else rng.uniform(4, 30)
            )
    psf, sharp = random_psf(rng, TAPS).float(), torch.tensor(scene).float()
    sigma = 10 ** rng.uniform(-2.7, -2)
    data = ts.ValidBlur(psf)(sharp) + sigma * torch.tensor(rng.normal(size=(SIDE, SIDE))).float()
    sharp = sharp[TAPS // 2 : -(TAPS // 2), TAPS // 2 : -(TAPS // 2)]
    if kind == "rough PSF":
        psf = psf * torch.tensor(np.exp(rng.normal(0, 0.2, psf.shape))).float()
    if kind == "tone curve":
        data, sharp = (1.05 * x.tanh() for x in (data, sharp))
    return data.clamp_max(1), psf / psf.sum(), sigma, sharp


def gain(network, data, psf, sigma, sharp):
    """In dB within the range from black to white, and the darkest pixel."""
    noise = ts.noise.Clipped(ts.noise.Gaussian(sigma), 1.0)
    image = network(data, ts.ValidBlur(psf), noise=noise).image
    image = image[TAPS // 2 : -(TAPS // 2), TAPS // 2 : -(TAPS // 2)]
    before, after = ((x.clamp(0, 1) - sharp.clamp(0, 1)).square().mean() for x in (data, image))
    return float(10 * (before / after).log10()), float(image.min())


if __name__ == "__main__":
    seeds, network = range(*map(int, sys.argv[1:] or (1400, 1456))), ts.DeblurNet(stages=2)
    with torch.no_grad():
        results = np.array([gain(network, *draw(seed)) for seed in seeds])
    print(f"{'':12}{'gain':>6}{'least':>7}{'darkest':>9}")
    for k, kind in enumerate(KINDS):
        gains, darkest = results[np.array(seeds) % len(KINDS) == k].T
        print(f"{kind:12}{gains.mean():6.2f}{gains.min():7.2f}{darkest.min():9.2f}")

"""Train the learned prior of `restore`: `python -m benchmarks.train_prior torchstls/restoration/prior.npz`.

It learns from synthetic scenes and from the photographs named here, none of which any benchmark uses.
"""

import argparse

import numpy as np
import skimage
import torch
from torch import nn

import torchstls as ts
from benchmarks.scenes import dead_leaves, photograph, random_psf, stars
from torchstls.restoration.network import TRAINED_NOISE, Refiner
from torchstls.restoration.weight import total_variation

# How often each is drawn, and the largest scale at which it is sharp.
PHOTOGRAPHS = {
    "astronaut": (5, 1.0),
    "stereo_motorcycle": (7, 1.0),
    "coffee": (3, 1.0),
    "rocket": (2, 0.9),
    "brick": (0.7, 1.0),
    "grass": (0.7, 1.0),
    "gravel": (0.7, 1.0),
    "moon": (0.4, 0.5),
    "hubble_deep_field": (0.7, 0.7),
    "immunohistochemistry": (0.7, 0.9),
    "retina": (0.5, 0.5),
    "text": (0.5, 1.0),
    "cell": (0.2, 0.4),
}
BATCH, SIZE, TAPS = 6, 64, 29


def scenes(rng):
    """Grey images at several scales, and the chance of drawing each."""
    found = [(dead_leaves(rng), 0.6) for _ in range(10)] + [(stars(rng), 0.2) for _ in range(4)]
    for name, (share, largest) in PHOTOGRAPHS.items():
        image = photograph(name)
        for scale in (1.0, 0.8, 0.62, 0.45):
            for _ in range(2):
                grey = np.tensordot(rng.dirichlet([1, 2, 1]), image, 1) if image.ndim == 3 else image
                found.append((skimage.transform.rescale(grey, scale * largest, order=3), share / 8))
    images, shares = zip(*found, strict=True)
    return [torch.tensor(image, dtype=torch.float32) for image in images], np.array(shares) / sum(shares)


def contrast_of(image):
    return ((image.diff(dim=0).square().mean() + image.diff(dim=1).square().mean()) / 2).sqrt()


def example(rng, images, shares):
    """A crop, its PSF, the PSF that we are told, the pixels not seen, the noise, and the contrast."""
    image = images[rng.choice(len(images), p=shares)]
    i, j = (rng.integers(n - SIZE + 1) for n in image.shape)
    crop = image[i : i + SIZE, j : j + SIZE].rot90(rng.integers(4))
    crop = (crop.T if rng.uniform() < 0.5 else crop) * (-1 if rng.uniform() < 0.25 else 1)
    contrast = contrast_of(image) ** 0.7 * (contrast_of(crop) + 1e-3) ** 0.3 * rng.lognormal(0, 0.25)
    psf = told = random_psf(rng, TAPS)
    if rng.uniform() < 0.35:  # No PSF is exact, even after it has been corrected.
        told = psf * (1 + rng.uniform(0, 0.15) * torch.randn_like(psf))
        told = told / told.sum()
    unseen = torch.zeros(SIZE, SIZE, dtype=torch.bool)
    if rng.uniform() < 0.3:  # Hiding the rows that wrap round makes the boundary unknown.
        reach = int(((psf.sum(1) > 1e-3) * (torch.arange(TAPS) - TAPS // 2).abs()).max())
        unseen[:reach] = unseen[SIZE - reach :] = True
    if rng.uniform() < 0.05:
        unseen |= torch.rand(SIZE, SIZE) < rng.uniform(0, 0.2)
    noise = torch.tensor(rng.lognormal(-1.9, 1.2)).clamp(*TRAINED_NOISE).float()
    return (crop - crop.mean()) / contrast, psf, told, unseen, noise.view(1, 1), contrast.view(1, 1)


def losses(network, rng, images, shares):
    """The squared errors of the network and of the start that it was given, in dB."""
    batch = zip(*(example(rng, images, shares) for _ in range(BATCH)), strict=True)
    sharp, psf, told, unseen, noise, contrast = (torch.stack(part)[:, None] for part in batch)
    blur = ts.PeriodicBlur(told)
    blurred = ts.PeriodicBlur(psf)(sharp)
    data = blurred + noise * torch.randn_like(sharp)
    misfit = (blur(sharp) - blurred).square().mean((-2, -1), keepdim=True)
    noise = (noise**2 + misfit / 4).sqrt() * (0.08 * torch.randn_like(noise)).exp()
    start = total_variation(noise, 12)(data, blur, mask=unseen).image
    spectrum = blur.plan(sharp, (SIZE, SIZE)).spectrum
    result = network(start, lambda x: (data - blur(x)) * ~unseen, spectrum, noise)

    def error(x):
        squares = (((x - sharp) * contrast).square() * ~unseen).sum((1, 2, 3)) / (~unseen).sum((1, 2, 3))
        return 10 * (squares + 0.004**2).log10().mean()

    return error(result), error(start)


def train(path, steps):
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    images, shares = scenes(rng)
    network = Refiner()
    with torch.no_grad():
        network.tail.weight.mul_(0.05)
    # Muon orthogonalises matrices, so it gets the filters flattened. They share their memory.
    filters = [layer.weight for layer in (network.head, *network.body)]
    matrices = [nn.Parameter(weight.data.flatten(1)) for weight in filters]
    rest = [p for p in network.parameters() if all(p is not weight for weight in filters)]
    optimisers = [
        torch.optim.Muon(matrices, lr=0.012, weight_decay=0.03),
        torch.optim.Adam([network.tail.weight], lr=3e-4),
        torch.optim.Adam([p for p in rest if p is not network.tail.weight], lr=3e-3),
    ]
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(optimiser, lambda k: min((k + 1) / 50, 1 - k / steps))
        for optimiser in optimisers
    ]
    gains = []
    for step in range(1, steps + 1):
        loss, start = losses(network, rng, images, shares)
        network.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 3.0, error_if_nonfinite=True)
        for matrix, weight in zip(matrices, filters, strict=True):
            matrix.grad = weight.grad.flatten(1)
        for part in (*optimisers, *schedules):
            part.step()
        gains.append(float(start - loss.detach()))
        if step % 200 == 0 or step == steps:
            print(f"step {step}: {np.mean(gains[-200:]):.3f} dB over total variation", flush=True)
            np.savez(path, **{name: value.numpy() for name, value in network.state_dict().items()})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--steps", type=int, default=10000)
    train(**vars(parser.parse_args()))

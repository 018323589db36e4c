"""What `views=True` gains over the mean of separate restorations: `python -m benchmarks.views`."""

import torch
from skimage import data
from torch import Tensor

import torchstls as ts

PHOTOGRAPHS = ("camera", "coins", "brick", "astronaut", "coffee", "chelsea")
NOISES = (0.005, 0.01, 0.02, 0.05)
LINES = torch.stack([ts.psf.motion(15.0, angle, 17) for angle in (0.0, 60.0, 120.0)])[:, None]


def scene(name: str) -> Tensor:
    return torch.atleast_3d(torch.from_numpy(getattr(data, name)())).movedim(-1, 0)[:, 60:268, 130:338] / 255


def psnr(image: Tensor, truth: Tensor) -> float:
    return -10 * (image - truth).square().mean().log10().item()


def main() -> None:
    random = torch.Generator().manual_seed(0)
    print("| noise | mean of three | views | gain | least gain |\n|---|---|---|---|---|")
    for noise in NOISES:
        scores = []
        for sharp in map(scene, PHOTOGRAPHS):
            views = ts.ValidBlur(LINES)(sharp[None])
            views += noise * torch.randn(views.shape, generator=random)
            images = ts.restore(views, LINES).image.mean(0), ts.restore(views, LINES, views=True).image
            scores.append([psnr(image, sharp[:, 8:-8, 8:-8]) for image in images])
        apart, together = torch.tensor(scores).T
        figures = apart.mean(), together.mean(), (together - apart).mean(), (together - apart).min()
        print(f"| {noise} | {' | '.join(f'{x:.1f}' for x in figures)} |")


if __name__ == "__main__":
    main()

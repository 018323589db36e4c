"""Sharp scenes of many kinds. Each is a function of a generator and a shape, with values up to about 1."""

import functools
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from benchmarks.scenes import photograph

_BUNDLED = ("camera", "astronaut", "chelsea", "coffee", "rocket", "stereo_motorcycle")
_SOFT = ("cell", "retina", "microaneurysms")
_FONTS = ("DejaVuSans", "DejaVuSerif", "DejaVuSans-Bold", "DejaVuSansMono", "STIXGeneral")


@functools.cache
def photographs(folder):
    """Those that scikit-image ships, and any in `folder`, as (channels, h, w)."""
    paths = sorted(Path(folder).iterdir()) if folder else []
    more = [
        np.moveaxis(np.asarray(Image.open(path).convert("RGB")), -1, 0) / np.float32(255) for path in paths
    ]
    return [x if x.ndim == 3 else x[None] for x in map(photograph, _BUNDLED)] + more


def _crop(rng, image, shape):
    """The more detailed of two random crops, mirrored where the image is too small."""
    image = image if image.ndim == 3 else image[None]
    lacking = [(0, max(k - n, 0)) for n, k in zip(image.shape[1:], shape, strict=True)]
    image = np.pad(image, [(0, 0), *lacking], "reflect")
    corners = rng.integers(np.subtract(image.shape[1:], shape) + 1, size=(2, 2))
    crop = max((image[:, i : i + shape[0], j : j + shape[1]] for i, j in corners), key=np.std)
    return (crop if rng.random() < 0.4 else crop.mean(0, keepdims=True)).astype(float)


def photo(rng, shape, folder=None):
    pool = photographs(folder)
    return _crop(rng, pool[rng.integers(len(pool))], shape)


def soft(rng, shape, folder=None):
    """A scene with little fine detail, which looks as if the PSF were wider."""
    if rng.random() < 0.5:
        return _crop(rng, photograph(rng.choice(_SOFT)), shape)
    return ndimage.gaussian_filter(photo(rng, shape, folder), (0, *[rng.uniform(0.6, 1.6)] * 2))


def _cloud(rng, shape, exponent):
    """A Gaussian field of deviation 1 whose amplitude falls with this power of the frequency."""
    waves = np.linalg.norm(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"), axis=0) + 1 / max(shape)
    cloud = np.fft.ifftn(np.fft.fftn(rng.normal(size=shape)) * waves**-exponent).real
    return (cloud - cloud.mean()) / cloud.std()


def texture(rng, shape):
    cloud = ndimage.gaussian_filter(_cloud(rng, shape, rng.uniform(0.4, 1.3)), rng.uniform(0.4, 1, 2))
    return (0.5 + rng.uniform(0.2, 0.45) * np.tanh(rng.uniform(0.5, 3) * cloud / cloud.std()))[None]


def _page(draw):
    """A scene from a function that draws with ink on paper, at three times the size."""

    @functools.wraps(draw)
    def scene(rng, shape):
        ink, paper = (int(rng.uniform(0, 80)), int(rng.uniform(170, 256)))[:: 1 if rng.random() < 0.8 else -1]
        page = Image.new("L", (3 * shape[1], 3 * shape[0]), paper)
        draw(rng, ImageDraw.Draw(page), page.size, ink)
        return np.asarray(page.reduce(3))[None] / 255

    return scene


@_page
def text(rng, pen, size, ink):
    height = int(rng.uniform(30, 90))
    font = ImageFont.truetype(
        Path(matplotlib.get_data_path(), "fonts/ttf", rng.choice(_FONTS) + ".ttf"), height
    )
    for top in range(0, size[1], int(height * rng.uniform(1.2, 1.8))):
        pen.text(
            (0, top), "".join(rng.choice(list("aabcdeeefghiklmnooprsstuwxyBMR25,      "), 60)), ink, font
        )


@_page
def code(rng, pen, size, ink):
    module, margin = int(rng.uniform(8, 26)), int(rng.uniform(0.05, 0.25) * min(size))
    height = size[1] - 2 * margin if rng.random() < 0.4 else module
    for left in range(margin, size[0] - margin, module):
        for top in range(margin, size[1] - margin, height):
            if rng.random() < 0.5:
                pen.rectangle((left, top, left + module - 1, top + height - 1), ink)


@_page
def chart(rng, pen, size, ink):
    for _ in range(rng.integers(8, 30)):
        points = rng.uniform(0, size, (rng.integers(2, 5), 2)).ravel().tolist()
        box = np.sort(np.reshape(points[:4], (2, 2)), 0).ravel().tolist()
        fill, width = int(rng.uniform(0, 255)) if rng.random() < 0.3 else None, int(rng.uniform(2, 10))
        kind = rng.integers(3)
        pen.line(points, ink, width) if kind == 0 else (pen.ellipse, pen.rectangle)[kind - 1](
            box, fill, ink, width
        )


def stars(rng, shape):
    """Fluxes with a power law, on a sky that may hold a nebula."""
    count = int(np.exp(rng.uniform(2.5, 6.3)))
    fine = np.zeros(2 * np.array(shape))
    np.add.at(
        fine, tuple(rng.integers(fine.shape, size=(count, 2)).T), (1 + rng.pareto(0.7, count)).clip(max=3e3)
    )
    points = ndimage.gaussian_filter(fine, 0.9).reshape(shape[0], 2, -1, 2).sum((1, 3))
    nebula = rng.choice([0, 0, 0.3, 1.5]) * _cloud(rng, shape, 2).clip(0) ** 2
    return (points + nebula + rng.uniform(0.1, 0.6))[None] / 100


def _blobs(rng, shape, count, radii):
    """Ellipsoids with a texture, and perhaps a bright rim."""
    scene, places = np.zeros(shape), np.moveaxis(np.indices(shape), 0, -1)
    grain = np.exp(rng.uniform(0, 0.5) * _cloud(rng, shape, len(shape) / 2 + 0.3))
    rim = rng.choice([0, 1.5])
    for centre in rng.uniform(0.1, 0.9, (count, len(shape))) * shape:
        distance = np.linalg.norm((places - centre) / (radii * rng.uniform(0.6, 1.4, len(shape))), axis=-1)
        scene = np.where(distance < 1, rng.uniform(0.3, 1) * grain * (1 + rim * (distance > 0.85)), scene)
    return scene


def _threads(rng, shape, count):
    scene = np.zeros(shape)
    for _ in range(count):
        heading = ndimage.gaussian_filter1d(rng.normal(size=(400, len(shape))), 30, axis=0) * shape
        path = rng.uniform(0, shape) + np.cumsum(0.4 * heading / np.linalg.norm(heading, axis=1)[:, None], 0)
        np.add.at(scene, tuple((path.astype(int) % shape).T), rng.uniform(0.3, 1))
    return scene


def cells(rng, shape):
    """Fluorescent cells or filaments, and some spots, on a dark background: in a plane or in a stack."""
    radii = np.array([4, 11, 11][-len(shape) :])
    scene = _blobs(rng, shape, rng.integers(3, 10), radii) if rng.random() < 0.6 else _threads(rng, shape, 12)
    scene[tuple(rng.integers(shape, size=(rng.choice([0, 30]), len(shape))).T)] += 6 * scene.max()
    scene = ndimage.gaussian_filter(scene, rng.uniform(0.4, 1.1))
    return (scene / scene.max() + rng.uniform(0.003, 0.05))[None]


def solid(rng, shape):
    """Levels that change in steps: a signal, or a stack of a material."""
    field = ndimage.gaussian_filter(rng.normal(size=shape), rng.uniform(6, 20) if len(shape) == 1 else 3)
    levels = np.digitize(field, np.quantile(field, np.sort(rng.uniform(0.1, 0.9, rng.integers(1, 5)))))
    return rng.permutation(np.linspace(0.1, 1, 5))[levels][None]


def lines(rng, shape):
    """A spectrum: emission or absorption lines of several widths on a curved continuum."""
    x, count = np.arange(shape[0]), int(shape[0] / rng.uniform(25, 120))
    profiles = np.exp(-(((x - rng.uniform(0, len(x), (count, 1))) / rng.uniform(1, 6, (count, 1))) ** 2) / 2)
    is_dark = rng.random() < 0.4
    shape = (
        np.exp(-rng.exponential(0.5, count) @ profiles)
        if is_dark
        else 1 + rng.lognormal(1.6, 1.3, count) @ profiles
    )
    scene = shape * (1 + 0.3 * np.sin(x / 700 + rng.uniform(0, 6)))
    return (scene / scene.max())[None]

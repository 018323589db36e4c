"""What a camera does to the light that reaches it: a tone curve, noise, and faults."""

import io

import numpy as np
from PIL import Image
from scipy import ndimage

TONES = {
    # From light to values, and back.
    "linear": (lambda x: x, lambda x: x),
    "srgb": (
        lambda x: np.where(x > 0.0031308, 1.055 * x.clip(0) ** (1 / 2.4) - 0.055, 12.92 * x),
        lambda x: np.where(x > 0.04045, ((x.clip(0) + 0.055) / 1.055) ** 2.4, x / 12.92),
    ),
    "gamma": (lambda x: np.sign(x) * abs(x) ** (1 / 2.2), lambda x: np.sign(x) * abs(x) ** 2.2),
    "camera": (  # With a knee below white, as a camera's own curve has.
        lambda x: (np.tanh(1.2 * x.clip(0)) / np.tanh(1.2)) ** (1 / 2),
        lambda x: np.arctanh(x.clip(0, 1) ** 2 * np.tanh(1.2)) / 1.2,
    ),
}


def _resampled(rng, white):
    shifts = [0, *rng.uniform(0.2, 0.5, white.ndim - 1)]
    return ndimage.shift(white, shifts, order=int(rng.choice([1, 3])), mode="grid-wrap")


def _jpeg(rng, values):
    pixels, file = np.moveaxis((255 * values).round().astype("u1"), 0, -1).squeeze(), io.BytesIO()
    Image.fromarray(pixels).save(file, "JPEG", quality=int(rng.uniform(50, 97)))
    return np.moveaxis(np.atleast_3d(np.asarray(Image.open(file))), -1, 0) / 255


def noisy(rng, y, kind, level):
    """`y` (channels, *space) with noise whose deviation is about `level` where y is typical."""
    white = rng.normal(0, level, y.shape)
    gain = level**2 / y.mean() * (30 if kind == "few photons" else 1)
    photons = rng.poisson(y.clip(0) / gain) * gain - y
    match kind:
        case "white":
            return y + white
        case "photons" | "few photons":
            return y + photons + rng.normal(0, gain * rng.uniform(0, 2), y.shape)
        case "smoothed":
            return y + 2 * ndimage.gaussian_filter(white, [0, *rng.uniform(0.4, 1.1, y.ndim - 1)])
        case "resampled":
            return y + _resampled(rng, photons if rng.random() < 0.5 else white)
    rounded = (255 * (y + white * rng.choice([0, 0.3]))).round().clip(0, 255) / 255
    return _jpeg(rng, rounded) if kind == "jpeg" else rounded


def faulty(rng, data, sharp, fault):
    """The data with a fault; the scene as it is then judged; and the pixels that are judged."""
    data, judged, span = data.copy(), np.ones(data.shape, bool), np.ptp(data)
    across = np.indices(data.shape)[-1] / data.shape[-1]
    down = np.indices(data.shape)[-2] / data.shape[-2]
    match fault:
        case "defects":
            data += (
                (rng.random(data.shape) < np.exp(rng.uniform(-9, -6)))
                * span
                * rng.uniform(0.3, 3, data.shape)
            )
            for _ in range(rng.integers(6) * (data.ndim == 3)):
                track = rng.uniform(10, np.subtract(data.shape[1:], 10)) + np.arange(7)[
                    :, None
                ] * rng.uniform(-1, 1, 2)
                data[:, *track.astype(int).T] += span * rng.uniform(0.5, 2)
            if data.ndim > 2 and rng.random() < 0.5:
                data[..., rng.integers(data.shape[-1])] *= rng.choice([0, 0.7])
        case "border":
            judged = (across > rng.uniform(0.03, 0.15) + rng.choice([0, 0.2]) * down) & (
                down < rng.uniform(0.85, 1)
            )
            data[~judged] = rng.choice([0, data.min() - span / 2, data.max(), data.mean()])
        case "bands":
            left, bottom = across < rng.uniform(0.03, 0.1), down > rng.uniform(0.9, 0.97)
            data *= 1 - rng.uniform(0.1, 0.5) * left - rng.uniform(0.1, 0.4) * bottom
            judged = ~left & ~bottom
        case "clipped high":
            white = np.quantile(data, rng.uniform(0.7, 0.995))
            data, sharp = data.clip(max=white), sharp.clip(max=white)
        case "clipped low":
            black = np.quantile(data, rng.uniform(0.05, 0.6))
            data, sharp = (data - black).clip(0), (sharp - black).clip(0)
        case "grey as RGB":
            data, sharp, judged = (x[[0, 0, 0]] for x in (data, sharp, judged))
    return data, sharp, judged

"""Restoration problems drawn at random, on which `restore`'s choices are fitted and checked.

A seed fixes a case: its scene, blur, tone curve, noise and fault, and what the user has of its PSF.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from benchmarks.draws import blurs, cameras, scenes

HARM = 0.3
"""A case is harmed if it loses more than so many dB."""
_PICTURES = {"photo": 8, "soft": 2, "texture": 2, "text": 2, "code": 2, "chart": 2}
"""Scenes that cameras take, and how often each is drawn."""
_MEASUREMENTS = {
    ("stars", 2): 2,
    ("cells", 2): 2,
    ("lines", 1): 2,
    ("solid", 1): 1,
    ("cells", 3): 0.7,
    ("solid", 3): 0.3,
}
_GIVEN = {"exact": 8, "noisy": 3, "resized": 4, "turned": 1, "other": 1, "estimated": 1}
_FAULTS = {
    "none": 14,
    "defects": 1,
    "border": 1,
    "bands": 1,
    "clipped high": 1,
    "clipped low": 1,
    "grey as RGB": 0.5,
}


@dataclass(frozen=True)
class Case:
    factors: dict[str, str]
    data: np.ndarray
    psf: np.ndarray
    true_psf: np.ndarray
    sharp: np.ndarray
    judged: np.ndarray
    noiseless: np.ndarray

    def psnr(self, image):
        """Pictures are judged as a screen shows them, and stars on a stretched scale."""
        image, sharp = np.asarray(image, float), self.sharp
        if self.factors["fault"] == "clipped high" or self.factors["scene"] in _PICTURES:
            image = image.clip(
                min(sharp.min(), 0), sharp.max() if self.factors["fault"] == "clipped high" else 1
            )
        if self.factors["scene"] == "stars":
            sky = np.median(sharp)
            noise = max(np.median(abs(np.diff(self.data))), 1e-5)
            image, sharp = (
                np.arcsinh(ndimage.gaussian_filter(x - sky, (0, 0.7, 0.7)) / (3 * noise)) / 10
                for x in (image, sharp)
            )
        return min(-10 * np.log10(np.mean((image - sharp)[self.judged] ** 2)), 55)

    def gain(self, image):
        return self.psnr(image) - self.psnr(self.data)


def _one_of(rng, shares):
    weights = np.array(list(shares.values()), float)
    return list(shares)[rng.choice(len(shares), p=weights / weights.sum())]


def factors_of(seed):
    rng = np.random.default_rng([1, seed])
    scene, ndim = _one_of(rng, {(name, 2): share for name, share in _PICTURES.items()} | _MEASUREMENTS)
    is_picture = scene in _PICTURES
    noises = ["white", "photons", "photons", "few photons", "smoothed", "resampled"]
    fault = _one_of(rng, _FAULTS)
    return {
        "scene": scene,
        "axes": str(ndim),
        "blur": str(rng.choice(blurs.SHAPES[ndim][1:4] if scene == "stars" else blurs.SHAPES[ndim])),
        "psf": _one_of(rng, _GIVEN),
        "tone": _one_of(rng, {"linear": 4, "srgb": 1, "gamma": 1}) if is_picture else "linear",
        "noise": str(rng.choice(noises + is_picture * ["white", "rounded", "rounded", "jpeg", "jpeg"])),
        "fault": fault if ndim == 2 or fault in ("defects", "clipped high") else "none",
    }


def draw(seed, folder=None):
    """The case of this seed. `folder` may hold more photographs."""
    rng, factors = np.random.default_rng([2, seed]), factors_of(seed)
    name, ndim = factors["scene"], int(factors["axes"])
    shape = {1: rng.integers(600, 2500, 1), 2: rng.integers(130, 260, 2), 3: (36, 72, 72)}[ndim]
    scene = getattr(scenes, name)(rng, tuple(shape), *[folder] * (name in ("photo", "soft")))
    family = blurs.family(rng, factors["blur"], ndim)
    psf, (encode, decode) = family(), cameras.TONES[factors["tone"]]
    y = encode(signal.fftconvolve(decode(scene), psf[None], "valid").clip(0))
    sharp = scene[:, *(slice(k // 2, -(k // 2)) for k in psf.shape)]
    if factors["fault"] == "grey as RGB":
        y, sharp = y[:1], sharp[:1]
    level = np.exp(rng.uniform(np.log(0.002), np.log(0.04))) * {"stars": 0.03}.get(
        name, y.max() ** (name not in _PICTURES)
    )
    data, sharp, judged = cameras.faulty(
        rng, cameras.noisy(rng, y, factors["noise"], level), sharp, factors["fault"]
    )
    given = blurs.as_given(rng, family, factors["psf"])
    return Case(factors, data.astype("f4"), given.astype("f4"), psf.astype("f4"), sharp, judged, y)

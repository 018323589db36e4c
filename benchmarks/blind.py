"""Fit the penalties by which a PSF is chosen for a photograph with none: `python -m benchmarks.blind`."""

import argparse
import pickle
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from scipy import ndimage, signal
from skimage.registration import phase_cross_correlation

import torchstls as ts
from benchmarks.draws import HARM, cameras, draw, factors_of, scenes
from torchstls.calibration.contest import Contest
from torchstls.calibration.penalties import PENALTIES
from torchstls.psf.support import lit_size, resized
from torchstls.transforms.encoding import Encoding

KINDS = ("found", "mild", "bell", "gaussian", "disk", "line")
TERMS = ("blind sparsity", "blind spectrum", "blind noise", "blind likeness")
HARM_WEIGHT, WORST = 2.5, -6.0
"""A loss counts for so many times a gain, down to the worst, and any harm for 1 dB besides."""
WRONG_LIGHT = 0.25
"""The share of its gain that a candidate loses in the wrong encoding."""


def cases(count, folder):
    """Pictures as they are drawn; but every eighth is left sharp, and two more have a long shake."""
    pictures = ("photo", "soft", "texture", "text", "code", "chart")
    seeds = (s for s in range(10**6) if factors_of(s)["scene"] in pictures)
    for k, seed in zip(range(count), (s for s in seeds if factors_of(s)["fault"] == "none"), strict=False):
        case, rng = draw(seed, folder), np.random.default_rng([3, seed])
        if k % 8 in (5, 7) or (k % 8 == 3 and case.factors["scene"] not in ("soft", "texture")):
            scene, psf = case.sharp, np.ones((1, 1))
            if k % 8 > 3:
                scene, psf = scenes.photo(rng, (320, 320), folder), long_shake(rng)
            encode, decode = cameras.TONES[case.factors["tone"]]
            y = encode(signal.fftconvolve(decode(scene), psf[None], "valid").clip(0))
            data = cameras.noisy(rng, y, case.factors["noise"], rng.uniform(0.002, 0.01)).astype("f4")
            sharp = resized(torch.tensor(scene), y.shape[1:]).numpy()
            case = replace(case, data=data, true_psf=psf, sharp=sharp, noiseless=y)
        yield case


def long_shake(rng):
    speed = ndimage.gaussian_filter1d(rng.normal(size=(400, 2)), rng.uniform(12, 40), axis=0)
    path = (speed + rng.normal(size=2) * speed.std() * rng.random()).cumsum(0)
    path = (path - path.mean(0)) / np.linalg.norm(path - path.mean(0), axis=1).max()
    down, across = np.exp(-((path.T[..., None] * rng.uniform(5, 22) - np.arange(-27, 28)) ** 2) / 1.3)
    return down.T @ across / (down.T @ across).sum()


def gain(case, psf, network):
    """In grey, of one stage of the network that is told the encoding and the noise."""
    if psf.max() == 1:
        return 0.0
    grey, sharp = torch.tensor(case.data).mean(0)[None, None], torch.tensor(case.sharp).mean(0)
    encoding = Encoding(torch.ones(()), case.factors["tone"] != "linear")
    sigma = np.linalg.norm([(case.data - case.noiseless).mean(0).std(), 0.05 * grey.diff().std(), 0.002])
    blur = ts.ValidBlur(resized(psf, lit_size(psf, 1e-3)))
    noise = ts.noise.Gaussian(float(sigma) * encoding.slope(grey))
    image = encoding.encoded(network(encoding.decoded(grey), blur, noise=noise, stages=1).image)
    before, after = (
        error(resized(x[0, 0], sharp.shape).clamp(0, 1).numpy(), sharp.numpy()) for x in (grey, image)
    )
    return float(10 * np.log10(before / after))


def error(image, sharp):
    """The mean square at the best shift, since a PSF that is found may lie anywhere."""
    shift = phase_cross_correlation(sharp, image, upsample_factor=4, normalization=None)[0].clip(-8, 8)
    moved = ndimage.shift(image, shift, order=1, mode="nearest")
    return min(np.mean((x - sharp)[12:-12, 12:-12] ** 2) for x in (image, moved)) + 1e-5


@torch.no_grad()
def record(case, network):
    """For each candidate: the fixed part of its score, what the penalties multiply, and its gain."""
    with mock.patch.object(Contest, "winner", autospec=True, side_effect=LookupError) as winner:
        try:
            ts.correct_psf(case.data)
        except LookupError:
            contest = winner.call_args.args[0]
        else:
            return None
    kinds = [[kind == name for name in KINDS] for kind in contest.kinds]
    features = torch.cat([torch.tensor(kinds), *(contest.terms[name] for name in TERMS)], 1)
    fixed = contest.held_out + PENALTIES["blind srgb"] * contest.terms["blind srgb"]
    distinct, index = contest.psfs.unique(dim=0, return_inverse=True)
    gains = torch.tensor([gain(case, psf, network) for psf in distinct])[index]
    is_wrong = contest.terms["blind srgb"][:, 0] != (case.factors["tone"] != "linear")
    return fixed[:, 0], features, gains - WRONG_LIGHT * is_wrong * gains.relu()


def fitted(fixed, features, gains):
    """The penalties under which a softened choice gains most, from a start by logistic regression."""
    weights = torch.zeros(features.shape[-1], requires_grad=True)
    optimiser = torch.optim.Adam([weights], 0.05)
    worth = gains.where(gains > 0, HARM_WEIGHT * gains.clamp_min(WORST) - 1.0 * (gains < -HARM))
    for step, softness in enumerate(np.geomspace(0.25, 0.12, 200)):
        odds = -(fixed + features @ weights) / softness
        merit = odds.log_softmax(1) * worth.softmax(1) if step < 120 else odds.softmax(1) * worth
        optimiser.zero_grad()
        (0.01 * weights.square().sum() - merit.sum(1).mean()).backward()
        optimiser.step()
    return weights.detach()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=108)
    parser.add_argument("--photos", help="a folder of more photographs")
    parser.add_argument("--cache", type=Path, default=Path("blind.pickle"), help="keeps the scored cases")
    options = parser.parse_args()
    if not options.cache.exists():
        network = ts.DeblurNet()
        records = [record(case, network) for case in cases(options.count, options.photos)]
        options.cache.write_bytes(pickle.dumps(records))
    records = [one for one in pickle.loads(options.cache.read_bytes()) if one]
    fixed, features, gains = map(torch.stack, zip(*records, strict=True))
    folds, got = torch.arange(len(gains)) % 5, torch.zeros(len(gains))
    for fold in range(5):
        weights = fitted(*(x[folds != fold] for x in (fixed, features, gains)))
        chosen = gains.gather(1, (fixed + features @ weights).argmin(1, keepdim=True))[:, 0]
        got = chosen.where(folds == fold, got)
    print(f"cross-validated: {got.mean():+.2f} dB, {(got < -HARM).sum()} of {len(got)} harmed")
    print(
        f"the search alone: {gains[:, 0].mean():+.2f} dB; the best candidate: {gains.amax(1).mean():+.2f} dB"
    )
    for name, weight in zip(KINDS + TERMS, fitted(fixed, features, gains), strict=True):
        print(f'"{name}": {weight:.2f},')

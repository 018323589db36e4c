"""Fit the penalties by which a PSF is chosen for a photograph with none: `python -m benchmarks.blind`."""

import argparse
import itertools
import pickle
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from scipy import ndimage
from skimage.registration import phase_cross_correlation
from torch.nn.utils.rnn import pad_sequence

import torchstls as ts
from benchmarks.draws import HARM, cameras, draw, factors_of, shakes
from torchstls.calibration.blind.contest import Contest
from torchstls.calibration.choose.penalties import BLIND
from torchstls.psf.geometry import thinned
from torchstls.psf.support import lit_size, resized
from torchstls.transforms.encoding import Encoding

NAMES = [name for name in BLIND if name != "sharp"]
HARM_WEIGHT, WORST = 2.5, -6.0
"""A loss counts for so many times a gain, down to the worst, and any harm for 1 dB besides."""
SHARPNESS, ANCHOR = 6.0, 0.3
"""Many tables do about equally well, so without the anchor the fit would wander among them."""


def case_of(seed, folder):
    """Of every eight, three have a long shake, one is left sharp, and one is clipped. Some are large."""
    if seed % 8 in (1, 4, 6) or seed % 16 == 3:
        side = 448 if seed % 8 == 6 or seed % 32 == 3 else 224
        return shakes.draw(seed, folder, side, is_shaken=seed % 8 != 3)
    pictures = ("photo", "texture", "text", "code", "chart", *["soft"] * (seed % 8 != 3))
    seeds = (s for s in itertools.count(50 * seed) if factors_of(s)["scene"] in pictures)
    fault = "clipped high" if seed % 8 == 7 else "none"
    case = draw(next(s for s in seeds if factors_of(s)["fault"] == fault), folder)
    if seed % 8 != 3:
        return case
    rng = np.random.default_rng([4, seed])
    data = cameras.noisy(rng, case.sharp, case.factors["noise"], rng.uniform(0.002, 0.01))
    return replace(case, data=data.astype("f4"), true_psf=np.ones((1, 1)), noiseless=case.sharp)


def gain(case, psf, is_srgb, network):
    """In grey, of one stage of the network that is told the noise."""
    if psf.max() == 1:
        return 0.0
    grey, sharp = torch.tensor(case.data).mean(0)[None, None], torch.tensor(case.sharp).mean(0)
    encoding = Encoding(torch.ones(()), is_srgb)
    sigma = np.linalg.norm([(case.data - case.noiseless).mean(0).std(), 0.05 * grey.diff().std(), 0.002])
    blur = ts.ValidBlur(resized(psf, lit_size(psf, 1e-3)))
    noise = ts.noise.Gaussian(float(sigma) * encoding.slope(grey))
    if case.factors["scene"] == "night" or case.factors["fault"] == "clipped high":
        noise = ts.noise.Clipped(noise, 0.95 * encoding.decoded(torch.tensor(case.data.max())))
    image = encoding.encoded(network(encoding.decoded(grey), blur, noise=noise, stages=1).image)
    top = float(sharp.max()) if case.factors["fault"] == "clipped high" else 1.0
    before, after = (
        error(resized(x[0, 0], sharp.shape).clamp(0, top).numpy(), sharp.numpy()) for x in (grey, image)
    )
    return float(10 * np.log10(before / after))


def error(image, sharp):
    """The mean square at the best shift, since a PSF that is found may lie anywhere."""
    shift = phase_cross_correlation(sharp, image, upsample_factor=4, normalization=None)[0].clip(-8, 8)
    moved = ndimage.shift(image, shift, order=1, mode="nearest")
    return min(np.mean((x - sharp)[12:-12, 12:-12] ** 2) for x in (image, moved)) + 1e-5


@torch.no_grad()
def record(case, network):
    """For each candidate: its held-out error and its terms, less those of no blur; and its gain."""
    with mock.patch.object(Contest, "winners", autospec=True, side_effect=LookupError) as winners:
        try:
            ts.correct_psf(case.data)
        except LookupError:
            contest = winners.call_args.args[0]
        else:
            return None
    kinds = {kind: torch.tensor([[kind == own] for own in contest.kinds]) for kind in BLIND}
    features = torch.cat([contest.held_out, *((kinds | contest.terms)[name] for name in NAMES)], 1)
    gains = [
        gain(case, (thinned(psf) if kind in ("found", "trail") else psf)[0], encoding == "srgb", network)
        for kind, psf, encoding in contest.candidates
    ]
    return features - features[0], torch.tensor(gains)


def stacked(records):
    """Features, gains, and whether each candidate is absent. Cases differ in how many they have."""
    features, gains = (pad_sequence(x, True, torch.inf) for x in zip(*records, strict=True))
    is_absent = features[..., 0].isinf()
    return features.nan_to_num(0, 0, 0), gains.nan_to_num(0, 0, 0), is_absent


def fitted(features, gains, is_absent):
    """The penalties near the present ones under which a softened choice gains most."""
    worth = gains.where(gains > 0, HARM_WEIGHT * gains.clamp_min(WORST) - 1.0 * (gains < -HARM))
    start = torch.tensor([1.0, *(BLIND[name] for name in NAMES)])
    weights = start.clone().requires_grad_()
    optimiser = torch.optim.LBFGS([weights], max_iter=100, line_search_fn="strong_wolfe")

    def regret():
        chances = (-SHARPNESS * features @ weights).masked_fill(is_absent, -1e4).softmax(1)
        loss = ANCHOR * (weights - start).square().sum() - (chances * worth).sum(1).mean()
        optimiser.zero_grad()
        loss.backward()
        return loss

    optimiser.step(regret)
    return (weights / weights[0]).detach()


def cross_validated(features, gains, is_absent):
    folds, got = torch.arange(len(gains)) // 8 % 4, torch.zeros(len(gains))
    for fold in range(4):
        weights = fitted(*(x[folds != fold] for x in (features, gains, is_absent)))
        best = (features @ weights).masked_fill(is_absent, torch.inf).argmin(1, keepdim=True)
        got = gains.gather(1, best)[:, 0].where(folds == fold, got)
    return got.clamp_min(WORST)


def report(features, gains, is_absent):
    got = cross_validated(features, gains, is_absent)
    print(f"cross-validated: {got.mean():+.2f} dB, {(got < -HARM).sum()} of {len(got)} harmed")
    print(f"the best candidate: {gains.amax(1).mean():+.2f} dB")
    for k, (name, weight) in enumerate(zip(NAMES, fitted(features, gains, is_absent)[1:], strict=True), 1):
        without = cross_validated(features.index_fill(2, torch.tensor(k), 0), gains, is_absent)
        print(f'"{name}": {weight:.2f},  # Worth {got.mean() - without.mean():.2f} dB.')


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=720)
    parser.add_argument("--photos", help="a folder of more photographs")
    parser.add_argument("--cache", type=Path, default=Path("blind.pickle"), help="keeps the scored cases")
    options = parser.parse_args()
    if not options.cache.exists():
        network = ts.DeblurNet()
        records = [record(case_of(seed, options.photos), network) for seed in range(options.count)]
        options.cache.write_bytes(pickle.dumps(records))
    report(*stacked([one for one in pickle.loads(options.cache.read_bytes()) if one]))

"""What each part of `restore` gains on the random cases that it is for: `python -m benchmarks.ablations`."""

import argparse
import functools
import itertools
import math
import warnings
from dataclasses import replace
from unittest import mock

import numpy as np

import torchstls as ts
from benchmarks.draws import draw, factors_of
from torchstls.calibration import outcome, priors
from torchstls.calibration.choose import taps
from torchstls.calibration.choose.penalties import PENALTIES
from torchstls.calibration.measure import gain, noise, statistics


def without(*names):
    return mock.patch.dict(PENALTIES, dict.fromkeys(names, 1e3))


PARTS = {
    # The values of the factors that a part is for; and an option or a patch that switches it off.
    "defects": (["defects"], {"defects": False}),
    "seams": (["bands"], {"defects": False}),
    "borders": (["border"], mock.patch.object(statistics, "_ABRUPT", math.inf)),
    "clipping": (["clipped high"], {"saturation": math.inf}),
    "the noise's gain": (["photons", "few photons"], mock.patch.object(gain, "_EVIDENCE", math.inf)),
    "correlated noise": (["smoothed", "resampled"], mock.patch.object(noise, "_CORRELATED", math.inf)),
    "a JPEG's step": (["jpeg"], mock.patch.object(noise, "jpeg_step", lambda x, unit: 0 * unit)),
    "sRGB": (["srgb", "gamma"], {"encoding": "linear"}),
    "priors for sources": (["stars", "lines"], without(*priors.SOURCES)),
    "other sizes": (["resized"], without("narrower", "wider")),
    "redrawing": (["resized", "turned"], without("redrawn")),
    "sharpening": (["estimated"], without("sharpened")),
    "single taps": (["noisy", "estimated"], mock.patch.object(taps, "corrected", lambda psf, *_: psf)),
    "the PSF's error as noise": (["other", "turned"], mock.patch.object(outcome, "_ERROR_AS_NOISE", 0.0)),
    "no blur": (["too wide"], without("no blur")),
    "the check": (["too wide"], mock.patch.object(priors.Prior, "is_checked", False)),
}


def gain_of(case, **options):
    with warnings.catch_warnings(action="ignore"):
        return case.gain(ts.restore(case.data, case.psf, ndim=case.psf.ndim, **options).image)


def main(first, count, photos):
    @functools.cache
    def drawn(seed, is_too_wide):
        case = draw(seed, photos)
        case = (
            replace(case, psf=ts.psf.resample(case.true_psf, 0.4, ndim=case.psf.ndim))
            if is_too_wide
            else case
        )
        return case, gain_of(case)

    print("| part | cases | mean, dB | largest, dB |\n|---|---|---|---|")
    for name, (values, switch) in PARTS.items():
        is_too_wide = values == ["too wide"]  # By 2.5 times, which no draw is.
        seeds = (
            k for k in itertools.count(first) if is_too_wide or set(values) & set(factors_of(k).values())
        )
        cases, gains = zip(*(drawn(k, is_too_wide) for k in itertools.islice(seeds, count)), strict=True)
        if isinstance(switch, dict):
            worth = np.subtract(gains, [gain_of(case, **switch) for case in cases])
        else:
            with switch:
                worth = np.subtract(gains, [gain_of(case) for case in cases])
        print(f"| {name} | {', '.join(values)} | {worth.mean():.2f} | {worth.max():.1f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=3000, help="the first seed")
    parser.add_argument("--count", type=int, default=25, help="the cases for each part")
    parser.add_argument("--photos", help="a folder of more photographs")
    main(**vars(parser.parse_args()))

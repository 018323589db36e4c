"""Fit the table of penalties on random cases, by a coordinate search: `python -m benchmarks.penalties`.

Each run of `restore` records its choices. A case is run again only if a new table would change one of them.
"""

import argparse
import warnings
from unittest import mock

import numpy as np
import torch

import torchstls as ts
from benchmarks.draws import HARM, draw
from torchstls.calibration.choose import score, select
from torchstls.calibration.choose.penalties import BLIND, PENALTIES

FIXED = ("linear", "given", "learned", *BLIND)
"""Each choice needs one penalty that is zero, and `benchmarks.blind` fits the last ones."""
STEPS = {
    "sparsity": 0.3,
    "sparsity of light": 0.3,
    "local overshoot": 0.02,
    "sources in srgb": 0.1,
    "spectrum": 0.15,
    "skewness": 0.008,
    "size of points": 0.15,
    "no blur": 0.15,
}
"""How far the search moves these. It moves the others by 0.04."""
LEAST_WORTH = 0.004
"""A move must gain so many dB on average, or it would fit single cases."""


class Runs:
    """What one case gains under the present table."""

    def __init__(self, case):
        self.case, self.known = case, []

    def gain(self):
        for choices, gain in self.known:
            if all(torch.equal(score.best_of(*arguments), index) for arguments, index in choices):
                return gain
        choices = []

        def recorded(*arguments):
            choices.append((arguments, score.best_of(*arguments)))
            return choices[-1][1]

        with mock.patch.object(select, "best_of", recorded), warnings.catch_warnings(action="ignore"):
            gain = self.case.gain(ts.restore(self.case.data, self.case.psf, ndim=self.case.psf.ndim).image)
        self.known.append((choices, gain))
        return gain


def worth(runs):
    """The mean gain, in which a loss counts twice, and any harm 1 dB besides."""
    gains = np.array([one.gain() for one in runs])
    return np.mean(gains + gains.clip(max=0) - (gains < -HARM))


def fit(runs, sweeps):
    best = worth(runs)
    for name in [name for name in PENALTIES if name not in FIXED] * sweeps:
        start, first = PENALTIES[name], best
        for step in (STEPS.get(name, 0.04), -STEPS.get(name, 0.04)):
            while PENALTIES[name] == start or step * (PENALTIES[name] - start) > 0:
                PENALTIES[name] += step
                if (found := worth(runs)) < best + LEAST_WORTH:
                    PENALTIES[name] = round(PENALTIES[name] - step, 6)
                    break
                best = found
        print(f"{name}: {start:.3g} to {PENALTIES[name]:.3g} gains {best - first:.3f} dB", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=700)
    parser.add_argument("--photos", help="a folder of more photographs")
    parser.add_argument("--sweeps", type=int, default=2)
    options = parser.parse_args()
    cases = [Runs(draw(seed, options.photos)) for seed in range(options.first, options.first + options.count)]
    fit(cases, options.sweeps)
    print(PENALTIES)

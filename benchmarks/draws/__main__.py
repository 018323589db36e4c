"""What `restore` gains on random cases, for each value of each factor: `python -m benchmarks.draws`."""

import argparse
import warnings
from collections import defaultdict

import numpy as np

import torchstls as ts
from benchmarks.draws import HARM, draw, factors_of


def restored(case, how):
    """From the PSF as the user has it, or `told` the true one and the encoding, or `blind`."""
    options = {"ndim": case.psf.ndim}
    if how == "told":
        encoding = "linear" if case.factors["tone"] == "linear" else "srgb"
        return ts.restore(case.data, case.true_psf, psf_noise=0, encoding=encoding, **options)
    return ts.restore(case.data, None if how == "blind" else case.psf, **options)


def summary(gains):
    harmed = sum(gain < -HARM for gain in gains)
    return f"{np.mean(gains):+6.2f} | {harmed} of {len(gains)} | {min(gains):+.2f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--photos", help="a folder of more photographs")
    parser.add_argument("--how", choices=("given", "told", "blind"), default="given")
    parser.add_argument("--only", nargs="+", default=[], help="values of factors, such as stars or jpeg")
    parser.add_argument("-v", "--verbose", action="store_true", help="print each case")
    options, groups = parser.parse_args(), defaultdict(list)
    for seed in range(options.first, options.first + options.count):
        if options.only and not set(options.only) & set(factors_of(seed).values()):
            continue
        case = draw(seed, options.photos)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = restored(case, options.how)
        gain = case.gain(result.image)
        for pair in [*case.factors.items(), ("all", "")]:
            groups[pair].append(gain)
        if options.verbose:
            words = ", ".join(case.factors.values())
            print(f"{seed:6} {words:72} {gain:+6.2f} {result.prior[0]}{' warned' * bool(caught)}", flush=True)
    print("| factor | value | gain, dB | harmed | least |\n|---|---|---|---|---|")
    for (factor, value), gains in sorted(groups.items()):
        print(f"| {factor} | {value} | {summary(gains)} |")

"""`restore` beside Deconwolf on a stack, with several settings of each: `python -m benchmarks.deconwolf`.

It needs Deconwolf's program `dw` on the PATH. That one's time includes reading and writing its files.
"""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
import torch

import torchstls as ts
from benchmarks import fields
from benchmarks.timing import best_times

OFFSET = 200
"""The camera's, which Deconwolf would take for light."""


def deconwolf(data, psf, *settings):
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (("stack.tif", data), ("psf.tif", psf)):
            tifffile.imwrite(Path(folder, name), values, photometric="minisblack")
        options = ["--float", "--threads", str(torch.get_num_threads()), "--out", "result.tif"]
        subprocess.run(
            ["dw", *options, *settings, "stack.tif", "psf.tif"], cwd=folder, check=True, capture_output=True
        )
        return tifffile.imread(Path(folder, "result.tif"))


def main(shape=(48, 240, 240), rounds=2):
    if shutil.which("dw") is None:
        print("Deconwolf is left out: its program dw is not on the PATH")
        return
    field = fields.stack(np.random.default_rng(0), 500, True, np.add(shape, (16, 24, 24)))
    field = field._replace(data=field.data - OFFSET, sharp=field.sharp - OFFSET)
    data, psf, images = field.data.clip(0), field.psf, {}
    methods = {"Deconwolf": partial(deconwolf, data, psf)}
    methods |= {f"{n} steps": partial(deconwolf, data, psf, "--iter", str(n)) for n in (25, 50, 100)}
    methods["restore"] = lambda: ts.restore(data, psf, ndim=3).image
    methods["fast"] = lambda: ts.restore(data, psf, ndim=3, effort="fast").image
    calls = {name: lambda name=name: images.update({name: methods[name]()}) for name in methods}
    times = best_times(list(calls.values()), rounds, budget=60)
    print(f"\n{'×'.join(map(str, shape)):14}{'s':>7}{'ratio':>8}{'PSNR, dB':>10}")
    print(f"{'the data':29}{fields.score(field, data):10.2f}")
    for name, seconds in zip(calls, times, strict=True):
        print(f"{name:14}{seconds:7.2f}{seconds / times[0]:8.2f}{fields.score(field, images[name]):10.2f}")


if __name__ == "__main__":
    main()

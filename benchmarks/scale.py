"""Peak memory and time of `torchstls restore` on a large 16-bit TIFF, and on one with a tenth of the pixels.

    python -m benchmarks.scale [--megapixels 38] [--colour] [--jpeg] [options of torchstls restore]

Each image is restored in a new process. The time leaves out Python's start and the import of torch, which
would flatter the ratio; the memory does not.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.ndimage
import tifffile
from PIL import Image
from skimage import data

SIGMA = 1.5
MOST_GIB, MOST_RATIO = 2.0, 13.0

# On Linux a child's ru_maxrss starts from its parent's, whereas VmHWM is its own.
_MEASURED = """
import json, re, resource, sys, time
import torchstls.cli.options, torchstls.io.tiff
start = time.perf_counter()
status = torchstls.cli.main(sys.argv[1:])
seconds = time.perf_counter() - start
if sys.platform == "linux":
    peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps([seconds, peak / 2**30]))
sys.exit(status)
"""


def save_photograph(path: Path, megapixels: float, colour: bool) -> tuple[int, int]:
    """A blurred photograph mirrored out to 3:2, with 0.5 % noise. Returns its height and width."""
    height = round(math.sqrt(megapixels * 1e6 / 1.5))
    width, random = round(1.5 * height), np.random.default_rng(0)
    sharp = data.astronaut() if colour else data.camera()[..., None]
    blurred = scipy.ndimage.gaussian_filter(sharp * np.float32(235) + 2500, (SIGMA, SIGMA, 0))
    growth = [(0, max(n - len(blurred), 0)) for n in (height, width, 0)]
    image = np.pad(blurred.astype(np.uint16), growth, "symmetric")[:height, :width]
    for row in image:
        row[:] = (row + random.normal(0, 328, row.shape)).clip(0, 65535)
    if path.suffix == ".jpg":
        Image.fromarray((image.squeeze() >> 8).astype(np.uint8)).save(path, quality=92)
    else:
        tifffile.imwrite(path, image.squeeze())
    return height, width


def measure(megapixels: float, colour: bool, suffix: str, options: list[str]) -> tuple[float, float]:
    """Seconds, and peak resident GiB."""
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "in" + suffix), Path(folder, "out" + suffix)
        height, width = save_photograph(source, megapixels, colour)
        command = ["restore", str(source), "--psf", f"gaussian:{SIGMA}", "-o", str(result), "-q", *options]
        seconds, gib = json.loads(subprocess.check_output([sys.executable, "-c", _MEASURED, *command]))
    print(
        f"{height:>5} × {width:<5} {height * width / 1e6:6.2f} MP {seconds:8.1f} s {gib:6.2f} GiB", flush=True
    )
    return seconds, gib


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    parser.add_argument("--megapixels", type=float, default=38.0, help="of the large image (default: 38)")
    parser.add_argument("--colour", action="store_true", help="RGB instead of grey")
    parser.add_argument("--jpeg", dest="suffix", action="store_const", const=".jpg", default=".tif")
    settings, options = parser.parse_known_args()
    short, _ = measure(settings.megapixels / 10, settings.colour, settings.suffix, options)
    long, peak = measure(settings.megapixels, settings.colour, settings.suffix, options)
    print(f"peak memory: {peak:.2f} GiB (target: under {MOST_GIB:g})")
    print(f"time at ten times the pixels: {long / short:.1f}× (target: at most {MOST_RATIO:g})")
    return int(peak >= MOST_GIB or long / short > MOST_RATIO)


if __name__ == "__main__":
    sys.exit(main())

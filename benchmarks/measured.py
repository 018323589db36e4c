"""`restore` on real measurements: `python -m benchmarks.measured --data FOLDER`.

FOLDER holds `measured/titan/` (from AIDA; Hom, Marchis and others, 2007) and `measured/bars3d/` (EPFL), with
their PSFs. The shaken photographs in `levin/` and `koehler/` are restored with none.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
import tifffile
import torch
from scipy import ndimage
from skimage.registration import phase_cross_correlation

import torchstls as ts
from benchmarks import quality
from torchstls.transforms.colour import luminance


def titan(folder):
    """There is no truth, but three frames of one PSF should give one picture."""
    image = ts.io.read_image(folder / "titanhe_153_IF_scaled.fits").pixels.astype("f4")
    frames = [ts.io.read_psf(path) for path in sorted(folder.glob("psf_*.fits"))]
    for psf_noise in (None, 0):
        results = [ts.restore(image, psf, psf_noise=psf_noise, recenter=True).image for psf in frames]
        gaps = [2 * (x - y).norm() / (x + y).norm() for x, y in itertools.combinations(results, 2)]
        print(f"Titan, psf_noise={psf_noise}: pairs of results differ by", *(f"{gap:.0%}" for gap in gaps))


def bars(folder):
    """Correlations with the truth: as they are, and after a move of half a slice, by which the PSF is off."""
    stack, psf, truth = (
        torch.tensor(tifffile.imread(folder / f"{n}.tif")) for n in ("data", "kernel", "actual")
    )
    blur, lucy = ts.PeriodicBlur(psf / psf.sum(), ndim=3), stack
    for _ in range(100):
        lucy = lucy * blur.adjoint(stack / blur(lucy).clamp_min(1e-3))
    ours = ts.restore(stack, psf, ndim=3, boundary="periodic", bounds=(0, None)).image
    return {
        name: [float(np.corrcoef(v.flatten(), truth.flatten())[0, 1]) for v in (x, x + x.roll(-1, 0))]
        for name, x in {"blurred": stack, "Richardson-Lucy": lucy, "restore": ours}.items()
    }


def levin(data):
    cases = list(quality.photographed("measured", data))
    return np.mean([quality.psnr(ts.restore(case.blurred).image, case) for case in cases])


def koehler(folder):
    """PSNRs before and after: in grey, 80 pixels inside the frame, at the best shift and brightness."""
    for path in sorted(folder.glob("scene?_shake*.png")):
        blurred, sharp = (ts.io.read_image(name).pixels for name in (path, folder / f"{path.stem[:6]}.jpg"))
        truth, pair = _grey(sharp), []
        for image in map(_grey, (blurred, ts.restore(blurred).image.numpy())):
            shift = phase_cross_correlation(truth, image, upsample_factor=8, normalization=None)[0]
            x, y = (z[80:-80, 80:-80].ravel() for z in (ndimage.shift(image, shift), truth))
            pair.append(-10 * np.log10(np.linalg.lstsq(x[:, None], y)[1][0] / len(y)))
        yield pair


def _grey(pixels):
    return luminance(torch.tensor(pixels.clip(0, 255) / 255), 2)[0].numpy()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    data = parser.parse_args().data
    measured = data / "measured"
    print(f"Levin et al., with no PSF: {levin(data):.2f} dB")
    print(
        "Köhler et al., with no PSF: {:.2f} to {:.2f} dB".format(*np.mean(list(koehler(data / "koehler")), 0))
    )
    for name, (plain, moved) in bars(measured / "bars3d").items():
        print(f"Bars, {name}: correlation {plain:.2f}, and {moved:.2f} in register")
    titan(measured / "titan")

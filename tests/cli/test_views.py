"""Several files, or the first axis of one, as views of one scene."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
from skimage import data as photographs

import torchstls as ts

QUICK = "--views --prior tv --psf-noise 0 --effort fast"
MODELS = "motion:7,0 motion:7,60 motion:7,120"
PSFS = np.stack([ts.psf.motion(7.0, angle, 9).numpy() for angle in (0.0, 60.0, 120.0)])
SCENE = photographs.camera()[100:190, 200:290].astype("f4")
BLURRED = np.stack([scipy.ndimage.convolve(SCENE, psf) for psf in PSFS])
BLURRED += np.random.default_rng(0).normal(0, 2, BLURRED.shape)
VIEWS = np.stack([BLURRED[0, 10:74, 10:74], BLURRED[1, 10:74, 13:77], BLURRED[2, 10:74, 10:74]])


@pytest.fixture
def files(run):
    Path("in").mkdir()
    for n, view in enumerate(VIEWS):
        np.save(f"in/{n}.npy", view)
    np.save("stack.npy", VIEWS)
    np.save("psfs.npy", PSFS)


@pytest.mark.parametrize("given", ["in", "in/0.npy in/1.npy in/2.npy", "stack.npy --axes TYX"])
@pytest.mark.parametrize("psf", [MODELS, "psfs.npy"])
def test_views_become_one_image(run, files, given, psf):
    done = run(f"restore {given} --psf {psf} {QUICK} -o a.npy")
    assert (done.complaints, "3 views" in done.out, "(y +0, x -3 to +0) px" in done.out) == ([], True, True)
    errors = (np.std(x - SCENE[10:74, 10:74]) for x in (np.load("a.npy").squeeze(), VIEWS[0]))
    assert next(errors) < 0.45 * next(errors)


def test_other_views_fill_a_masked_one(run, files):
    np.save("in/0.npy", np.where(np.arange(64) // 8 == 3, np.nan, VIEWS[0]))
    assert run(f"restore in --psf {MODELS} {QUICK} --mask nan -o a.npy").status == 0
    assert np.std(np.load("a.npy") - SCENE[10:74, 10:74]) < 0.5 * np.std(VIEWS[0] - SCENE[10:74, 10:74])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("in --psf disk:1 disk:2 -o a.npy", "3 views and 2 PSFs"),
        ("in/0.npy in/1.npy --psf psfs.npy -o a.npy", "2 views and 3 PSFs"),
        ("in/0.npy --psf disk:1 -o a.npy", "needs several inputs"),
        ("in/0.npy stack.npy --psf disk:1 -o a.npy", "stack.npy differs from"),
        ("in --psf disk:1 --calibration first -o a.npy", "takes no --calibration"),
        ("in/0.npy in/1.npy --psf disk:1 --overwrite -o in/1.npy", "would replace the input"),
    ],
)
def test_what_does_not_fit_is_refused(run, files, line, cause):
    done = run(f"restore {line} {QUICK}")
    assert (done.status > 0, "a.npy" in os.listdir()) == (True, False)
    assert cause in done.err

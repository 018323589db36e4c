"""Stars, spectra and stacks: a result that one can measure on."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchstls as ts
from benchmarks import fields
from torchstls.calibration.record import contents
from torchstls.solvers.richardson_lucy import layers

PSF = ts.psf.moffat(2.5, 3.0, 15).double().numpy()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(("offset", "bounds"), [(0, None), (-80, (0, None))], ids=["raw", "subtracted"])
def test_stars_keep_their_flux_and_have_no_rings(rng, offset, bounds):
    scene = np.zeros((86, 86))
    scene[19::24, 19::24] = flux = np.geomspace(8e3, 4e5, 9).reshape(3, 3)
    field = fields.observe(rng, scene, PSF, 80, offset=offset)
    result = ts.restore(field.data, field.psf, bounds=bounds)
    light = result.image.numpy() - field.sky
    assert (result.prior, result.mask.any()) == (("points",), False)
    np.testing.assert_allclose(81 * ndimage.uniform_filter(light, 9)[12::24, 12::24], flux, rtol=0.05)
    assert light.min() > -3 * 80**0.5


def test_ratios_between_channels_survive(rng):
    scene, ratios = np.zeros((2, 78, 78)), np.array([[0.3, 1], [2, 3.5]])
    scene[:, 23::32, 23::32] = 3e4 * np.stack([ratios, ratios**0]) / (1 + ratios)
    image = np.stack([fields.observe(rng, channel, PSF, 100).data for channel in scene])
    peaks = ts.restore(image, PSF).image.numpy()[:, 16::32, 16::32] - 100
    np.testing.assert_allclose(peaks[0] / peaks[1], ratios, rtol=0.2)


@pytest.mark.parametrize(("absorbed", "prior"), [(False, "emission"), (True, "absorption")])
def test_a_spectrum_beats_richardson_lucy_at_its_best_step(rng, absorbed, prior):
    field, scores = fields.spectrum(rng, 2e4 if absorbed else 300, absorbed), []
    peer = ts.RichardsonLucy(
        80, accelerated=True, callback=lambda s: scores.append(fields.score(field, s.image[22:-22]))
    )
    peer(torch.tensor(field.data), ts.ValidBlur(field.psf, ndim=1))
    result = ts.restore(field.data, field.psf, ndim=1)
    assert result.prior == (prior,)
    assert fields.score(field, result.image) > max(scores)


@pytest.mark.parametrize("guess", [0.75, 1.0, 1.3])
def test_the_width_of_a_stacks_psf_is_corrected_either_way(rng, guess):
    def bell(scale):
        return ts.psf.gaussian((1.2 * scale, 1.5 * scale, 1.5 * scale), (9, 13, 13)).double().numpy()

    beads = 3e4 * ndimage.gaussian_filter(1.0 * (rng.random((24, 44, 44)) < 1e-3), 0.6)
    found = ts.correct_psf(fields.observe(rng, beads, bell(1), 10).data, bell(guess), ndim=3)
    assert np.linalg.norm(found.numpy() - bell(1)) < 0.1 * np.linalg.norm(bell(1))


def test_a_finely_sampled_psf_is_binned(rng):
    field = fields.observe(rng, 1e4 * (rng.random((50, 50)) < 5e-3), ts.psf.gaussian(1.5, 11).numpy(), 50)
    result = ts.restore(field.data, ts.psf.gaussian(4.4, 33), psf_sampling=3)
    np.testing.assert_allclose(result.psf, field.psf, atol=0.03 * field.psf.max())


def test_stars_keep_their_light_under_an_antireflexive_boundary():
    psf, sky = ts.psf.motion(7.0, 30.0), torch.zeros(48, 48)
    sky[1::15, 1::15] = 1e4
    image = torch.poisson(50 + ts.ReflexiveBlur(psf)(sky))
    found = ts.restore(image, psf, boundary="antireflexive", prior="points", defects=False).image
    assert (found - 50).sum().item() == pytest.approx(sky.sum().item(), rel=0.1)


def test_pooling_the_smooth_layer_helps_stars_on_a_nebula(monkeypatch):
    field, scores = fields.stars(np.random.default_rng(5), 150, nebula=15, size=180), []
    for pooling in (layers._POOLING, 1.0):
        monkeypatch.setattr(layers, "_POOLING", pooling)
        scores.append(fields.score(field, ts.restore(*field[:2], psf_noise=0, prior="points").image))
    assert scores[0] > scores[1] + 1


def test_less_effort_stops_richardson_lucy_sooner(rng):
    field = fields.stack(rng, 2e4, shape=(30, 56, 56))
    found = (ts.Restorer(ndim=3, effort=e, psf_noise=0).calibrate(*field[:2]) for e in ("fast", "normal"))
    fast, normal = (contents(one).selections[0].steps for one in found)
    assert fast == 32 < normal

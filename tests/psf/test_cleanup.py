import warnings

import pytest
import torch

import torchstls as ts
from tests.restoration.scenes import hook


@pytest.mark.parametrize(
    "psf",
    [
        hook(),
        hook(9),
        hook(30),
        ts.psf.moffat(3.0, 1.5, 24),
        ts.psf.moffat(3.0, 1.5, 31).roll(2, 0)[2:],
        ts.psf.gaussian(4.0, 5),
        ts.psf.disk(6.0, 12),
        ts.psf.motion(9.0, 30.0),
        torch.ones(15, 15) / 225,
        torch.ones(1, 1),
    ],
)
def test_an_exact_psf_is_only_scaled(psf):
    cleaned = ts.psf.clean(7 * psf)
    torch.testing.assert_close(cleaned.psf, psf / psf.sum())
    assert cleaned.noise == cleaned.background == 0


@pytest.mark.parametrize("level", [-3.0, 0.0, 2.0, 500.0])
@pytest.mark.parametrize("size", [(201,), (65, 64), (21, 21, 21)])
def test_background_and_noise_are_measured(level, size):
    true = ts.psf.gaussian(1.5, size)
    cleaned = ts.psf.clean(level + 2e4 * true + 2 * torch.randn(size), ndim=len(size))
    assert cleaned.background == pytest.approx(level, abs=10 / true.numel() ** 0.5)
    assert cleaned.noise == pytest.approx(1e-4, rel=0.3)
    denoised = ts.psf.denoise(cleaned.psf, ndim=len(size))
    assert (denoised - true).norm() < (cleaned.psf - true).norm() / 2


def test_a_halo_below_the_noise_is_kept():
    true = (ts.psf.gaussian(1.5, 201) + ts.psf.gaussian(15.0, 201)) / 2
    noise = float(ts.psf.gaussian(15.0, 201).max()) / 2
    denoised = ts.psf.denoise(true + noise * torch.randn(201, 201))
    assert abs((denoised - true)[95:106, 95:106].sum()) < 0.07


def test_frames_are_aligned_with_the_first_and_averaged():
    true = hook(41)
    frames = torch.stack([true.roll((k, -2 * k), (0, 1)) * (1 + k / 10) + k for k in range(4)])
    cleaned = ts.psf.clean(frames + 0.002 * torch.randn_like(frames), frames=True)
    assert (cleaned.psf - true).std() < 0.0011


def test_leading_axes_are_independent_and_recentring_is_reported():
    true = ts.psf.gaussian(1.5, 33)
    raw = torch.stack([true.roll((5, -3), (0, 1)), 9 * true + 1]) + 1e-4 * torch.randn(2, 33, 33)
    cleaned = ts.psf.clean(raw, recenter=True)
    assert cleaned.shift.tolist() == [[-5, 3], [0, 0]]
    torch.testing.assert_close(cleaned.psf, true.expand(2, -1, -1), atol=2e-3, rtol=0)
    assert torch.equal(cleaned.psf[1], ts.psf.clean(raw[1]).psf)


def test_a_symmetry_is_used_only_if_the_psf_has_it():
    def error(true):
        return (ts.psf.denoise(true + 0.001 * torch.randn(21, 21), 0.001) - true).norm()

    round_one = ts.psf.gaussian(2.0, 21)
    assert error(round_one) < 0.7 * error(round_one.roll((1, 2), (0, 1)))
    assert error(ts.psf.gaussian((2.3, 1.7), 21, angle=20.0)) < 0.012
    assert error(hook(21)) < 0.012


def test_a_pulse_with_next_to_no_sum_is_refused():
    time = torch.linspace(-4, 4, 33)
    pulse = (1 - time**2) * torch.exp(-(time**2) / 2)
    for taps in (pulse, 1e6 * pulse, pulse + 0.002 * torch.randn(33)):
        with pytest.raises(ValueError, match=r"use a solver.*the sum is"):
            ts.psf.clean(taps, ndim=1)


@pytest.mark.parametrize(
    "dark", [torch.zeros, torch.randn, torch.rand, lambda *size: 100 + torch.randn(size).relu()]
)
def test_a_dark_channel_is_refused_by_name(dark):
    star = 300 * ts.psf.gaussian(1.5, 21) / ts.psf.gaussian(1.5, 21).max() + torch.randn(21, 21)
    with pytest.raises(ValueError, match="no light in channel 2"):
        ts.psf.clean(torch.stack([star, star / 100, dark(21, 21)]))


def test_only_unlike_frames_draw_a_warning():
    stars = torch.stack([ts.psf.gaussian(sigma, 25) for sigma in (1.5, 2.0, 1.2)])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ts.psf.clean(stars + 0.003 * torch.randn_like(stars), frames=True)
    with pytest.warns(UserWarning, match="views=True"):
        ts.psf.clean(torch.stack([ts.psf.motion(11.0, angle, 15) for angle in (0.0, 60.0)]), frames=True)

import numpy as np
import pytest
import torch
from scipy import special
from torch.testing import assert_close

import torchstls as ts


def binned_gaussian(sigma, n, offset=0.0):
    return torch.tensor(np.diff(special.ndtr((np.arange(n + 1) - n // 2 - 0.5 - offset) / sigma)))


@pytest.mark.parametrize("n", [60, 61])
@pytest.mark.parametrize("sampling", [0.3, 0.5, 0.9, 1, 1.37, 2, 3, 4])
def test_a_gaussian_is_the_one_integrated_over_the_new_pixels(n, sampling):
    found = ts.psf.resample(binned_gaussian(4.0, n, 0.7), sampling)
    expected = binned_gaussian(4.0 / sampling, len(found), 0.7 / sampling)
    assert_close(found, expected, atol=2e-3 * float(expected.max()), rtol=0)
    assert n / sampling <= len(found) < n / sampling + 2 + 1 / sampling


def test_an_odd_factor_sums_blocks_and_one_changes_nothing():
    psf = torch.rand(2, 15, 8)
    assert_close(ts.psf.resample(psf, (3, 1)), psf.view(2, 5, 3, 8).sum(2))
    assert torch.equal(ts.psf.resample(psf.numpy(), 1), psf)


@pytest.mark.parametrize("seed", range(10))
def test_the_sum_the_sign_and_each_member_of_a_batch_are_kept(seed, device):
    rng = np.random.default_rng(seed)
    ndim = seed % 3 + 1
    psf = torch.tensor(rng.normal(size=(2, *rng.integers(1, 9, ndim))), dtype=torch.float32).relu().to(device)
    sampling = np.exp(rng.uniform(-1.5, 2, ndim))
    found = ts.psf.resample(psf, sampling)
    assert_close(found.flatten(1).sum(1), psf.flatten(1).sum(1))
    assert found.min() >= 0
    assert_close(found[1], ts.psf.resample(psf[1], sampling))
    assert_close(ts.psf.resample(-psf, sampling), -found)


def test_gradients_reach_the_psf_and_no_value_is_read():
    psf = (1 + torch.rand(5, 6, dtype=torch.float64)).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: ts.psf.resample(x, (1.7, 0.6)), psf)
    assert ts.psf.resample(torch.empty(3, 81, 81, device="meta"), 4).shape == (3, 21, 21)
    assert ts.psf.resample(torch.ones(9, 9, 9), 3, ndim=3).shape == (3, 3, 3)


@pytest.mark.parametrize(
    ("sampling", "message"),
    [
        (0, "positive"),
        (float("nan"), "positive"),
        ((2, -1), "positive"),
        (1e-5, "limit"),
        ((2, 2, 2), "3 axes"),
    ],
)
def test_bad_sampling_is_refused(sampling, message):
    with pytest.raises(ValueError, match=message):
        ts.psf.resample(torch.ones(5, 5), sampling)

"""`restore` with a grid of PSFs."""

import io

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchstls as ts
from tests.restoration.scenes import photograph, psnr
from torchstls.integrations import dask
from torchstls.restoration import tiles

GRID = ts.psf.motion(torch.tensor([[3.0, 5.0, 7.0]]), torch.tensor([[0.0], [35.0], [70.0]]), 9)


def seen(scene):
    blurred = ts.VaryingBlur(GRID, "unknown")(scene)
    return blurred + 0.005 * torch.randn_like(blurred), scene[..., 4:-4, 4:-4]


@pytest.mark.parametrize(("prior", "name"), [("learned", "chelsea"), ("tv", "camera")])
def test_the_grid_beats_its_middle_psf(prior, name):
    blurred, sharp = seen(photograph(name, 80))
    result = ts.restore(blurred, GRID, psf_grid=True, prior=prior, effort="fast")
    single = ts.restore(blurred, GRID[1, 1], psf_noise=0, prior=prior, effort="fast")
    assert psnr(result.image, sharp) > max(psnr(single.image, sharp), psnr(blurred, sharp)) + 2
    assert_close(result.psf, GRID)


def test_tiles_and_dask_leave_no_seam_and_a_saved_calibration_keeps_the_grid(monkeypatch):
    blurred = seen(photograph(size=340)[130:178])[0]
    restorer, file = ts.Restorer(psf_grid=True, prior="tv", effort="fast"), io.BytesIO()
    restorer.calibrate(blurred, GRID).save(file)
    found = ts.Calibration.load(io.BytesIO(file.getvalue()))
    whole = ts.restore(blurred, found, effort="fast").image
    lazy = dask.restore(blurred.numpy(), GRID, psf_grid=True, prior="tv", effort="fast", tile=160).compute()
    monkeypatch.setitem(tiles.PIXELS, 2, 2**12)
    for image in (torch.from_numpy(lazy), ts.restore(blurred, found, effort="fast").image):
        assert psnr(image, whole) > 45


def test_gradients_reach_every_psf_of_the_grid():
    grid = GRID.clone().requires_grad_()
    ts.Restorer(psf_grid=True, effort="fast")(
        seen(photograph(size=40))[0], grid
    ).image.square().sum().backward()
    assert (grid.grad.abs().amax((2, 3)) > 0).all()


def test_a_grid_from_the_stars_follows_their_width():
    grid, sky = ts.psf.gaussian(torch.tensor([[1.0, 1.4, 1.8]]), 15), torch.zeros(96, 288)
    sky[16::32, 8::16] = 3e4 * (1 + torch.rand(3, 18))
    image = torch.poisson(50 + ts.VaryingBlur(grid)(sky))
    found = ts.psf.extract(image, 15, grid=(1, 3))
    assert ((found - grid).norm(dim=(2, 3)) < 0.1 * grid.norm(dim=(2, 3))).all()
    result = ts.restore(image, found, psf_grid=True)
    assert result.prior != ("learned",)
    assert (result.image[sky > 0] > 0.5 * sky[sky > 0]).all()


@pytest.mark.parametrize(
    ("psf", "options", "message"),
    [
        (GRID[0], {}, "rows, columns"),
        (None, {}, "none is given"),
        (GRID, {"ndim": 3}, "needs ndim=2"),
        (GRID * (torch.arange(3) > 0)[:, None, None], {}, "light"),
    ],
)
def test_errors_name_the_cause(psf, options, message):
    with pytest.raises(ValueError, match=message):
        ts.restore(np.random.default_rng(0).random((30, 30)), psf, psf_grid=True, **options)


def test_each_channel_may_have_its_grid_and_all_cells_are_recentred_alike():
    apart = torch.stack([ts.psf.gaussian(1.0, 17).roll(3 + k, 1) for k in (-1, 0, 1)])[None]
    grid = torch.stack([apart, apart.mT], 2)
    blurred = ts.VaryingBlur(grid)(photograph(size=40).expand(2, -1, -1)) + 0.005 * torch.randn(2, 40, 40)
    result = ts.restore(blurred, grid, psf_grid=True, recenter=True, effort="fast")
    assert result.shift.tolist() == [[0, -3], [-3, 0]]
    assert_close(result.psf[:, :, 0], apart.roll(-3, -1), atol=1e-5, rtol=0)

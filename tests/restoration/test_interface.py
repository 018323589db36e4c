"""What `restore` promises about shapes, types, scales and errors."""

import numpy as np
import pytest
import torch

import torchstls as ts
from tests.restoration.scenes import hook, observe, photograph, psnr
from torchstls.restoration import tiles


@pytest.fixture
def blurred():
    return observe(photograph(size=76), hook())[0]


@pytest.mark.parametrize(("scale", "offset"), [(65535, 0), (1e-12, 0), (1e15, 0), (1, -0.5), (200, 3000)])
@pytest.mark.parametrize("prior", ["learned", "tv"])
def test_the_picture_does_not_depend_on_scale_or_offset(blurred, scale, offset, prior):
    psf = hook() + 0.003 * torch.randn(13, 13)
    plain, moved = (
        ts.restore(blurred, psf, prior=prior),
        ts.restore(scale * blurred + offset, 40 * psf, prior=prior),
    )
    assert psnr((moved.image - offset) / scale, plain.image) > 70
    torch.testing.assert_close(moved.noise / scale, plain.noise, rtol=1e-2, atol=0)
    torch.testing.assert_close(moved.weight / scale, plain.weight, rtol=1e-2, atol=0)


@pytest.mark.parametrize("value", [0.0, 0.3, -4e4])
@pytest.mark.parametrize("boundary", ["unknown", "periodic", "reflexive"])
@pytest.mark.parametrize("shape", [(40, 50), (3, 40, 50), (1, 1), (2, 9)])
def test_a_constant_image_stays_constant(value, boundary, shape):
    image = torch.full(shape, value)
    result = ts.restore(image, hook() + 0.003 * torch.randn(13, 13), boundary=boundary)
    torch.testing.assert_close(result.image, image)


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (3, 2), (9, 9), (33, 47), (2, 5, 21)])
@pytest.mark.parametrize("size", [(1, 1), (1, 5), (2, 2), (8, 3), (41, 41)])
def test_any_sizes_give_a_finite_image(shape, size):
    result = ts.restore(torch.rand(shape), torch.rand(size) + 0.1)
    assert result.image.shape == shape
    assert result.image.abs().max() < 100


@pytest.mark.parametrize("prior", ["learned", "tv"])
def test_one_tap_and_a_tiny_weight_change_nothing(prior):
    image = photograph("chelsea", 40) * 65535
    assert (ts.restore(image, [[3]], weight=1e-6, prior=prior).image - image).abs().max() < 0.3


def test_only_bounds_clip():
    blurred, sharp = observe((photograph("page") > 0.5).float(), hook(), 0.02)
    free, bounded = (ts.restore(blurred, hook(), bounds=bounds).image for bounds in (None, (0, 1)))
    assert free.max() > 1 == bounded.max()
    assert free.min() < 0 == bounded.min()
    assert psnr(bounded, sharp) > psnr(free.clamp(0, 1), sharp)


def test_the_reported_weight_gives_the_same_picture_and_more_gives_a_smoother_one(blurred):
    result = ts.restore(blurred, hook())
    same, more = (ts.restore(blurred, hook(), weight=factor * result.weight).image for factor in (1, 30))
    assert psnr(same, result.image) > 80
    assert ts.TV()(more) < 0.9 * ts.TV()(same)


def test_no_result_depends_on_a_batch_mate(device):
    psfs = torch.stack([hook(), ts.psf.disk(2.0, 13), hook().T])[:, None]
    scene = photograph("chelsea", 60)
    images = torch.stack([observe(scene * (1 + k), psf[0], 0.01)[0] for k, psf in enumerate(psfs)]).to(device)
    batch = ts.restore(images, psfs)
    assert (batch.psf.shape, batch.noise.shape, batch.shift.shape) == ((3, 1, 13, 13), (3,), (3, 2))
    for k in range(3):
        alone = ts.restore(images[k], psfs[k, 0])
        torch.testing.assert_close((batch.image[k], batch.weight[k]), (alone.image, alone.weight))
    channels = ts.restore(images[:, 0], psfs[:, 0])
    assert (channels.psf.shape, channels.noise.shape) == ((3, 13, 13), ())
    torch.testing.assert_close(channels.image[1], ts.restore(images[1, 0], psfs[1, 0]).image)


def test_types(blurred):
    counts = (blurred * 50000 + 1000).round()
    expected = ts.restore(counts, hook()).image
    for image in (
        counts.int(),
        counts.numpy().astype(">u2"),
        counts.numpy()[::-1].copy()[::-1],
        counts.tolist(),
    ):
        assert psnr(ts.restore(image, hook().numpy()).image / 5e4, expected / 5e4) > 80
    assert ts.restore(counts.double(), hook()).image.dtype == torch.float64
    assert ts.restore(blurred.half(), hook()).image.dtype == torch.float32


def test_it_is_repeatable_in_any_mode_and_leaves_its_arguments_and_the_seed_alone(blurred):
    psf = hook() + 0.003 * torch.randn(13, 13)
    before = blurred.clone(), psf.clone(), torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"):
        first = ts.restore(blurred, psf)
    assert torch.equal(first.image, ts.restore(blurred.requires_grad_(), psf).image)
    assert all(map(torch.equal, before, (blurred, psf, torch.get_rng_state())))


@pytest.mark.parametrize("boundary", ["unknown", "periodic", "reflexive", "zero"])
@pytest.mark.parametrize("prior", ["learned", "tv"])
def test_tiles_leave_no_seam(boundary, prior, monkeypatch):
    psf = hook(11)
    blurred, _ = observe(photograph(size=400)[:203], psf, boundary=boundary)
    whole = ts.restore(blurred, psf, boundary=boundary, prior=prior)
    monkeypatch.setattr(tiles, "PIXELS", {2: 1})
    assert len(list(tiles.cover(blurred.shape, tiles.margin_for(psf.shape), False))) > 1
    tiled = ts.restore(blurred, psf, boundary=boundary, prior=prior)
    assert psnr(tiled.image, whole.image) > 60


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"image": torch.full((20, 20), torch.nan)}, "mask="),
        ({"image": torch.rand(20)}, "at least 2 axes"),
        ({"image": torch.rand(0, 20)}, "none empty"),
        ({"image": torch.rand(20, 20, 3)}, "channels must come before"),
        ({"image": "photo.png"}, "real numbers, not str"),
        ({"image": np.ones((20, 20), complex)}, "real numbers"),
        ({"psf": torch.zeros(5, 5)}, "no light"),
        ({"psf": -hook()}, "no light"),
        ({"psf": torch.tensor([[1.0, -1.0]]), "psf_noise": 0}, "no light"),
        ({"psf": torch.full((3, 3), torch.inf)}, "NaN or infinite taps"),
        ({"image": torch.rand(3, 20, 20), "psf": torch.rand(2, 5, 5)}, "do not broadcast"),
        ({"mask": torch.ones(20, 20)}, "hides every pixel"),
        ({"mask": torch.zeros(7, 20)}, "does not fit"),
        ({"noise": -1}, "noise must be zero or positive"),
        ({"psf_noise": float("nan")}, "psf_noise must be"),
        ({"weight": torch.ones(4)}, "one for each problem"),
        ({"boundary": "mirror"}, "boundary must be one of"),
        ({"bounds": (1, 0)}, "lower bound"),
        ({"ndim": 4}, "ndim must be one of"),
        ({"ndim": 1, "psf": [1, 1], "prior": "learned"}, "is for ndim=2"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ts.restore(**{"image": torch.rand(20, 20), "psf": hook(), **arguments})

"""The simulation and the recipe that train `DeblurNet`."""

import copy
import dataclasses
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch import distributed
from torch.testing import assert_close

import torchstls as ts
from tests.restoration.scenes import photograph
from torchstls.training import recipe, scenes
from torchstls.training.camera import KINDS


@pytest.mark.parametrize("kind", KINDS)
def test_a_simulated_noise_is_about_what_its_model_says(kind):
    sample = ts.training.Simulation([photograph("chelsea")], 32).draw(0, 4, kind)
    blurred = ts.PeriodicBlur(sample.psf)(sample.sharp)
    assert 0.01 < (2 * sample.noise.loss(blurred, sample.data)).median() < 2


def test_a_simulation_blurs_with_the_boundary_that_it_is_given():
    simulation = ts.training.Simulation([photograph("chelsea", 40)], 32)
    periodic, reflexive = (
        simulation.draw(0, 1, "white", blur=b) for b in (ts.PeriodicBlur, ts.ReflexiveBlur)
    )
    sharp, psf = periodic.sharp[0].numpy(), periodic.psf[0].numpy()
    expected = ndimage.convolve(sharp, psf, mode="reflect") - ndimage.convolve(sharp, psf, mode="wrap")
    assert_close((reflexive.data - periodic.data)[0].numpy(), expected)


@pytest.mark.parametrize("draw", scenes._SCENES)
def test_a_synthetic_scene_has_detail_and_depends_on_its_seed_alone(draw):
    scene = draw(np.random.default_rng(0), 64)
    assert scene.shape == (3, 64, 64)
    assert 0 <= scene.min() < scene.max() - 0.1 <= 0.9
    assert torch.equal(scene, draw(np.random.default_rng(0), 64))


def test_training_resumes_exactly_and_its_weights_load(tmp_path, monkeypatch):
    ts.io.write_image(tmp_path / "cat.png", (255 * photograph("chelsea", 40)).byte())
    config = f"images = ['{tmp_path}/*.png']\n"
    config += "widths = [8, 8]\nsteps = 2\nsave_every = 1\nbatch_size = 1\ncrop = 32\nprecision = 'bfloat16'"
    (tmp_path / "run.toml").write_text(config)
    monkeypatch.setattr(recipe, "_VALIDATION", ("white",))
    read = ts.training.Recipe.read(tmp_path / "run.toml")
    whole, broken = (dataclasses.replace(read, output=str(tmp_path / name)) for name in ("a.npz", "b.npz"))
    expected, save = ts.training.train(whole).state_dict(), recipe._save

    def interrupt(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(recipe, "_save", interrupt)
        with pytest.raises(KeyboardInterrupt):
            ts.training.train(broken)
    assert not torch.equal(ts.DeblurNet(broken.output).denoiser.tail.weight, expected["denoiser.tail.weight"])
    ts.training.train(broken)
    assert_close(ts.DeblurNet(broken.output).state_dict(), expected)


def test_a_copy_of_a_simulation_draws_the_same():
    simulation = ts.training.Simulation([photograph("chelsea", 40)], 32)
    assert_close(copy.deepcopy(simulation).draw(0, 1).data, simulation.draw(0, 1).data)


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(recipe, "_VALIDATION", ("white",))
    np.save("cat.npy", photograph("chelsea", 40))
    small = {"images": ["cat.npy"], "output": "a.npz", "widths": [4], "steps": 1, "batch_size": 1, "crop": 32}
    return lambda **changes: ts.training.train(ts.training.Recipe(**small | changes))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"output": "a.pt"}, "must end in .npz"),
        ({"output": "old.npz"}, "exists, with no checkpoint"),
        ({"images": "cat.npy"}, "images must be of the same kind"),
        ({"images": ["."]}, "no file matches"),
        ({"images": ["nan.npy"]}, "nan.npy has NaN"),
        ({"decay": 1.5}, "at most 1"),
        ({"precision": "half"}, "precision must be one of"),
        ({"crop": 64}, "cat.npy is .* at least 64"),
    ],
)
def test_a_bad_recipe_stops_before_anything_is_written(train, changes, cause):
    np.save("nan.npy", np.full((40, 40), np.nan))
    Path("old.npz").write_text("kept")
    with pytest.raises(ValueError, match=cause):
        train(**changes)
    assert (Path("old.npz").read_text(), list(Path().glob("*.pt"))) == ("kept", [])


def test_a_finished_run_says_so_and_gives_back_its_weights(train):
    expected = train().state_dict()
    Path("a.npz").unlink()
    with pytest.warns(UserWarning, match="none is taken"):
        train(seed=1)
    assert_close(ts.DeblurNet("a.npz").state_dict(), expected)


def test_a_run_goes_on_with_the_widths_of_its_checkpoint(train):
    before = train().denoiser.tail.weight
    after = train(steps=2, widths=[8, 8]).denoiser.tail.weight
    assert after.shape == before.shape
    assert not torch.equal(after, before)


def test_the_callers_process_group_outlives_training(train):
    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    try:
        train()
        assert distributed.is_initialized()
    finally:
        distributed.destroy_process_group()

"""`DeblurNet`, `VariationalEM`, and the recipe that trains the first."""

import dataclasses

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchstls as ts
from tests.gradients.differences import check_each
from tests.reference import rand
from tests.restoration.scenes import hook, observe, photograph, psnr
from torchstls.training import recipe


def by_tv(blurred, psf, sharp):
    k = len(psf) // 2
    solves = (
        ts.ADMM(w, iterations=30)(blurred, ts.ValidBlur(psf / psf.sum())).image for w in (3e-4, 1e-3, 3e-3)
    )
    return max(psnr(x[..., k:-k, k:-k], sharp) for x in solves)


@pytest.mark.parametrize(("noise", "gain"), [(0.005, 2.0), (0.0, -0.1)])
def test_em_mends_a_noisy_psf_and_leaves_an_exact_one(noise, gain):
    blurred, sharp = observe(photograph(), hook(19))
    given = hook(19) + noise * torch.randn(19, 19)
    solution = ts.VariationalEM()(blurred, ts.ValidBlur(given))
    assert by_tv(blurred, solution.psf, sharp) > by_tv(blurred, given, sharp) + gain
    assert psnr(solution.image[9:-9, 9:-9], sharp) > by_tv(blurred, solution.psf, sharp) - 0.5


@pytest.mark.parametrize("name", ["camera", "chelsea"])
def test_the_network_beats_tuned_total_variation_when_told_nothing(name):
    blurred, sharp = observe(photograph(name), hook(), 0.01)
    with torch.no_grad():
        image = ts.DeblurNet()(blurred, ts.ValidBlur(hook())).image
    assert psnr(image[..., 6:-6, 6:-6], sharp) > by_tv(blurred, hook(), sharp) + 0.5


SOLVERS = {
    "DeblurNet": lambda: ts.DeblurNet(stages=2).double(),
    "VariationalEM": lambda: ts.VariationalEM(3, psf_noise=0.01),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_gradients(name):
    solver, mask = SOLVERS[name](), rand(12, 13) < 0.1

    def solve(b, psf, sigma):
        solution = solver(b, ts.ZeroBlur(psf), noise=ts.noise.Gaussian(sigma), mask=mask)
        return [solution.image, solution.psf[None]]

    inputs = {
        "b": rand(1, 3, 12, 13),
        "psf": hook(9).double() + 0.01 * rand(9, 9),
        "sigma": 0.05 + rand(1) / 99,
    }
    check_each(solve, inputs, step=1e-8, tol=1e-3)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("channels", [2, 3])
def test_no_result_depends_on_a_batch_mate_or_on_the_datas_scale(name, channels):
    solver, b = SOLVERS[name](), rand(2, channels, 14, 15)
    psfs = torch.stack([hook(9), ts.psf.disk(2.0, 9)]).double()[:, None]
    together = solver(b, ts.PeriodicBlur(psfs))
    assert_close(
        together.image[1], solver(1e3 * b[1], ts.PeriodicBlur(psfs[1, 0])).image / 1e3, atol=1e-5, rtol=0
    )
    assert solver.to("meta")(b.to("meta"), ts.PeriodicBlur(psfs.to("meta"))).image.shape == b.shape


def test_a_file_of_other_weights_is_named(tmp_path):
    np.savez(tmp_path / "other.npz", x=1)
    with pytest.raises(ValueError, match="does not hold the weights"):
        ts.DeblurNet(tmp_path / "other.npz")


@pytest.mark.parametrize("kind", ["white", "photons", "smoothed", "demosaiced", "jpeg", "night"])
def test_a_simulated_noise_is_about_what_its_model_says(kind):
    sample = ts.training.Simulation([photograph("chelsea")], 32).draw(0, 4, kind)
    blurred = ts.PeriodicBlur(sample.psf)(sample.sharp)
    assert 0.01 < (2 * sample.noise.loss(blurred, sample.data)).median() < 2


def test_training_resumes_exactly_and_its_weights_load(tmp_path, monkeypatch):
    ts.io.write_image(tmp_path / "cat.png", (255 * photograph("chelsea", 40)).byte())
    config = f"images = ['{tmp_path}/*.png']\n"
    config += "widths = [8, 8]\nsteps = 2\nsave_every = 1\nbatch_size = 1\ncrop = 32"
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

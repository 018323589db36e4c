"""What release 0.2 stored still opens, and means the same. Never write these files again: users have their
like."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

import torchstls as ts
from torchstls.cli import main
from torchstls.solvers.deblur_net.stages import Stages

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_pickled_modules_and_their_weights(monkeypatch):
    # The stored image has release 0.2's rule for a mirrored margin, which could diverge.
    monkeypatch.setattr(Stages, "feasible", lambda self, x: self.plan.frame.extend(self.plan.frame.image(x)))
    b, cases = pickle.loads((FIXTURES / "modules-0.2.pkl").read_bytes())
    for solver, blur, noise, expected in cases:
        assert_close(solver(b, blur, noise=noise).image, expected, atol=1e-3, rtol=0)
    network, blur, noise, expected = cases[-1]
    restorer = ts.Restorer(prior=ts.DeblurNet(False, widths=network.denoiser.widths))
    restorer.load_state_dict(torch.load(FIXTURES / "restorer-0.2.pt", weights_only=True))
    for loaded in (restorer.network, ts.DeblurNet(FIXTURES / "network-1.npz")):
        assert_close(loaded(b, blur, noise=noise).image, expected, atol=1e-3, rtol=0)


def test_training_goes_on_from_its_checkpoint(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(np.random.default_rng(0).integers(256, size=(40, 40), dtype="u1")).save("photo.png")
    shutil.copy(FIXTURES / "network-1.pt", "network.pt")
    ts.training.train(ts.training.Recipe.read(FIXTURES / "network-1.toml"))
    assert [step for step, _ in torch.load("network.pt", weights_only=True)["curve"]] == [1, 2]
    assert "step 1:" not in capsys.readouterr().out


@pytest.mark.parametrize(("dtype", "status"), [("f4", 0), ("u2", 1)])
def test_the_command_lines_calibration_keeps_its_grid_and_its_type(tmp_path, dtype, status):
    path = FIXTURES / "grid-calibration-1.npz"
    assert_close(ts.Calibration.load(path).psf.squeeze(), ts.psf.gaussian(torch.tensor([1.0, 1.5]), 7))
    np.save(tmp_path / "a.npy", np.ones((20, 20), dtype))
    arguments = ["restore", tmp_path / "a.npy", "--calibration", path, "-o", tmp_path / "b.npy"]
    assert main(list(map(str, arguments))) == status

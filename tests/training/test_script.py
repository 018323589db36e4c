"""examples/train.py."""

import socket

import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

from examples import train
from tests.citizen.processes import ROOT, python


def configure(folder, name, steps=4, data="crop = 16\npsf_size = 5", iterations=2):
    path = folder / f"{name}.toml"
    path.write_text(
        f"[data]\n{data}\n[solver]\niterations = {iterations}\nweight = 0.1\n[training]\nsteps = {steps}\n"
        f"batch_size = 4\nsave_every = 2\ncheckpoint = '{path.with_suffix('.pt')}'\n"
    )
    return str(path)


@pytest.fixture(scope="module")
def straight(tmp_path_factory):
    """The checkpoint of one process that was never stopped."""
    folder = tmp_path_factory.mktemp("straight")
    train.main([configure(folder, "run")])
    return torch.load(folder / "run.pt", weights_only=True)


def test_the_shipped_config_shows_the_defaults():
    assert train.read_toml(ROOT / "configs" / "train.toml") == train.DEFAULTS


def test_training_improves_the_solver(straight):
    patches = train.Patches(1, [], 32, 5)
    blurred, psf, sharp = torch.utils.data.default_collate([patches[i] for i in range(4)])
    model = train.Deblurrer(0.1, 2)
    before = (model(blurred, psf) - sharp).norm()
    model.load_state_dict(straight["model"])
    assert (model(blurred, psf) - sharp).norm() < before


def test_an_interrupted_run_resumes_exactly(straight, tmp_path, capsys, monkeypatch):
    sample = train.Patches.__getitem__

    def until_interrupted(patches, index):
        if index >= 12:
            raise KeyboardInterrupt
        return sample(patches, index)

    with monkeypatch.context() as patch:
        patch.setattr(train.Patches, "__getitem__", until_interrupted)
        with pytest.raises(KeyboardInterrupt):
            train.main([configure(tmp_path, "run")])
    capsys.readouterr()
    train.main([configure(tmp_path, "run")])
    progress = capsys.readouterr().err
    assert ("0/4" in progress, "2/4" in progress, "4/4" in progress) == (False, True, True)
    assert_close(torch.load(tmp_path / "run.pt", weights_only=True), straight, rtol=0, atol=0)


def test_torchrun_resumes_and_ends_where_one_process_does(straight, tmp_path):
    train.main([configure(tmp_path, "run", steps=1)])
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    torchrun = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    with python(*torchrun, "examples/train.py", configure(tmp_path, "run")) as process:
        process.wait(300)
    assert_close(torch.load(tmp_path / "run.pt", weights_only=True), straight, rtol=1e-3, atol=1e-4)


def test_it_reads_the_users_images(tmp_path):
    pixels = np.random.default_rng(0).integers(256, size=(16, 20, 3), dtype=np.uint8)
    Image.fromarray(pixels).save(tmp_path / "photo.png")
    assert_close(
        torch.cat(train.read_images([str(tmp_path / "*.png")])), torch.tensor(pixels).movedim(-1, 0) / 255
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("crops = 3", "did you mean 'crop'"),
        ("crop = 16.5", "crop must be of the same kind as 64"),
        ("noise = -1", "noise must be positive"),
        ("crop = 5000", "shortest image side"),
        ("images = ['nowhere/*.png']", "no image matches"),
    ],
)
def test_a_bad_config_gets_one_line(tmp_path, data, message):
    with pytest.raises(SystemExit, match=message):
        train.main([configure(tmp_path, "run", data=data)])
    assert not (tmp_path / "run.pt").exists()


def test_another_solvers_checkpoint_is_left_alone(straight, tmp_path):
    torch.save(straight, tmp_path / "run.pt")
    with pytest.raises(SystemExit, match="not a checkpoint of this solver"):
        train.main([configure(tmp_path, "run", steps=6, iterations=3)])
    assert_close(torch.load(tmp_path / "run.pt", weights_only=True), straight)

import torch
from torch.testing import assert_close

from tests.citizen.model import gradients
from tests.citizen.processes import LOOPBACK, python
from tests.citizen.worker import build, work
from tests.reference import rand


def test_two_processes_give_the_gradients_of_one(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", LOOPBACK)
    b = rand(4, 1, 6, 6)
    torch.save(b, tmp_path / "data.pt")
    with python("-m", "tests.citizen.worker", tmp_path):
        work(0, tmp_path)
    expected = gradients(build(), b)
    assert all(gradient.any() for gradient in expected)
    for rank in range(2):
        assert_close(torch.load(tmp_path / f"gradients-{rank}.pt"), expected)

"""Fixtures for all tests, and the names that docstring examples take for granted."""

import gc
import os
from pathlib import Path

import pytest
import torch

import torchstls

DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(params=DEVICES)
def device(request):
    """Each device that this machine has."""
    return torch.device(request.param)


@pytest.fixture(scope="session")
def data():
    """The folder of third-party test data, which the project does not ship."""
    folder = Path(os.environ.get("TORCHSTLS_DATA", Path(__file__).parents[1] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set TORCHSTLS_DATA to a folder of test data")
    return folder


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    torch.manual_seed(0)
    doctest_namespace.update(torch=torch, ts=torchstls)


def pytest_collection_finish():
    gc.freeze()  # Or each full collection would walk through all of torch's objects again.

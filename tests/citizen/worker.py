"""One rank of `test_distributed`. As a program it is rank 1: python -m tests.citizen.worker FOLDER."""

import sys
from datetime import timedelta
from pathlib import Path

import torch
from torch import distributed
from torch.nn.parallel import DistributedDataParallel

from tests.citizen.model import Everything, gradients
from tests.citizen.table import Whole


def build(start=1.0):
    torch.manual_seed(0)
    return Whole().append(Everything(start)).double()


def work(rank, folder):
    store, patience = (folder / "store").as_uri(), timedelta(minutes=5)
    distributed.init_process_group("gloo", store, patience, world_size=2, rank=rank)
    try:
        model = DistributedDataParallel(build(1.0 + rank))  # Rank 0's state replaces the other's.
        b = torch.load(folder / "data.pt").chunk(2)[rank]
        gradients(model, b)  # A parameter that was left out would only fail the second step.
        torch.save(gradients(model, b), folder / f"gradients-{rank}.pt")
    finally:
        distributed.destroy_process_group()


if __name__ == "__main__":
    work(1, Path(sys.argv[1]))

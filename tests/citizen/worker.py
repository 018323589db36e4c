"""One process of `test_distributed`: python -m tests.citizen.worker RANK FOLDER."""

import sys
from pathlib import Path

import torch
from torch import distributed
from torch.nn.parallel import DistributedDataParallel

from tests.citizen.model import Everything, gradients

if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    distributed.init_process_group("gloo", init_method=(folder / "store").as_uri(), rank=rank, world_size=2)
    model = DistributedDataParallel(Everything(1.0 + rank).double())  # Rank 0's state replaces the other's.
    b = torch.load(folder / "data.pt").chunk(2)[rank]
    gradients(model, b)  # A parameter that was left out would only fail the second step.
    torch.save(gradients(model, b), folder / f"gradients-{rank}.pt")
    distributed.destroy_process_group()

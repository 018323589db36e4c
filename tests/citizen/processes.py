"""Running other Python processes that talk to each other on loopback only."""

import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

ROOT = Path(__file__).parents[2]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "OMP_NUM_THREADS": "1"}


def run_together(*commands):
    """Start Python with each list of arguments, and wait until all have succeeded."""
    environment = os.environ | LOOPBACK | {"CUDA_VISIBLE_DEVICES": ""}
    with ExitStack() as stack:
        processes = []
        for command in commands:
            arguments = [sys.executable, *map(str, command)]
            processes.append(stack.enter_context(subprocess.Popen(arguments, cwd=ROOT, env=environment)))
            stack.callback(processes[-1].terminate)
        assert [process.wait(300) for process in processes] == [0] * len(commands)

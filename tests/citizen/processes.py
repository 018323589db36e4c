"""Running another Python process, which talks to its peers on loopback only."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[2]
LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"


@contextmanager
def python(*arguments):
    """Run Python with these arguments beside the block, and then wait for it to succeed."""
    environment = os.environ | {
        "GLOO_SOCKET_IFNAME": LOOPBACK,
        "OMP_NUM_THREADS": "1",
        "CUDA_VISIBLE_DEVICES": "",
    }
    with subprocess.Popen([sys.executable, *map(str, arguments)], cwd=ROOT, env=environment) as process:
        try:
            yield process
            assert process.wait(300) == 0
        finally:
            process.terminate()

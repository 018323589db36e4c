"""Every speed ratio, on the CPU. `python -m benchmarks.speed --device cuda` is for a GPU."""

import subprocess
import sys

for command in (
    "restoring",
    "deconwolf",
    "speed",
    "speed --sizes 1024 --only dct",
    "structure",
    "training --fused",
):
    subprocess.run([sys.executable, "-m", *f"benchmarks.{command}".split()], check=True)

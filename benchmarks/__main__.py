"""Every speed ratio, on the CPU. `python -m benchmarks.speed --device cuda` is for a GPU."""

import subprocess
import sys

for name in ("speed", "structure", "training"):
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)

"""Run the papers' experiments, and print our figures beside the published ones."""

import argparse
import sys
from pathlib import Path

from benchmarks.papers import CONFIGS, PAPERS, read_experiments
from benchmarks.papers.bench import Figures


def main(arguments: list[str] | None = None) -> int:
    """The exit status is 1 if an experiment could not run for want of its image."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("configs", nargs="*", type=Path, metavar="CONFIG", help="by default, every paper's")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="where the configs' images are")
    options = parser.parse_args(arguments)
    paths = options.configs or [CONFIGS / f"{paper}.toml" for paper in PAPERS]
    try:
        papers = {path: read_experiments(path) for path in paths}
    except ValueError as error:
        parser.error(str(error))

    status = 0
    for path, experiments in papers.items():
        for name, experiment in experiments.items():
            print(f"\n{path.stem + ', ' + name:58}{'ours':>10}{'paper':>10}{'change':>9}", flush=True)
            try:
                print(table(experiment.run(options.data), experiment.published))
            except FileNotFoundError as error:
                print(f"  not run: {error}")
                status = 1
    return status


def table(ours: Figures, published: Figures) -> str:
    def beside(value: float, target: float | None) -> str:
        return "" if target is None else f"{target:10g}{value / target - 1:+z9.1%}"

    return "\n".join(f"  {name:56}{x:10.6g}{beside(x, published.get(name))}" for name, x in ours.items())


if __name__ == "__main__":
    sys.exit(main())

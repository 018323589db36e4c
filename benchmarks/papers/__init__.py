"""The papers' experiments, with our figures beside the published ones.

A file in `configs/` names its `paper`, which is a module here, and a `seed`. Each of its tables is one
experiment: the keyword arguments of the function of that name, and a table of `published` figures.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.papers import beck2008, beck2016, chen, kalsi, zhao2013
from benchmarks.papers.bench import Bench, Figures
from torchstls.io.config import check_keys, read_toml

CONFIGS = Path(__file__).parents[2] / "configs"
PAPERS: dict[str, list[Callable[..., Figures]]] = {
    "beck2008": [beck2008.example_1, beck2008.example_3, beck2008.example_4, beck2008.section_7_2],
    "beck2016": [beck2016.example_14, beck2016.example_15],
    "chen": [chen.table_4_1],
    "kalsi": [kalsi.table_7_1],
    "zhao2013": [zhao2013.table_3_1],
}


@dataclass(frozen=True)
class Experiment:
    function: Callable[..., Figures]
    settings: dict[str, Any]
    published: Figures
    seed: int

    def run(self, data: Path | None = None, **changes: Any) -> Figures:
        """Our figures, with images from the folder `data` and with any `changes` to the settings."""
        return self.function(Bench(data, self.seed), **self.settings | changes)


def read_experiments(path: Path) -> dict[str, Experiment]:
    tables = read_toml(path)
    paper, seed = tables.pop("paper", None), tables.pop("seed", 0)
    if paper not in list(PAPERS):
        raise ValueError(f"{path}: paper must be one of {', '.join(PAPERS)}, not {paper!r}")
    functions = {function.__name__: function for function in PAPERS[paper]}
    check_keys(tables, functions, str(path))
    experiments = {}
    for name, settings in tables.items():
        where, signature = f"{path}, [{name}]", inspect.getfullargspec(functions[name])
        keys, optional = signature.kwonlyargs, signature.kwonlydefaults or {}
        if not isinstance(settings, dict):
            raise ValueError(f"{path}: {name} must be a table of settings, written [{name}]")
        check_keys(settings, [*keys, "published"], where)
        if missing := [key for key in keys if key not in settings | optional]:
            raise ValueError(f"{where}: give {', '.join(missing)}")
        published = settings.pop("published", {})
        experiments[name] = Experiment(functions[name], settings, published, seed)
    return experiments

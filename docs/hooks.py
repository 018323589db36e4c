"""What the site takes from outside `docs/`: the README, the notebooks, the configs, and the docstrings."""

import ast
import re
from pathlib import Path

import griffe
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
MODULES = (
    "",
    "psf",
    "noise",
    "io",
    "training",
    *(f"integrations.{x}" for x in ("dask", "deepinv", "torchvision")),
)


class Examples(griffe.Extension):
    """Show each docstring's doctests as code."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", obj.docstring.value)


def public_names(module):
    """Each in full, from the module's `__all__`."""
    path = ROOT.joinpath("torchstls", *module.split("."))
    source = (path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_text(encoding="utf-8")
    names = ast.literal_eval(re.search(r"__all__ = (\[.*?\])", source, re.DOTALL)[1])
    return [
        f"torchstls.{module}.{name}".replace("..", ".")
        for name in sorted(names, key=str.lower)
        if name not in MODULES
    ]


def outside(pattern):
    return [path.relative_to(ROOT).as_posix() for path in sorted(ROOT.glob(pattern))]


def on_config(config):
    api = [
        {
            f"ts.{module}".rstrip("."): [
                {name.rpartition(".")[2]: f"api/{name}.md"} for name in public_names(module)
            ]
        }
        for module in MODULES
    ]
    notebooks = [
        {Path(path).stem[2:].replace("-", " ").capitalize().replace("psf", "a PSF"): path}
        for path in outside("notebooks/*.ipynb")
    ]
    config.nav += [{"Notebooks": notebooks}, {"API": api}]


@event_priority(100)
def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for name in (name for module in MODULES for name in public_names(module)):
        files.append(File.generated(config, f"api/{name}.md", content=f"::: {name}"))
    for path in outside("notebooks/*.ipynb") + outside("configs/*.toml"):
        files.append(File(path, str(ROOT), config.site_dir, config.use_directory_urls))


def on_page_markdown(markdown, **_):
    return markdown.replace("](../", "](")

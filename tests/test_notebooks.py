"""Each notebook runs at its small size, draws its figures, and moves the way that its text says."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
CLAIMS = {
    "1-tour": lambda n: n["psnr"](n["solutions"]["ADMM, TV"].image) > n["psnr"](n["b"]),
    "2-learn-weights": lambda n: min(n["scores"].values()) > n["psnr"](n["unseen_b"], n["unseen_sharp"]),
    "3-learn-psf": lambda n: (
        abs(n["width"] / n["true_width"] - 1) < 0.02 and n["errors"][-1] < n["errors"][0] / 5
    ),
    "4-predict-weight": lambda n: n["scores"]["predicted weight"].mean() > n["scores"]["one weight"].mean(),
    "5-batch": lambda n: (n["scores"]["restored"] > n["scores"]["blurred"]).all(),
    "6-fine-tune": lambda n: n["scores"]["fine-tuned"] > n["scores"]["as shipped"] > n["scores"]["blurred"],
}


@pytest.mark.filterwarnings("ignore:__array__ implementation")  # Matplotlib, on meeting a tensor.
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, monkeypatch, tmp_path):
    names, figures = {"__name__": "__main__"}, []

    def show():
        figures.append(plt.gcf())
        figures[-1].canvas.draw()
        plt.close()

    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", show)
    monkeypatch.setenv("TORCHSTLS_SMALL", "1")
    monkeypatch.chdir(tmp_path)
    for number, cell in enumerate(json.loads(path.read_text(encoding="utf-8"))["cells"]):
        if cell["cell_type"] == "code":
            exec(compile("".join(cell["source"]), f"{path.name}, cell {number}", "exec"), names)
    assert figures
    assert CLAIMS[path.stem](names)


def test_every_claim_has_its_notebook():
    assert [path.stem for path in NOTEBOOKS] == list(CLAIMS)

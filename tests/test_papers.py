"""The published figures, from the files in `configs/`. The longer experiments run only in part."""

import numpy as np
import pytest
import skimage
import torch
from PIL import Image

from benchmarks.papers import CONFIGS, PAPERS, kalsi, read_experiments
from benchmarks.papers.__main__ import main


def run(paper, name, data=None, **changes):
    experiment = read_experiments(CONFIGS / f"{paper}.toml")[name]
    return experiment.run(data, **changes), experiment.published


def check(ours, published, names, rel):
    assert {n: ours[n] for n in names} == pytest.approx({n: published[n] for n in names}, rel=rel)


@pytest.mark.parametrize(("name", "rel"), [("example_1", 5e-5), ("example_3", 5e-6), ("example_4", 5e-6)])
def test_beck2008_examples(name, rel):
    ours, published = run("beck2008", name)
    assert ours == pytest.approx(published, rel=rel)


def test_beck2008_cstls_is_best_with_a_reflexive_boundary(data):
    ours, _ = run("beck2008", "section_7_2", data)
    assert ours.pop("CSTLS, antireflexive") < ours["CSTLS, reflexive"]  # The paper leaves it open.
    assert min(ours, key=ours.get) == "CSTLS, reflexive"


def test_beck2016_example_14():
    ours, published = run("beck2016", "example_14", iterations=[972])
    check(ours, published, ["blurred", "SPA, 972 iterations"], rel=0.02)
    assert ours["RSTLN, 8 iterations"] <= published["RSTLN, 8 iterations"]
    assert ours["accelerated iterations to match 972"] < 972 / 5


def test_beck2016_example_15(data):
    ours, published = run("beck2016", "example_15", data)
    check(ours, published, published, rel=0.02)
    assert ours["accelerated iterations to match 200"] < 200 / 4


def test_chen_table_4_1(data):
    ours, published = run("chen", "table_4_1", data, terms=[1, 2, 5])
    check(ours, published, ["FISTA", "sFISTA, s = 2", "sFISTA, s = 5"], rel=0.02)
    check(ours, published, ["sFISTA, s = 1"], rel=0.05)


def test_zhao2013_table_3_1(data):
    """One choice of the α for all rows does no better than each row's best, so the bound is the stricter."""
    ours, _ = run("zhao2013", "table_3_1", data, alphas={"TV-RSTLS": [[1e3, 1e6]]})
    assert ours["TV-RSTLS"] >= 26.5


def test_zhao2013_correcting_the_psf_beats_trusting_it(tmp_path):
    Image.fromarray(skimage.data.camera()).reduce(4).save(tmp_path / "small.png")
    alphas = {"TV-RSTLS": [[1e3, 1e6]], "ROF": [[1e1], [1e2], [1e3], [1e4]]}
    alphas["Chan-Wong"] = [[1e3, 3e3]]
    ours, _ = run(
        "zhao2013",
        "table_3_1",
        tmp_path,
        image="small.png",
        psf_sizes=[23],
        psf_noises=[0.005],
        alphas=alphas,
    )
    assert min(ours["TV-RSTLS"], ours["Chan-Wong"]) > max(ours["ROF"], ours["blurred"])


def test_lanczos_tls_ends_at_total_least_squares():
    matrix = torch.randn(12, 5).double()
    data = matrix.sum(1) + 0.1 * torch.randn(12)
    null = np.linalg.svd(np.column_stack([matrix, data]))[2][-1]
    assert kalsi.lanczos_tls(matrix, data, np.inf).numpy() == pytest.approx(-null[:-1] / null[-1])
    assert kalsi.lanczos_tls(matrix, data, 2.0).norm() <= 2


def test_kalsi_table_7_1_is_the_same_by_either_linear_solver():
    few = {"scalings": ["peak"], "noises": [0.01], "draws": 1, "size": 7, "brightness": [1]}
    schur, published = run("kalsi", "table_7_1", **few)
    assert schur == pytest.approx(run("kalsi", "table_7_1", linear_solver="cg", **few)[0], rel=1e-3)
    assert schur.keys() <= published.keys()


@pytest.mark.parametrize("paper", PAPERS)
def test_a_config_has_every_experiment_of_its_paper(paper):
    assert list(read_experiments(CONFIGS / f"{paper}.toml")) == [each.__name__ for each in PAPERS[paper]]


def test_the_command_prints_what_it_can_without_data(capsys):
    assert main([str(CONFIGS / "beck2008.toml")]) == 1
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["x", "1.56058", "1.5606", "+0.0%"] in lines
    assert lines[-1][:5] == ["not", "run:", "needs", "images/boat.png;", "give"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("paper = 'beck'", "one of beck2008"),
        ("paper = 'chen'\n[table_41]", "did you mean 'table_4_1'"),
        ("paper = 'chen'\ntable_4_1 = 1", "must be a table"),
        ("paper = 'beck2008'\n[example_1]\na = 1\nb = 2", "give c"),
        ("paper = 'beck2008'\n[example_3]\nrh = 1", "did you mean 'rho'"),
    ],
)
def test_the_command_names_a_slip_in_a_config(tmp_path, capsys, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(SystemExit):
        main([str(tmp_path / "mine.toml")])
    assert message in capsys.readouterr().err

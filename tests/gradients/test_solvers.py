"""Solver × operator × gradient mode, against finite differences."""

import math

import pytest
import torch

import torchstls as ts
from tests.gradients.cases import (
    DIRECT,
    ITERATIVE,
    MODES,
    OPERATORS,
    SOLVERS,
    Denoiser,
    Shrink,
    corrects,
    kinds_for,
    number,
    outputs,
    problem,
)
from tests.gradients.differences import check_each, check_together
from tests.reference import peaked, rand
from torchstls.solvers.core import correction

pytestmark = pytest.mark.filterwarnings("error::torchstls.ConvergenceWarning")

# Differences of minimisers carry the error of the solves, so they need a longer step.
PRECISION = {"implicit": {"step": 1e-5, "tol": 1e-3}}


@pytest.mark.parametrize(
    ("name", "kind", "mode"),
    [
        (name, kind, mode)
        for name in SOLVERS
        for kind in kinds_for(name)
        for mode in (["direct"] if name in DIRECT else MODES)
    ],
)
def test_image_psf_and_weights(name, kind, mode):
    def solve(b, psf, **weights):
        return outputs(SOLVERS[name](**weights, **MODES.get(mode, {}))(b, OPERATORS[kind](psf)))

    check_together(solve, problem(kind, corrects(name)), **PRECISION.get(mode, {}))


REGULARIZERS = {
    "TV": ts.TV,
    "Quadratic": lambda: ts.Quadratic("gradient"),
}
FAMILIES = {
    "ADMM": ts.ADMM,
    "SPA": lambda weight, **options: ts.SPA(weight, 20.0, accelerated=True, **options),
    "SFISTA": lambda weight, **options: ts.SFISTA(weight, restart=True, **options),
    "GaussNewton": lambda weight, **options: ts.GaussNewton(weight, 20.0, inner_iterations=8, **options),
}
EVERY_FAMILY = pytest.mark.parametrize("family", FAMILIES)
BOTH_GRADIENTS = pytest.mark.parametrize("mode", ["checkpoint", "implicit"])


@EVERY_FAMILY
@BOTH_GRADIENTS
@pytest.mark.parametrize("regularizer", REGULARIZERS)
def test_regularizers_with_bounds(family, mode, regularizer):
    def solve(b, psf, weight, lower, upper):
        options = {"regularizer": REGULARIZERS[regularizer](), "bounds": (lower, upper), **MODES[mode]}
        return outputs(FAMILIES[family](weight, **options)(b, ts.PeriodicBlur(psf)))

    bounds = {"lower": number(0.05).view(1, 1, 1, 1), "upper": number(0.25).view(1, 1, 1, 1)}
    inputs = (
        problem("periodic", False)
        | bounds
        | {"weight": number(0.05 if regularizer == "Quadratic" else 0.004)}
    )
    check_together(solve, inputs, **PRECISION.get(mode, {}))


@pytest.mark.parametrize("family", ["ADMM", "SFISTA"])
@BOTH_GRADIENTS
@pytest.mark.parametrize(("order", "radius"), [(1, 3.0), (2, 0.6), (math.inf, 0.3)])
def test_the_radius_of_a_ball(family, mode, order, radius):
    def solve(b, psf, radius):
        solver = FAMILIES[family](1.0, regularizer=ts.NormBall(order, radius), **MODES[mode])
        return outputs(solver(b, ts.PeriodicBlur(psf)))

    inputs = problem("periodic", False)
    inputs = {"b": inputs["b"], "psf": inputs["psf"], "radius": number(radius)}
    check_together(solve, inputs, **PRECISION.get(mode, {}))


@BOTH_GRADIENTS
@pytest.mark.parametrize(
    ("family", "regularizer", "kind"),
    [(family, ts.Quadratic, "symmetric") for family in FAMILIES]
    + [(family, ts.L1, "periodic") for family in ("ADMM", "SFISTA")],
)
def test_stencils(family, mode, regularizer, kind):
    inputs = problem(kind, False)

    def solve(stencil):
        solver = FAMILIES[family](0.02, regularizer=regularizer(stencil, symmetric=True), **MODES[mode])
        return outputs(solver(inputs["b"], OPERATORS[kind](inputs["psf"])))

    check_each(solve, {"stencil": peaked(3, 3)[None]}, **PRECISION.get(mode, {}))


@BOTH_GRADIENTS
@pytest.mark.parametrize(("kind", "most_columns"), [("periodic", 32), ("matrix", 1)])
def test_a_basis(mode, kind, most_columns, monkeypatch):
    monkeypatch.setattr(correction, "_MOST_COLUMNS", most_columns)
    inputs = problem(kind, False)

    def solve(basis):
        solver = FAMILIES["SPA"](0.02, regularizer=ts.L1(), basis=basis, **MODES[mode])
        return outputs(solver(inputs["b"], OPERATORS[kind](inputs["psf"])))

    check_each(solve, {"basis": rand(2, *inputs["psf"].shape[2:]) - 0.5}, **PRECISION.get(mode, {}))


@BOTH_GRADIENTS
@pytest.mark.parametrize(
    ("family", "regularizer"),
    [(family, Shrink) for family in FAMILIES] + [(family, Denoiser) for family in ("ADMM", "SPA", "SFISTA")],
)
def test_a_users_regularizer(family, regularizer, mode):
    inputs = problem("periodic", False)

    def solve(psf, own):
        solver = FAMILIES[family](0.05, regularizer=regularizer(own), **MODES[mode])
        return outputs(solver(inputs["b"], ts.PeriodicBlur(psf)))

    check_each(solve, {"psf": inputs["psf"], "own": number(0.3)}, **PRECISION.get(mode, {}))


@BOTH_GRADIENTS
@pytest.mark.parametrize(
    "options", [{"simplex": True}, {"support": "image"}, {"many taps": True}], ids=lambda o: next(iter(o))
)
def test_the_other_psf_steps_of_admm(mode, options, monkeypatch):
    if "many taps" in options:
        monkeypatch.setattr(correction, "_MOST_DENSE", 1)
        options = {}

    def solve(b, psf, **weights):
        return outputs(ITERATIVE["ADMM+psf"](**weights, **options, **MODES[mode])(b, ts.PeriodicBlur(psf)))

    check_together(solve, problem("periodic", True), **PRECISION.get(mode, {}))


@BOTH_GRADIENTS
@pytest.mark.parametrize("family", ["ADMM", "SPA", "SFISTA"])
def test_colour_with_masked_pixels(family, mode):
    mask = rand(5, 4) < 0.2

    def solve(b, psf, weight):
        solver = FAMILIES[family](weight, regularizer=ts.Quadratic("gradient"), **MODES[mode])
        return outputs(solver(b, ts.PeriodicBlur(psf), mask=mask))

    inputs = problem("periodic", False) | {"b": rand(1, 2, 5, 4), "weight": number(0.1)}
    check_together(solve, inputs, **PRECISION.get(mode, {}))


@pytest.mark.parametrize(("kind", "checkpoint"), [("periodic", False), ("kronecker", True)])
@EVERY_FAMILY
def test_the_schedule_and_the_first_image(family, kind, checkpoint):
    inputs = problem(kind, False)
    solver = FAMILIES[family](0.02, iterations=2, tol=0, learn_schedule=True, checkpoint=checkpoint).double()

    def solve(factors, strides, psf, initial):
        del solver.schedule
        solver.schedule = torch.stack([factors, strides], 1)
        return outputs(solver(inputs["b"], OPERATORS[kind](psf), initial=initial))

    start = {"factors": -rand(2), "strides": -rand(2), "psf": inputs["psf"], "initial": rand(1, 1, 5, 4)}
    check_each(solve, start)


@EVERY_FAMILY
def test_a_psf_from_a_model(family):
    b = problem("periodic", False)["b"]

    def solve(width, angle):
        psf = ts.psf.gaussian((width, 0.5), 3, angle=angle)
        return outputs(FAMILIES[family](0.02, **MODES["unrolled"])(b, ts.PeriodicBlur(psf)))

    check_each(solve, {"width": number(0.7), "angle": number(20.0)})

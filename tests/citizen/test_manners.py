"""Results are plain data, no choice depends on values, and nothing is wrong in silence."""

import math
import pickle
import re
import warnings
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils import _pytree as pytree

import torchstls as ts
from tests.gradients.differences import check_each
from tests.reference import peaked, rand, symmetric

STEPS = {"iterations": 2, "tol": 0}
SOLVERS = {
    "Tikhonov": lambda weight=0.01: ts.Tikhonov(weight),
    "RSTLS": lambda weight=0.01: ts.RSTLS(weight),
    "ADMM": lambda weight=0.01, **o: ts.ADMM(weight, 50.0, **o),
    "SPA": lambda weight=0.01, **o: ts.SPA(weight, 50.0, regularizer=ts.L1(), **o),
    "SFISTA": lambda weight=0.01, **o: ts.SFISTA(weight, **o),
    "GaussNewton": lambda weight=0.01, **o: ts.GaussNewton(weight, 50.0, **o),
}
EVERY = pytest.mark.parametrize("name", SOLVERS)


@EVERY
def test_a_solution_is_a_pytree_that_no_later_step_changes(name):
    blur = ts.PeriodicBlur(nn.Parameter(peaked(3, 3)))
    solution = SOLVERS[name]()(rand(6, 6), blur)
    before = pytree.tree_map(torch.clone, solution)
    blur.psf.data.zero_()
    assert len(pytree.tree_leaves(solution)) == 6
    assert_close(vars(solution), vars(before))


def test_a_restoration_is_a_pytree():
    result = ts.restore(torch.rand(16, 16), ts.psf.gaussian(1.0))
    assert_close(pytree.tree_map_only(torch.Tensor, lambda x: 2 * x, result).image, 2 * result.image)


class Model(nn.Module):
    def __init__(self, solver):
        super().__init__()
        self.solver, self.blur = solver, ts.ReflexiveBlur(ts.psf.gaussian(0.6, 3))

    def forward(self, b):
        return self.solver(b, self.blur)


def test_a_whole_solution_exports():
    b, solver = torch.rand(1, 1, 6, 6), ts.Tikhonov(0.1)
    assert_close(vars(torch.export.export(Model(solver), (b,)).module()(b)), vars(Model(solver)(b)))


@pytest.mark.parametrize("transform", [torch.vmap, lambda model: lambda b: torch.export.export(model, (b,))])
def test_a_solver_that_cannot_stop_says_how_to_go_on(transform):
    with pytest.raises(RuntimeError, match="tol=0"):
        transform(Model(ts.SFISTA(0.1)))(torch.rand(2, 6, 6))


def test_one_graph_serves_many_sizes():
    graphs, blur = [], ts.ReflexiveBlur(peaked(3, 4))
    torch.compiler.reset()
    compiled = torch.compile(blur, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)
    for n in (20, 21, 22, 50):
        assert_close(compiled(x := rand(2, n, n)), blur(x))
    assert len(graphs) == 2


def test_a_kernel_that_happens_to_be_symmetric_is_like_any_other():
    b = rand(1, 1, 6, 6)

    def solve(psf, stencil):
        return [ts.ADMM(0.1, regularizer=ts.Quadratic(stencil), **STEPS)(b, ts.ReflexiveBlur(psf)).image]

    check_each(solve, {"psf": symmetric(rand(3, 3)), "stencil": symmetric(rand(3, 3))})
    even, solver = symmetric(rand(3, 3)), ts.ADMM(0.01, **STEPS)
    mixed = ts.ReflexiveBlur(torch.stack([even, rand(3, 3)])[:, None])
    assert_close(solver(b, mixed).image[:1], solver(b, ts.ReflexiveBlur(even)).image)


@pytest.mark.parametrize("edited", ["psf", "stencil"])
def test_a_direct_solver_checks_the_symmetry_in_each_call(edited):
    model, b = Model(ts.Tikhonov(0.1, regularizer=ts.Quadratic(torch.ones(3, 3)))), torch.rand(6, 6)
    assert model(b).converged
    (model.blur.psf if edited == "psf" else model.solver.regularizer.stencil).data[0, 0] += 0.1
    with pytest.raises(ValueError, match="symmetric"):
        model(b)
    solution = torch.compile(model, backend="eager")(b)
    assert solution.image.isnan().all()
    assert not solution.converged


def test_training_through_a_direct_solver_goes_on_when_the_psf_drifts():
    model, b = Model(ts.Tikhonov(0.1)), torch.rand(6, 6)
    optimiser = torch.optim.Adam(ts.training.learn_psf(model.blur).parameters())
    ts.training.gcv_loss(model.solver, b, model.blur).backward()
    optimiser.step()
    with pytest.warns(UserWarning, match="symmetric=True"):
        image = model(b).image
    model.blur.symmetric = True
    assert_close(model(b).image, image)


def test_pickled_modules_of_the_first_release_open():
    """The file holds the blur, solver and result below, from that release. Never write it again."""
    blur, solver, b, image = pickle.loads(
        (Path(__file__).parents[1] / "fixtures/modules-0.1.pkl").read_bytes()
    )
    assert_close(solver(b, blur).image, image)
    blur.load_state_dict({"psf": torch.rand(3, 3)})
    solver.load_state_dict(solver.state_dict())
    assert_close(blur(b), ts.ReflexiveBlur(blur.psf, symmetric=False)(b))


@pytest.mark.parametrize(
    "function",
    [
        lambda b, psf: ts.RSTLS(0.1)(b, ts.PeriodicBlur(psf)).image,
        lambda b, psf: ts.CSTLS(1.0)(b, ts.PeriodicBlur(psf)).image,
        lambda b, psf: ts.gcv_weight(1 + b, ts.PeriodicBlur(psf + 1)),
        lambda b, psf: ts.discrepancy_weight(b, ts.PeriodicBlur(psf), 0.1),
        lambda b, psf: ts.KroneckerBlur(psf, terms=1)(b),
        lambda b, psf: ts.KroneckerBlur(torch.stack([psf, psf**6]), tol=0.1)(b),
        lambda b, psf: ts.ADMM(0.02, 20.0, inner_iterations=1, **STEPS)(b, ts.ValidBlur(psf)).image,
        lambda b, psf: ts.SFISTA(0.02, **STEPS)(b, ts.ZeroBlur(psf), noise=ts.noise.Poisson(0.1)).image,
        lambda b, psf: ts.GaussNewton(0.02, 20.0, inner_iterations=2, **STEPS)(b, ts.ZeroBlur(psf)).image,
        lambda b, psf: ts.RichardsonLucy(3, accelerated=True)(b, ts.ZeroBlur(psf)).image,
    ],
)
def test_second_derivatives(function):
    def slopes(b, psf):
        b, psf = (x if x.requires_grad else x.clone().requires_grad_() for x in (b, psf))
        return [
            x[None] for x in torch.autograd.grad(function(b, psf).sin().sum(), (b, psf), create_graph=True)
        ]

    check_each(slopes, {"b": rand(5, 6), "psf": peaked(3, 3)}, step=1e-5, tol=1e-4)


def test_an_implicit_gradient_refuses_a_second_derivative():
    weight = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    image = ts.SFISTA(weight, gradient="implicit")(rand(5, 5), ts.PeriodicBlur(peaked(3, 3))).image
    for loss in (image.sum(), image.square().sum()):
        (slope,) = torch.autograd.grad(loss, weight, create_graph=True)
        with pytest.raises(RuntimeError, match="unrolled"):
            torch.autograd.grad(slope + weight, weight)


class Prior(nn.Conv2d):
    def __init__(self):
        super().__init__(1, 1, 1)
        self.seen = set()

    def prox(self, x, step):
        self.seen.add((self(x).dtype, step.shape))
        return x - step * self(x)


@pytest.mark.parametrize("kind", [ts.ADMM, ts.SFISTA, ts.SPA, ts.GaussNewton])
@pytest.mark.parametrize("autocast", [False, True])
def test_a_network_prior_gets_its_precision_and_a_step_for_each_sample(kind, autocast):
    prior, trust = Prior() if autocast else Prior().bfloat16(), [] if kind is ts.SFISTA else [50.0]
    with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
        solution = kind(0.01, *trust, regularizer=prior, **STEPS)(
            torch.rand(3, 1, 6, 6), ts.ZeroBlur(torch.ones(1, 1))
        )
    assert (prior.seen, solution.image.dtype) == ({(torch.bfloat16, (3, 1, 1, 1))}, torch.float32)


@EVERY
@pytest.mark.parametrize("fault", ["no light", "infinite weight", "negative weight", "NaN"])
def test_a_degenerate_problem_has_not_converged(name, fault):
    b, psf, weight = rand(2, 1, 6, 6), peaked(3, 3).repeat(2, 1, 1, 1), torch.full((2,), 0.01)
    spoilt, value = {
        "no light": (psf, 0),
        "infinite weight": (weight, math.inf),
        "negative weight": (weight, -1e-9),
        "NaN": (b, math.nan),
    }[fault]
    spoilt[1] = value
    options = {} if name in ("Tikhonov", "RSTLS") else {"tol": 1e-2, "iterations": 50}
    assert SOLVERS[name](weight, **options)(b, ts.PeriodicBlur(psf)).converged.tolist() == [True, False]


def test_masks_and_bounds_that_leave_nothing_have_not_converged():
    b, blur = rand(6, 6), ts.PeriodicBlur(peaked(3, 3))
    assert not ts.ADMM(0.01)(b, blur, mask=torch.ones(6, 6)).converged
    assert not ts.ADMM(0.01)(b, blur, noise=ts.noise.Gaussian(torch.tensor(math.inf))).converged
    assert not ts.SFISTA(0.01, bounds=(torch.tensor(1.0), 0))(b, blur).converged


def test_a_soft_mask_weighs_the_pixels():
    b, blur, mask, solver = rand(6, 6), ts.PeriodicBlur(peaked(3, 3)), rand(6, 6), ts.SFISTA(0.1, tol=1e-9)
    expected = solver(b, blur, noise=ts.noise.Gaussian((1 - mask).rsqrt())).image
    assert_close(solver(b, blur, mask=mask).image, expected)
    assert_close(solver(b, blur, mask=255.0 * (mask > 0.8)).image, solver(b, blur, mask=mask > 0.8).image)


@pytest.mark.parametrize("name", ["RSTLS", "ADMM", "SPA", "GaussNewton"])
def test_an_infinite_entry_trusts_that_psf(name):
    b, blur = torch.rand(2, 1, 6, 6), ts.PeriodicBlur(peaked(3, 3).float())
    solution = SOLVERS[name]()(b, blur, psf_weight=torch.tensor([50, math.inf]))
    expected = SOLVERS[name]()(b[1], blur, psf_weight=math.inf)
    assert_close(
        (solution.image[1], solution.objective[1]), (expected.image, expected.objective), atol=5e-3, rtol=0
    )


def test_a_stalled_line_search_has_not_converged():
    class Contrary(nn.Module):
        def prox(self, x, step):
            return x + 1

        def value(self, x):
            return 1e6 * x.abs().flatten(1).sum(1)

    solver = ts.GaussNewton(1.0, regularizer=Contrary(), iterations=3, inner_iterations=2)
    assert not solver(rand(6, 6), ts.PeriodicBlur(peaked(3, 3))).converged


def test_psfs_that_lack_a_channel_axis_draw_a_warning():
    blur = ts.PeriodicBlur(rand(4, 3, 3))
    with pytest.warns(UserWarning, match=re.escape("psf[:, None]")):
        blur(rand(4, 1, 6, 6))
    with warnings.catch_warnings(action="error"):
        blur(rand(4, 4, 6, 6))


def test_a_learned_number_takes_the_modules_type_and_device():
    weight = ts.training.learn_positive(ts.ADMM(0.1).to("meta", torch.float64).to_empty(device="cpu")).weight
    assert weight.item() == pytest.approx(0.1, rel=1e-14)
    assert ts.training.learn_positive(ts.ADMM(0.1).to("meta")).weight.is_meta


def test_the_package_imports_nothing_private_from_torch():
    """But for the two registries that a `Calibration` needs, which have no public path."""
    registries = {
        "record.py: from torch.utils import _pytree as pytree",
        "record.py: from torch.utils.data._utils.collate import default_collate_fn_map",
    }
    private = re.compile(r"(from|import) torch\b[\w.]*(\._\w| import _)|torch\._\w")
    assert {
        f"{path.name}: {line}"
        for path in Path(ts.__file__).parent.rglob("*.py")
        for line in path.read_text("utf-8").splitlines()
        if private.search(line)
    } == registries
